import { existsSync, readdirSync, readFileSync } from 'node:fs';
import koffi from 'koffi';

const THREADS = '/proc/self/task';

/** An io_uring's polling thread does file calls with the rights of whoever made the ring (CVE-2024-22017). */
function hasPollingThread(): boolean {
  const isPoller = (id: string): boolean => readFileSync(`${THREADS}/${id}/comm`, 'utf8').startsWith('iou-sqp');
  return existsSync(THREADS) && readdirSync(THREADS).some(isPoller);
}

/**
 * Makes root another user for good. A Node.js 20 that is linked with the system's libuv cannot tell whether such a
 * thread runs, so its `process.setuid` always throws. This looks, and refuses only if one does.
 */
export function becomeUser(uid: number, gid: number): void {
  if (hasPollingThread()) {
    throw new Error('This Node.js cannot give up root while it uses io_uring. Run the command with UV_USE_IO_URING=0.');
  }
  const libc = koffi.load(null);
  const results = [
    libc.func('int setgroups(size_t, void *)')(0, null),
    libc.func('int setgid(uint32_t)')(gid),
    libc.func('int setuid(uint32_t)')(uid),
  ];
  if (results.some((result) => result !== 0)) throw new Error(`Root could not become user ${uid}, who owns the keys.`);
}
