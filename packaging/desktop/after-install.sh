#!/bin/sh
# Runs after the desktop app's Debian package is unpacked. It takes the place of electron-builder's own script, whose
# counterpart removes the link and the AppArmor profile again.
app=/opt/Plait

update-alternatives --install /usr/bin/plait-desktop plait-desktop "$app/plait-desktop" 100
update-desktop-database -q /usr/share/applications 2>/dev/null

# Chromium's sandbox needs user namespaces, or else its set-uid program. Ubuntu grants them by profile.
unshare --user true 2>/dev/null || chmod 4755 "$app/chrome-sandbox"
if apparmor_status --enabled 2>/dev/null && apparmor_parser --replace "$app/resources/apparmor-profile" 2>/dev/null; then
  cp "$app/resources/apparmor-profile" /etc/apparmor.d/plait-desktop
fi

# Installs or upgrades the helper for whoever installs the package. Anyone else is offered it in the window.
if [ -n "$SUDO_UID$PKEXEC_UID" ]; then
  root=$app/resources/app.asar.unpacked
  "$root/bin/node" "$root/dist/cli/main.js" setup ||
    echo "Plait's helper was not installed. Plait works without it, and offers it in its settings."
fi
exit 0
