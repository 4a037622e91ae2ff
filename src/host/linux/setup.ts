// Installs and removes the privileged helper.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, readFileSync, renameSync, rmdirSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import writeFileAtomic from 'write-file-atomic';
import { helperWillServe } from './helper-client.ts';
import { helperUsers } from './helper-users.ts';
import { tolerate } from './netlink.ts';
import { OwnedTables } from './nftables.ts';
import {
  copyParts,
  loadedLibraries,
  makeDirectory,
  nodeParts,
  OWN_NODE,
  PACKAGE_ROOT,
  packageParts,
} from './package-tree.ts';
import { findChangeable } from './root-only.ts';
import { clearAfterCrash } from './steering.ts';

const UNIT = 'plait-helper.service';
const UNIT_FILE = `/etc/systemd/system/${UNIT}`;
const COPY = '/usr/local/lib/plait';
/** Where the Debian package puts Plait. It brings the unit too. */
const PACKAGED = '/usr/lib/plait';
const MAIN = 'dist/cli/main.js';
const START_TIMEOUT_MS = 15_000;

type Say = (line: string) => void;

function hasSystemd(): boolean {
  return existsSync('/run/systemd/system');
}

function systemctl(...args: string[]): void {
  const { status, stderr, error } = spawnSync('systemctl', args, { encoding: 'utf8' });
  if (status !== 0) throw new Error(`systemctl ${args.join(' ')} failed: ${error?.message ?? stderr.trim()}`);
}

/** A user's name or number as a number. */
export function userId(user: string): number {
  if (/^\d{1,9}$/.test(user)) return Number(user);
  try {
    return Number(execFileSync('id', ['-u', '--', user], { encoding: 'utf8', stdio: 'pipe' }));
  } catch (cause) {
    throw new Error(`There is no user named ${JSON.stringify(user)}.`, { cause });
  }
}

/** The helper itself judges its files, on the Node.js and the libraries that it will have. */
function verify(node: string, root: string): void {
  const { status, stderr, error } = spawnSync(node, [join(root, MAIN), 'helper', '--check'], { encoding: 'utf8' });
  if (status !== 0) throw new Error(`The helper was not installed. ${error?.message ?? stderr.trim()}`);
}

/** A Node.js that the system keeps is used where it is, so that it gets the system's updates. */
function nodeIsTheSystems(): boolean {
  return /^\/(usr|opt)\/[\w./-]+$/.test(process.execPath) && !findChangeable([process.execPath, ...loadedLibraries()]);
}

/** Root must never run code that a user can change, such as a checkout or a Node.js from nvm. Returns the command. */
function installCopy(): string {
  const staging = `${COPY}.new`;
  const shared = nodeIsTheSystems();
  const nodeOf = (root: string): string => (shared ? process.execPath : join(root, OWN_NODE));
  rmSync(staging, { recursive: true, force: true });
  try {
    copyParts([...packageParts(), ...(shared ? [] : nodeParts())], staging);
    verify(nodeOf(staging), staging);
    rmSync(COPY, { recursive: true, force: true });
    renameSync(staging, COPY);
  } finally {
    rmSync(staging, { recursive: true, force: true });
  }
  // New files inherit their folder's SELinux label. A system without SELinux has no such program.
  spawnSync('restorecon', ['-R', COPY]);
  const command = `${nodeOf(COPY)} ${join(COPY, MAIN)} helper`;
  const unit = readFileSync(join(COPY, 'packaging', UNIT), 'utf8').replace(/^ExecStart=.*$/m, `ExecStart=${command}`);
  makeDirectory(dirname(UNIT_FILE));
  // Rewriting a file would keep its owner.
  writeFileAtomic.sync(UNIT_FILE, unit, { mode: 0o644, chown: { uid: 0, gid: 0 } });
  return command;
}

export async function installHelper(uid: number, say: Say): Promise<void> {
  // Fails now, in front of the user, if libnftables is missing.
  new OwnedTables().close();
  let command = 'plait helper';
  if (PACKAGE_ROOT === PACKAGED) {
    verify(process.execPath, PACKAGED);
  } else {
    say(`Copying Plait to ${COPY}, where only root can change it.`);
    command = installCopy();
  }
  const store = helperUsers();
  // The managed settings live here too, and every user must be able to read those.
  makeDirectory(dirname(store.file));
  store.write({ users: [...new Set([...(store.readOrSetAside(say)?.users ?? []), uid])] });
  if (!hasSystemd()) {
    return say(`The helper is installed, but systemd is not running. Have your init system run, as root: ${command}`);
  }
  systemctl('daemon-reload');
  systemctl('enable', UNIT);
  systemctl('restart', UNIT);
  for (const deadline = Date.now() + START_TIMEOUT_MS; !(await helperWillServe()); await sleep(100)) {
    if (Date.now() > deadline) throw new Error(`The helper did not start. See why with: journalctl -u ${UNIT}`);
  }
  say(`The helper is running. User ${uid} can now run "plait agent" without root.`);
}

export function removeHelper(say: Say): void {
  const installed = existsSync(UNIT_FILE) || PACKAGE_ROOT === PACKAGED;
  if (installed && hasSystemd()) systemctl('disable', '--now', UNIT);
  const store = helperUsers();
  store.remove();
  tolerate(['ENOENT', 'ENOTEMPTY'], () => rmdirSync(dirname(store.file)));
  for (const path of [UNIT_FILE, COPY, `${COPY}.new`]) rmSync(path, { recursive: true, force: true });
  if (installed && hasSystemd()) systemctl('daemon-reload');
  clearAfterCrash();
  say('The helper is removed.');
}
