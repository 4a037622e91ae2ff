import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import type { Socket } from 'node:net';
import { setImmediate as turn } from 'node:timers/promises';
import { runInNewContext } from 'node:vm';
import { SocksClient } from 'socks';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { DialError, type Attach, type DatagramRoute, type ProxyOptions } from '../../../src/socks/api.ts';
import { echoServer, open, proxyTo, readAll } from './fixture.ts';

const require = createRequire(import.meta.url);
// socksv5 calls a private function by a name that Node has since changed.
require('node:net')._normalizeConnectArgs = (args: object) => require('node:net')._normalizeArgs(Object.values(args));
const socksv5 = require('socksv5');

const REQUEST = Buffer.of(5, 1, 0, 5, 1, 0, 1, 192, 0, 2, 1, 0, 80);
const GRANTED = Buffer.of(5, 0, 5, 0, 0, 1, 0, 0, 0, 0, 0, 0);
const credentials = () => ({ username: 'ann', password: 'secret' });
const eventually = (check: () => void) => vi.waitFor(check, { timeout: 30_000, interval: 5 });
const echoed = async (socket: Socket) => (await readAll(socket.end('hello'))).toString();

describe('the socks client', () => {
  test.each([
    [5, '192.0.2.1'],
    [5, '2001:db8::1'],
    [5, 'example.org'],
    [4, '192.0.2.1'],
    [4, 'example.org'],
  ] as const)('connects with version %i to %s', async (type, host) => {
    const { port, asked } = await proxyTo(await echoServer());
    const proxy = { host: '127.0.0.1', port, type };
    const { socket } = await SocksClient.createConnection({
      proxy,
      command: 'connect',
      destination: { host, port: 443 },
    });
    expect(await echoed(socket)).toBe('hello');
    expect(asked).toEqual([{ host, port: 443 }]);
  });

  test('is served with the right password, after a wrong one', async () => {
    const { port, proxy } = await proxyTo(await echoServer(), { credentials });
    const attempt = (password: string) =>
      SocksClient.createConnection({
        proxy: { host: '127.0.0.1', port, type: 5, userId: 'ann', password },
        command: 'connect',
        destination: { host: 'example.org', port: 80 },
      });
    await expect(attempt('guess')).rejects.toThrow('Authentication failed');
    expect(await echoed((await attempt('secret')).socket)).toBe('hello');
    expect(proxy.counters).toMatchObject({ proxyUnauthenticated: 1, proxyConnections: 1 });
  });
});

test.each([false, true])('the socksv5 client connects, password %s', async (withPassword) => {
  const { port, asked } = await proxyTo(await echoServer(), withPassword ? { credentials } : {});
  const auths = [withPassword ? socksv5.auth.UserPassword('ann', 'secret') : socksv5.auth.None()];
  const options = { host: 'example.org', port: 80, proxyHost: '127.0.0.1', proxyPort: port, localDNS: false, auths };
  const socket = await new Promise<Socket>((resolve, reject) => socksv5.connect(options, resolve).on('error', reject));
  expect(await echoed(socket)).toBe('hello');
  expect(asked).toEqual([{ host: 'example.org', port: 80 }]);
});

test('a pipelined handshake, its data and a half-close all arrive', async () => {
  const { port } = await proxyTo(await echoServer());
  const data = Buffer.alloc(300_000, 'early');
  const received = await readAll((await open(port)).end(Buffer.concat([REQUEST, data])));
  expect(received.equals(Buffer.concat([GRANTED, data]))).toBe(true);
});

test('a handshake may come a byte at a time', async () => {
  const socket = await open((await proxyTo(await echoServer())).port);
  for (const byte of REQUEST) await turn(socket.write(Buffer.of(byte)));
  expect(await readAll(socket.end())).toEqual(GRANTED);
});

test('success is sent only once the server has accepted', async () => {
  const dials: ((attach: Attach) => void)[] = [];
  const { port } = await proxyTo(0, { dial: () => new Promise((resolve) => dials.push(resolve)) });
  const socket = await open(port);
  socket.write(REQUEST);
  await eventually(() => expect([dials.length, socket.readableLength]).toEqual([1, 2]));
  dials[0]!((client) => client.end());
  expect(await readAll(socket)).toEqual(GRANTED);
});

test.each([
  [new DialError('general'), 1, 502],
  [new DialError('blocked'), 2, 403],
  [new DialError('networkUnreachable'), 3, 502],
  [new DialError('hostUnreachable'), 4, 502],
  [new DialError('nameNotFound'), 4, 502],
  [new DialError('refused'), 5, 502],
  [new DialError('timeout'), 6, 504],
  [new Error('unforeseen'), 1, 502],
])('%s reaches the client, even one that has sent data', async (error, code, status) => {
  const { port } = await proxyTo(0, { dial: () => Promise.reject(error) });
  const ask = async (request: Buffer | string) =>
    readAll((await open(port)).end(Buffer.concat([Buffer.from(request), Buffer.alloc(200_000)])));
  expect(await ask(REQUEST)).toEqual(Buffer.from(GRANTED).fill(code, 3, 4));
  expect((await ask('CONNECT a.example:1 HTTP/1.1\r\n\r\n')).toString()).toMatch(`HTTP/1.1 ${status} `);
  expect((await ask(Buffer.of(4, 1, 0, 80, 192, 0, 2, 1, 0)))[1]).toBe(91);
});

