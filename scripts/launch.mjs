// Runs the built desktop app, or the agent with its dashboard where there can be no window.
import { spawn } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { welcome } from '../dist/cli/welcome.js';
import { agentClient } from '../dist/control/client.js';
import { defaultConfigFile, resolvePaths } from '../dist/host/paths.js';
import { isConfigured } from '../dist/trial/configured.js';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM'];
/** How Chromium says that it may neither make a user namespace nor run its set-uid program. */
const NO_SANDBOX = /SUID sandbox helper binary|No usable sandbox/;

const paths = resolvePaths();
const options = process.argv.slice(2);
if (options.length === 0 && !isConfigured(paths)) {
  console.log(`There is no ${defaultConfigFile(paths, 'agent')} yet, so this runs the trial.`);
  options.push('--trial');
}

let child;
let stopping = false;
for (const signal of STOP_SIGNALS) process.on(signal, () => ((stopping = true), child?.kill(signal)));

const hasDisplay = process.platform !== 'linux' || Boolean(process.env.DISPLAY || process.env.WAYLAND_DISPLAY);
const electron = hasDisplay ? findElectron() : undefined;
if (electron) await runApp(electron);
const command = electron && (await agentStatus()) ? ['ui', '--no-open'] : ['agent', '--dashboard', ...options];
child = spawn(process.execPath, ['dist/cli/main.js', ...command], { stdio: 'inherit' });
child.on('exit', (status) => process.exit(status ?? 1));

/** Importing the package would start a download, so this looks where its installer leaves the binary. */
function findElectron() {
  const record = 'node_modules/electron/path.txt';
  const binary = existsSync(record) ? resolve('node_modules/electron/dist', readFileSync(record, 'utf8').trim()) : '';
  if (existsSync(binary)) return binary;
  console.log('For the desktop app, run "npx install-electron" once, with Node 22.12 or later.');
  return undefined;
}

/** Returns only if the app fails, having said why. */
async function runApp(binary) {
  const app = (child = spawn(binary, ['.', ...options], { stdio: ['inherit', 'inherit', 'pipe'] }));
  let sandboxDenied = false;
  app.stderr.on('data', (text) => {
    process.stderr.write(text);
    sandboxDenied ||= NO_SANDBOX.test(text);
  });
  let running = true;
  void printWelcome(() => running);
  const { status, signal, error } = await new Promise((settle) => {
    app.on('error', (cause) => settle({ error: cause }));
    app.on('close', (code, by) => settle({ status: code, signal: by }));
  });
  running = false;
  if (status === 0 || stopping || [...STOP_SIGNALS, 'SIGKILL'].includes(signal)) process.exit(status ?? 1);

  console.log(`\nThe desktop app failed (${error?.message ?? signal ?? `status ${status}`}), so use the dashboard.`);
  if (!sandboxDenied) return;
  const helper = `'${join(dirname(binary), 'chrome-sandbox').replaceAll("'", "'\\''")}'`;
  console.log(`This system denies Chromium's sandbox its user namespaces, as Ubuntu 24.04 does. To have the app, run:`);
  console.log(`  sudo chown root ${helper} && sudo chmod 4755 ${helper}\n`);
}

function agentStatus() {
  return agentClient()('status', { connections: false }).catch(() => undefined);
}

/** The app has no terminal of its own to say it in. */
async function printWelcome(isRunning) {
  for (let tries = 0; tries < 60 && isRunning(); tries++, await sleep(500, undefined, { ref: false })) {
    const status = await agentStatus();
    if (status && isRunning()) return console.log(welcome(status, {}));
  }
}
