// The desktop app's entry: one instance, with its arguments and links.
import { mkdirSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { app, Menu } from 'electron';
import type { LaunchOptions } from '../src/app/launch.ts';
import { resolvePaths } from '../src/host/paths.ts';
import { Desktop } from './desktop.ts';
import { restoreSystemProxy, stopAgentAtExit } from './ending.ts';
import { launchCommand, wasStartedAtLogin } from './login.ts';
import { registerPageScheme } from './window.ts';

/** The agent's thread and the helper's set-up need ordinary files, not an archive's. */
const ROOT = fileURLToPath(new URL('../..', import.meta.url)).replace(/app\.asar(?=[\\/]$)/, 'app.asar.unpacked');

function invitationIn(args: readonly string[]): string | undefined {
  return args.find((argument) => argument.startsWith('plait://'));
}

function launchOptions(): LaunchOptions {
  // A link comes from a web page, so nothing that came with one is taken as an option.
  if (invitationIn(process.argv)) return {};
  const { values } = parseArgs({ options: { config: { type: 'string' } }, args: process.argv.slice(1), strict: false });
  const configFile = typeof values.config === 'string' ? resolve(values.config) : undefined;
  return { trial: values.trial === true, configFile };
}

function start(): Desktop {
  // macOS has its editing shortcuts only through the menu.
  const menu = Menu.buildFromTemplate([{ role: 'appMenu' }, { role: 'editMenu' }, { role: 'windowMenu' }]);
  Menu.setApplicationMenu(process.platform === 'darwin' ? menu : null);
  if (process.platform === 'win32') app.setAppUserModelId('org.plait.desktop');
  // A checkout must not take the links from an installed app.
  if (app.isPackaged) app.setAsDefaultProtocolClient('plait', launchCommand().path);

  const desktop = new Desktop(ROOT, launchOptions());
  app.on('activate', () => desktop.dashboard.open());
  stopAgentAtExit(desktop.agent);
  const invitation = invitationIn(process.argv);
  if (invitation) desktop.invite(invitation);
  else if (wasStartedAtLogin()) void desktop.dashboard.stayReachable();
  else desktop.dashboard.open();
  return desktop;
}

// The lock belongs to this directory, so each PLAIT_HOME has an app of its own.
const userData = join(resolvePaths().state, 'desktop');
mkdirSync(userData, { recursive: true, mode: 0o700 });
app.setPath('userData', userData);

if (process.argv.includes('--restore-proxy') && !invitationIn(process.argv)) {
  restoreSystemProxy().then(
    () => app.exit(),
    () => app.exit(1),
  );
} else if (app.requestSingleInstanceLock()) {
  registerPageScheme();
  // Not awaited: Electron becomes ready only once this module has run to its end.
  const started = app.whenReady().then(start);
  const reopen = (invitation: string | undefined): void =>
    void started.then((desktop) => (invitation ? desktop.invite(invitation) : desktop.dashboard.open()));
  app.on('second-instance', (_event, args) => reopen(invitationIn(args)));
  app.on('open-url', (event, url) => {
    event.preventDefault();
    reopen(invitationIn([url]));
  });
  // With no listener, closing the window would quit.
  app.on('window-all-closed', () => {});
} else {
  app.quit();
}