test.each([
  ['a failure reply', {}, REQUEST, [5, 0, 5, 5, 0, 1, 0, 0, 0, 0, 0, 0]],
  ['a wrong password', { credentials }, Buffer.of(5, 1, 2, 1, 1, 97, 1, 98), [5, 2, 1, 1]],
])('the proxy is the first to close after %s', async (_, options, request, replies) => {
  const dial = () => Promise.reject(new DialError('refused'));
  const { port, proxy } = await proxyTo(0, { dial, ...options });
  const socket = await open(port);
  socket.write(request);
  expect([[...(await readAll(socket))], proxy.counters.proxyHandshakeTimeouts]).toEqual([replies, 0]);
});

test('a client that goes away ends its dial', async () => {
  const signals: AbortSignal[] = [];
  const { port } = await proxyTo(0, { dial: (_, signal) => new Promise(() => signals.push(signal)) });
  const socket = await open(port);
  socket.write(REQUEST);
  await eventually(() => expect(signals).toHaveLength(1));
  socket.resetAndDestroy();
  await eventually(() => expect(signals[0]!.aborted).toBe(true));
});

test('idle clients time out', async () => {
  const { port, proxy } = await proxyTo(0, {}, { handshakeMs: 20 });
  await readAll(await open(port));
  expect(proxy.counters.proxyHandshakeTimeouts).toBe(1);
});

test('idle clients cannot keep another out', async () => {
  const { port, proxy } = await proxyTo(await echoServer(), {}, { handshakes: 2 });
  for (let count = 0; count < 4; count++) await open(port);
  expect(await readAll((await open(port)).end(REQUEST))).toEqual(GRANTED);
  expect(proxy.counters.proxyOverloaded).toBe(3);
});

test('a dial past the limit is refused at once', async () => {
  const dial = vi.fn<ProxyOptions['dial']>(() => new Promise(() => {}));
  const { port } = await proxyTo(0, { dial }, { dials: 1 });
  (await open(port)).write(REQUEST);
  await eventually(() => expect(dial).toHaveBeenCalled());
  expect((await readAll((await open(port)).end(REQUEST)))[3]).toBe(1);
});

test('a port that is taken is explained', async () => {
  const listen = { address: '127.0.0.1', port: await echoServer() };
  await expect(proxyTo(0, { listen })).rejects.toThrow(/another program is listening there.*socks\.listen/);
});

describe('the PAC file', () => {
  async function finder(options: Partial<ProxyOptions>) {
    const { proxy, port } = await proxyTo(0, options);
    const response = await fetch(proxy.pacUrl);
    expect(response.headers.get('content-type')).toBe('application/x-ns-proxy-autoconfig');
    const find = runInNewContext(`${await response.text()}; FindProxyForURL`);
    return (url: string): string => find(url, new URL(url).hostname).replaceAll(`127.0.0.1:${port}`, 'plait');
  }

  test('names the proxy, and lets browsing go on without it', async () => {
    const find = await finder({});
    expect(find('https://example.org/')).toBe('SOCKS5 plait; SOCKS plait; PROXY plait; DIRECT');
    expect(find('http://127.0.0.1:8000/')).toBe('DIRECT');
    expect(find('http://127.example.org/')).toMatch(/^SOCKS5/);
  });

  test('offers no way round when connections are to be blocked', async () => {
    expect((await finder({ mayGoDirect: () => false }))('http://example.org/')).toMatch(/; PROXY plait$/);
  });

  test('names the HTTP proxy when there is a password', async () => {
    const find = await finder({ credentials });
    for (const url of ['https://example.org/', 'http://example.org/']) expect(find(url)).toBe('PROXY plait; DIRECT');
  });
});

describe('UDP ASSOCIATE', () => {
  async function udpSocket() {
    const socket = createSocket('udp4');
    await once(socket.bind(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void socket.close());
    return socket;
  }

  async function associate() {
    // The way out answers each datagram with its text and the name that it was for.
    const close = vi.fn<() => void>();
    const datagrams: DatagramRoute = {
      resolve: async ({ host }) => (host === 'blocked.example' ? undefined : '192.0.2.7'),
      open: (deliver) => ({
        send: (peer, payload, nameOf) => deliver(peer, Buffer.from(`${Buffer.from(payload).toString()} ${nameOf?.()}`)),
        close,
      }),
    };
    const { port, proxy } = await proxyTo(0, { datagrams });
    const socks = new SocksClient({
      proxy: { host: '127.0.0.1', port, type: 5 },
      command: 'associate',
      destination: { host: '0.0.0.0', port: 0 },
    });
    socks.connect();
    const [{ socket: control, remoteHost: relay }] = await once(socks, 'established');
    const client = await udpSocket();
    const send = (text: string, host = 'echo.example', from = client) => {
      from.send(
        SocksClient.createUDPFrame({ remoteHost: { host, port: 7 }, data: Buffer.from(text) }),
        relay.port,
        relay.host,
      );
    };
    const next = async () => SocksClient.parseUDPFrame((await once(client, 'message'))[0]);
    return { proxy, control, send, next, close };
  }

  test('relays both ways, to names and to addresses', async () => {
    const { send, next } = await associate();
    send('ping');
    expect(await next()).toMatchObject({
      remoteHost: { host: '192.0.2.7', port: 7 },
      data: Buffer.from('ping echo.example'),
    });
    send('ping', '192.0.2.8');
    expect(await next()).toMatchObject({ remoteHost: { host: '192.0.2.8' }, data: Buffer.from('ping undefined') });
  });

  test('drops what is blocked, and what a stranger sends', async () => {
    const { proxy, send, next } = await associate();
    send('first');
    await next();
    send('blocked', 'blocked.example');
    send('not the client', 'echo.example', await udpSocket());
    await eventually(() => expect(proxy.counters.proxyDatagramsDropped).toBe(2));
  });

  test('ends with its connection', async () => {
    const { control, close } = await associate();
    control.end();
    await eventually(() => expect(close).toHaveBeenCalledOnce());
  });
});
