// Installs and removes the privileged helper.
import { execFileSync } from 'node:child_process';
import { rmdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { helperWillServe } from './helper-client.ts';
import { helperUsers } from './helper-users.ts';
import { tolerate } from './netlink.ts';
import { OwnedTables } from './nftables.ts';
import { makeDirectory } from './package-tree.ts';
import { clearAfterCrash } from './steering.ts';
import { hasEnded, hasSystemd, type Say, systemctl, SystemService } from './system-service.ts';

/** For a small machine under load. A helper that fails is noticed sooner. */
const START_TIMEOUT_MS = 300_000;
const POLL_MS = 250;
const POLLS_PER_CHECK = 8;

const service = new SystemService('helper', '/usr/local/lib/plait');

/** A user's name or number as a number. */
export function userId(user: string): number {
  if (/^\d{1,9}$/.test(user)) return Number(user);
  try {
    return Number(execFileSync('id', ['-u', '--', user], { encoding: 'utf8', stdio: 'pipe' }));
  } catch (cause) {
    throw new Error(`There is no user named ${JSON.stringify(user)}.`, { cause });
  }
}

export async function installHelper(uid: number, say: Say): Promise<void> {
  // Fails now, in front of the user, if libnftables is missing.
  new OwnedTables().close();
  const command = `${service.install(say).plait.join(' ')} helper`;
  const store = helperUsers();
  // The managed settings live here too, and every user must be able to read those.
  makeDirectory(dirname(store.file));
  store.write({ users: [...new Set([...(store.readOrSetAside(say)?.users ?? []), uid])] });
  if (!hasSystemd()) {
    return say(`The helper is installed, but systemd is not running. Have your init system run, as root: ${command}`);
  }
  service.enable();
  systemctl('restart', service.unit);
  for (let polls = 1; !(await helperWillServe()); polls++) {
    if (polls * POLL_MS > START_TIMEOUT_MS || (polls % POLLS_PER_CHECK === 0 && hasEnded(service.unit))) {
      throw new Error(`The helper did not start. See why with: journalctl -u ${service.unit}`);
    }
    await sleep(POLL_MS);
  }
  say(`The helper is running. User ${uid} can now run Plait without root.`);
}

export function removeHelper(say: Say): void {
  service.remove();
  const store = helperUsers();
  store.remove();
  tolerate(['ENOENT', 'ENOTEMPTY'], () => rmdirSync(dirname(store.file)));
  clearAfterCrash();
  say('The helper is removed.');
}
