// When a process dies, Unix ends its connections in good order, so a cut stream would look whole. Windows resets them.
import type { Duplex } from 'node:stream';
import koffi from 'koffi';
import { descriptorOf } from '../streams/descriptor.ts';

const OPTIONS: Partial<Record<NodeJS.Platform, { level: number; name: number }>> = {
  linux: { level: 1, name: 13 },
  darwin: { level: 0xffff, name: 0x80 },
};
const SO_LINGER = OPTIONS[process.platform];
const setsockopt = SO_LINGER && koffi.load(null).func('int setsockopt(int, int, int, const void *, uint32_t)');

/** Until its stream has been ended, any close of this socket is a reset, even the one after SIGKILL. */
export function resetUnlessEnded(socket: Duplex): void {
  if (socket.writableEnded) return;
  setAbortive(socket, true);
  // From then on, what is still in the kernel's buffer must be delivered.
  socket.prependOnceListener('finish', () => setAbortive(socket, false));
}

function setAbortive(socket: Duplex, on: boolean): void {
  // Node has no public way to a socket's descriptor.
  const fd = descriptorOf(socket);
  if (fd >= 0 && SO_LINGER) setsockopt?.(fd, SO_LINGER.level, SO_LINGER.name, Int32Array.of(Number(on), 0), 8);
}
