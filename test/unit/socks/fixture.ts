// A proxy whose every connection ends at a local server, whatever the client asked for.
import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Server, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';
import { joinSockets } from '../../../src/agent/ingress/join-sockets.ts';
import type { Destination, ProxyOptions } from '../../../src/socks/api.ts';
import { startProxy, type ProxyLimits } from '../../../src/socks/server.ts';

export async function listening(server: Server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return (server.address() as AddressInfo).port;
}

export const echoServer = () =>
  listening(createServer({ allowHalfOpen: true }, (socket) => socket.on('error', () => {}).pipe(socket)));

export async function open(port: number) {
  const socket = connect({ host: '127.0.0.1', port, allowHalfOpen: true, noDelay: true }).on('error', () => {});
  onTestFinished(() => void socket.destroy());
  await once(socket, 'connect');
  return socket;
}

export async function proxyTo(serverPort: number, options: Partial<ProxyOptions> = {}, limits?: Partial<ProxyLimits>) {
  const asked: Destination[] = [];
  const proxy = await startProxy(
    {
      listen: { address: '127.0.0.1', port: 0 },
      credentials: () => undefined,
      async dial(destination) {
        asked.push(destination);
        const server = connect({ host: '127.0.0.1', port: serverPort, allowHalfOpen: true }).on('error', () => {});
        await once(server, 'connect');
        return (client) => joinSockets(client, server, () => {});
      },
      ...options,
    },
    limits,
  );
  onTestFinished(() => proxy.close());
  return { proxy, port: proxy.endpoint.port, asked };
}

export async function readAll(socket: Socket) {
  const chunks: Buffer[] = [];
  await once(socket.on('data', (chunk) => chunks.push(chunk)).resume(), 'end');
  return Buffer.concat(chunks);
}
