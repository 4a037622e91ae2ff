import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import type { Endpoint } from '../../packet/address.ts';

/** A socket as `Host.connectTcp` promises it, made with Node's own means. */
export async function connectSocket(remote: Endpoint, signal?: AbortSignal, localAddress?: string): Promise<Socket> {
  signal?.throwIfAborted();
  const socket = connect({ host: remote.address, port: remote.port, localAddress, allowHalfOpen: true, noDelay: true });
  try {
    await once(socket, 'connect', { signal });
    return socket;
  } catch (error) {
    socket.destroy();
    throw error;
  }
}
