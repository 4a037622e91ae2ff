# `npm run package` builds this system's installers into release/.
appId: org.plait.desktop
productName: Plait
directories:
  output: release
  buildResources: packaging/desktop
icon: packaging/desktop/icon.png
files:
  - dist/**
  - '!dist/**/*.d.ts'
  - packaging/**
  - schemas/**
extraMetadata:
  desktopName: plait-desktop.desktop
protocols:
  - name: Plait invitation
    schemes: [plait]
publish: null

# The native modules come prebuilt for Node-API, and cannot be loaded from an archive. Nor can plain Node.js, which
# installs and runs the helper, read the agent's code from one.
npmRebuild: false
asar: true
asarUnpack:
  - node_modules/**
  - dist/**
  - packaging/**
  - schemas/**
  - package.json

# On Linux it adds the Node.js that the helper runs on.
afterPack: scripts/bundle-node.mjs

electronFuses:
  runAsNode: false
  enableNodeOptionsEnvironmentVariable: false
  enableNodeCliInspectArguments: false
  # The window has no cookies, and on macOS this would ask for the Keychain after each update of an unsigned app.
  enableCookieEncryption: false
  enableEmbeddedAsarIntegrityValidation: true
  onlyLoadAppFromAsar: true
  grantFileProtocolExtraPrivileges: false
  # Flipping a fuse breaks the signature, without which Apple silicon will not run the app.
  resetAdHocDarwinSignature: true

# The default AppImage runtime needs libfuse2, and its desktop entry passes --no-sandbox. This one is static.
toolsets:
  appimage: 1.0.3

linux:
  target: [deb, AppImage]
  # `plait` is the command line's name.
  executableName: plait-desktop
  syncDesktopName: true
  category: Network
  synopsis: Use WiFi and cellular at once
  maintainer: The Plait project

deb:
  packageName: plait-desktop
  # The helper and its Node.js need the first two; the window asks for the password with the third.
  recommends:
    - libatomic1
    - libnftables1
    - pkexec | policykit-1
  afterInstall: packaging/desktop/after-install.sh
  fpm: [--before-remove, packaging/desktop/before-remove.sh]

mac:
  target: [dmg]
  category: public.app-category.utilities
  extendInfo:
    NSLocalNetworkUsageDescription: Plait passes your apps' connections on to devices on your own network.

win:
  target: [nsis]

nsis:
  oneClick: true
  perMachine: false
  include: packaging/desktop/installer.nsh
