// Starts and stops the agent in the background, now and at login.
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { agentClient, isRunning } from '../control/client.ts';
import type { LoginItem } from '../host/portable/login.ts';
import { codeOf, messageOf, printable } from '../host/text.ts';
import { spawnInBackground, waitUntil } from './background.ts';

/** This very Plait, however it was installed. */
export const PLAIT_COMMAND = [process.execPath, fileURLToPath(new URL('main.js', import.meta.url))];
const AGENT_COMMAND = [...PLAIT_COMMAND, 'agent'];

/** They tell the agent where its files are and whose proxy settings to change. A login may start it without them. */
const LINUX_VARIABLES = [
  'XDG_CONFIG_HOME',
  'XDG_DATA_HOME',
  'XDG_STATE_HOME',
  'XDG_CURRENT_DESKTOP',
  'KDE_SESSION_VERSION',
];

export async function loginItem(): Promise<LoginItem> {
  if (process.platform === 'darwin') return (await import('../host/macos/login.ts')).macLoginItem();
  if (process.platform === 'win32') return (await import('../host/windows/login.ts')).windowsLoginItem;
  return (await import('../host/linux/login.ts')).linuxLoginItem();
}

export function startAtLogin(item: LoginItem): Promise<void> {
  return item.set(AGENT_COMMAND, environment());
}

/** Returns whether it will also start at login. An instance under PLAIT_HOME is not the user's usual one. */
export async function startAgent(): Promise<boolean> {
  const item = process.env.PLAIT_HOME ? undefined : await loginItem();
  const atLogin = item !== undefined && (await tryStartAtLogin(item));
  if (await isRunning('agent')) return atLogin;
  const supervisor = atLogin ? item.supervisor : undefined;
  if (supervisor) {
    supervisor.start();
    await waitUntil(async () => (await answers()) || supervisor.hasEnded());
    if (await answers()) return atLogin;
    if (!supervisor.hasEnded()) throw new Error('Plait is still starting. See "plait logs", and run this again.');
    // Started by hand, it says what is wrong.
    supervisor.stop();
  }
  await spawnInBackground(AGENT_COMMAND, 'plait agent ready', environment());
  return atLogin;
}

/** False if none was running. */
export async function stopAgent(): Promise<boolean> {
  const ran = await isRunning('agent');
  // Also one that systemd is about to try again, or one too old to know the request.
  if (!process.env.PLAIT_HOME) (await loginItem()).supervisor?.stop();
  await agentClient()('stop').catch((error: unknown) => {
    if (codeOf(error) === 'invalid') throw new Error('An older Plait is running. Stop it where you started it.');
    if (codeOf(error) !== 'absent') throw error;
  });
  if (await waitUntil(async () => !(await isRunning('agent')))) return ran;
  throw new Error('Plait did not stop. See "plait logs".');
}

async function tryStartAtLogin(item: LoginItem): Promise<boolean> {
  try {
    await startAtLogin(item);
    return true;
  } catch (error) {
    console.error(printable(`Plait will not start at login. ${messageOf(error)}`));
    return false;
  }
}

function answers(): Promise<boolean> {
  return agentClient()('status', { connections: false }).then(
    () => true,
    () => false,
  );
}

function environment(): Record<string, string> {
  const { env } = process;
  const inherited = process.platform === 'linux' ? LINUX_VARIABLES.filter((name) => env[name]) : [];
  return {
    ...Object.fromEntries(inherited.map((name) => [name, env[name]!])),
    ...(env.PLAIT_HOME && { PLAIT_HOME: resolve(env.PLAIT_HOME) }),
    ...(process.versions.electron && { ELECTRON_RUN_AS_NODE: '1' }),
  };
}
