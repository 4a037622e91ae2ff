// Node shows a reset that comes right behind data as an orderly end. No relay may pass it on as one.
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { joinSockets } from '../../src/agent/ingress/join-sockets.ts';
import type { Stream } from '../../src/mptcp/stream.ts';
import { bridge } from '../../src/streams/bridge.ts';
import { endedByReset } from '../../src/streams/socket-end.ts';

async function socketPair(): Promise<[Socket, Socket]> {
  const server = createServer({ allowHalfOpen: true }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const client = connect({ port: (server.address() as AddressInfo).port, host: '127.0.0.1', allowHalfOpen: true });
  const [[accepted]] = await Promise.all([once(server, 'connection'), once(client, 'connect')]);
  server.close();
  onTestFinished(() => [client, accepted].forEach((socket) => socket.destroy()));
  return [client, accepted];
}

describe.each([
  ['resetAndDestroy', false],
  ['resetAndDestroy', true],
  ['end', false],
  ['end', true],
] as const)('data and then %s, with the other direction finished: %s', (action, halfClosed) => {
  async function lastWords(peer: Socket) {
    if (halfClosed) await once(peer.resume(), 'end');
    peer.write('last words', () => peer[action]());
  }

  test('reach a stream as they were', async () => {
    const [peer, socket] = await socketPair();
    const calls = { end: vi.fn(), abort: vi.fn() };
    const write = (bytes: Uint8Array) => bytes.length;
    bridge({ ...calls, state: 'open', ended: halfClosed, peek: () => [], write } as unknown as Stream, socket);
    await lastWords(peer);
    const [expected, unexpected] = action === 'end' ? [calls.end, calls.abort] : [calls.abort, calls.end];
    await vi.waitFor(() => expect(expected).toHaveBeenCalled(), 20_000);
    expect(unexpected).not.toHaveBeenCalled();
  });

  test('reach another socket as they were', async () => {
    const [[peer, a], [b, application]] = [await socketPair(), await socketPair()];
    joinSockets(a, b, () => {});
    const reset = new Promise((resolve) => {
      application.on('error', () => resolve(true)).on('end', () => resolve(endedByReset(application)));
    });
    if (halfClosed) application.end();
    application.resume();
    await lastWords(peer);
    expect(await reset).toBe(action !== 'end');
  });
});
