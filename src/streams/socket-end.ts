import { readSync } from 'node:fs';
import type { Duplex } from 'node:stream';
import { descriptorOf } from './descriptor.ts';

const scratch = new Uint8Array(1);

/**
 * To be asked at a socket's `end` event. On Unix, Node reports a reset that comes right behind data as an orderly end,
 * because libuv spares itself the last read. So that read is made here. Other streams have no descriptor.
 */
export function endedByReset(socket: Duplex): boolean {
  const fd = descriptorOf(socket);
  try {
    return fd >= 0 && readSync(fd, scratch) > 0;
  } catch {
    return true;
  }
}
