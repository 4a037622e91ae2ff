#!/bin/sh
# Removes the helper with the desktop app, while its files are still there. An upgrade leaves it running.
if [ "$1" = remove ] && [ -d /usr/local/lib/plait ]; then
  root=/opt/Plait/resources/app.asar.unpacked
  "$root/bin/node" "$root/dist/cli/main.js" setup --remove || true
fi
exit 0
