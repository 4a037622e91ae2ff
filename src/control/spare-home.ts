// Where an instance keeps its control socket and token while its own disk is full or read-only.
import { createHash } from 'node:crypto';
import { existsSync, lstatSync, mkdirSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Paths, Role } from '../host/paths.ts';
import { tokenFile } from './access.ts';

/** Linux keeps this in memory. */
const SHARED_MEMORY = '/dev/shm';

function spareOf(paths: Paths): Paths {
  const name = `plait-${createHash('sha256').update(paths.state).digest('hex').slice(0, 24)}`;
  return { ...paths, state: join(process.platform === 'linux' ? SHARED_MEMORY : tmpdir(), name) };
}

/** Anyone could have made a directory of that name. It counts only if it is this user's, or the instance's owner's. */
function isTrusted(spare: Paths, paths: Paths): boolean {
  const found = lstatSync(spare.state, { throwIfNoEntry: false });
  if (!found?.isDirectory()) return false;
  if (process.platform === 'win32') return true;
  const owners = [process.geteuid?.(), existsSync(paths.state) ? lstatSync(`${paths.state}/.`).uid : undefined];
  return owners.includes(found.uid) && (found.mode & 0o077) === 0;
}

/** Undefined if there is no room there either, or another user has taken the name. */
export function makeSpareHome(paths: Paths): Paths | undefined {
  const spare = spareOf(paths);
  try {
    mkdirSync(spare.state, { recursive: true, mode: 0o700 });
    return isTrusted(spare, paths) ? spare : undefined;
  } catch {
    return undefined;
  }
}

/** The paths under which that instance last served: its own, or the spare ones. */
export function servedPaths(paths: Paths, role: Role): Paths {
  const spare = spareOf(paths);
  return existsSync(tokenFile(spare, role)) && isTrusted(spare, paths) ? spare : paths;
}
