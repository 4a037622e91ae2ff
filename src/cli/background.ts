// Programs that outlive the command that starts them.
import { spawn } from 'node:child_process';
import { homedir } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';

/** For a start or a stop, on a small machine under load. */
const LIMIT_MS = 300_000;
const FIRST_POLL_MS = 100;
const LAST_POLL_MS = 3000;

/** False if the time runs out first. */
export async function waitUntil(holds: () => Promise<boolean>): Promise<boolean> {
  for (const began = Date.now(); Date.now() < began + LIMIT_MS;) {
    if (await holds()) return true;
    // On a slow machine, asking often would take the processor from what is waited for.
    await sleep(Math.min(LAST_POLL_MS, FIRST_POLL_MS + (Date.now() - began) / 10));
  }
  return false;
}

/** Resolves when the program prints `ready`. If it ends first, rejects with its own words and exit status. */
export async function spawnInBackground(
  [program, ...args]: readonly string[],
  ready: string,
  environment: Readonly<Record<string, string>>,
): Promise<void> {
  const child = spawn(program!, args, {
    detached: true,
    windowsHide: true,
    // It must not keep a removable disk busy.
    cwd: process.platform === 'win32' ? homedir() : '/',
    env: { ...process.env, ...environment },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  let [said, complaints] = ['', ''];
  let limit: NodeJS.Timeout | undefined;
  try {
    await new Promise<void>((resolve, reject) => {
      child.stdout.setEncoding('utf8').on('data', (text: string) => (said += text).includes(ready) && resolve());
      child.stderr.setEncoding('utf8').on('data', (text: string) => (complaints += text));
      child.on('error', reject).on('close', (exitCode) => {
        reject(Object.assign(new Error(`Plait did not start.\n${complaints.trim()}`), { exitCode }));
      });
      limit = setTimeout(() => child.kill(), LIMIT_MS);
    });
  } finally {
    clearTimeout(limit);
    child.stdout.destroy();
    child.stderr.destroy();
    child.unref();
  }
}
