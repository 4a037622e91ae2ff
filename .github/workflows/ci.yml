name: CI

on:
  push:
    branches: [main]
    tags: ['v*']
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  linux:
    name: Every test, on Linux and Node.js ${{ matrix.node }}
    strategy:
      fail-fast: false
      matrix:
        node: ['20.19', '26']
    runs-on: ubuntu-latest
    timeout-minutes: 30
    container:
      image: node:${{ matrix.node }}-bookworm
      # The lab makes network namespaces and TUN devices.
      options: --privileged --init
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run

  portable:
    name: Unit and simulation tests, on ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    steps:
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 20
          cache: npm
      - run: npm ci
      - run: npx vitest run --project unit --project simulation --exclude "**/linux-*"
        env:
          # Lets the tests that need Linux skip.
          CI: 'false'

  desktop:
    name: The app and its installers, on ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    env:
      PLAIT_REQUIRE_ELECTRON: '1'
    steps:
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          # Electron's downloader needs a later Node.js than Plait does.
          node-version: 22
          cache: npm
      - run: npm ci
      - run: npx install-electron
      - name: Launch the real app
        if: runner.os == 'Linux'
        run: |
          # Chromium's sandbox needs user namespaces, which Ubuntu restricts.
          sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
          xvfb-run --auto-servernum npx vitest run test/ui/real-app.test.ts -t 'confined window'
          # The converter runs in the lab, which needs root.
          sudo apt-get install --yes nftables
          sudo --preserve-env=PLAIT_REQUIRE_ELECTRON env "PATH=$PATH" \
            xvfb-run --auto-servernum npx vitest run test/ui/real-app.test.ts -t enrols
      - name: Launch the real app
        if: runner.os != 'Linux'
        run: npx vitest run test/ui/real-app.test.ts
      - name: Build the installers, signed if this is a push and the secrets are there
        shell: bash
        run: |
          # A missing secret comes as an empty variable, which electron-builder would take for a file's name.
          if [[ -z $CSC_LINK || $GITHUB_EVENT_NAME != push ]]; then
            unset CSC_LINK CSC_KEY_PASSWORD APPLE_ID APPLE_APP_SPECIFIC_PASSWORD APPLE_TEAM_ID
            export CSC_IDENTITY_AUTO_DISCOVERY=false
          fi
          npm run package
        env:
          CSC_LINK: ${{ secrets[format('{0}_CERTIFICATE', runner.os)] }}
          CSC_KEY_PASSWORD: ${{ secrets[format('{0}_CERTIFICATE_PASSWORD', runner.os)] }}
          APPLE_ID: ${{ secrets.APPLE_ID }}
          APPLE_APP_SPECIFIC_PASSWORD: ${{ secrets.APPLE_APP_SPECIFIC_PASSWORD }}
          APPLE_TEAM_ID: ${{ secrets.APPLE_TEAM_ID }}
      - uses: actions/upload-artifact@v4
        with:
          name: installers-${{ runner.os }}
          if-no-files-found: error
          path: |
            release/*.deb
            release/*.AppImage
            release/*.dmg
            release/*.exe
