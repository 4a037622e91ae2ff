// Chooses the fastest UDP socket that the system has.
import { formatEndpoint } from '../../packet/address.ts';
import type { DatagramSocket, SocketOptions } from './socket.ts';

/** It lays out the kernel's structures by hand, as these two processors have them. */
export const HAS_BATCHING_SOCKET = process.platform === 'linux' && (process.arch === 'x64' || process.arch === 'arm64');

export async function openSocket(options: SocketOptions): Promise<DatagramSocket> {
  try {
    if (HAS_BATCHING_SOCKET) {
      const { BatchingSocket } = await import('./socket-linux.ts');
      return new BatchingSocket(options);
    }
    const { openPortableSocket } = await import('./socket-portable.ts');
    return await openPortableSocket(options);
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException;
    const where = formatEndpoint(options.local) + (options.device ? ` on ${options.device.name}` : '');
    throw new Error(`Cannot open UDP ${where}: ${REASONS[code ?? ''] ?? message}`, { cause });
  }
}

const REASONS: Readonly<Record<string, string>> = {
  EADDRINUSE: 'another program is using that port.',
  EADDRNOTAVAIL: 'this computer does not have that address.',
  EACCES: 'that port needs more privilege.',
  ENODEV: 'there is no such interface.',
  EPERM: 'before version 5.7, Linux lets only root bind a socket to an interface.',
};
