import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer as createWebServer, type IncomingMessage, request } from 'node:http';
import { createServer, type Socket } from 'node:net';
import { buffer } from 'node:stream/consumers';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { DialError, type ProxyOptions } from '../../../src/socks/api.ts';
import { echoServer, listening, open, proxyTo, readAll } from './fixture.ts';

const digest = (bytes: Buffer) => createHash('sha256').update(bytes).digest('hex');
const ask = async (port: number, text: string) => (await readAll((await open(port)).end(text))).toString();

/** A proxy in front of a server that answers each request's head as `answer` says. */
async function scripted(answer: (socket: Socket, count: number) => void, options?: Partial<ProxyOptions>) {
  const heard: string[] = [];
  const server = createServer((socket) => {
    let text = '';
    socket.on('error', () => {});
    socket.on('data', (chunk) => {
      text += chunk.toString();
      if (!text.endsWith('\r\n\r\n')) return;
      answer(socket, heard.push(text));
      text = '';
    });
  });
  return { heard, ...(await proxyTo(await listening(server), options)) };
}

const numbered = (socket: Socket, count: number) =>
  socket.write(`HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n#${count}`);

describe('a request for an http:// address', () => {
  test('reaches the server with its path as written, and without what was meant for the proxy', async () => {
    const credentials = () => ({ username: 'ann', password: 'pä:ss' });
    const reply = 'HTTP/1.1 404 Gone Away\r\nSet-Cookie: a\r\nSet-Cookie: b\r\nConnection: hop\r\nHop: 1\r\n';
    const { port, heard, asked } = await scripted((socket) => socket.write(`${reply}Content-Length: 2\r\n\r\nno`), {
      credentials,
    });
    const fields = `Host: other\r\nProxy-Connection: keep-alive\r\nConnection: X-Hop\r\nX-Hop: 1\r\nx-Kept: 1\r\n`;
    const password = `Proxy-Authorization: Basic ${Buffer.from('ann:pä:ss').toString('base64')}\r\n`;
    const answer = await ask(port, `GET http://Site.example:81/a/../%7e?q HTTP/1.1\r\n${fields}${password}\r\n`);
    expect(asked).toEqual([{ host: 'site.example', port: 81 }]);
    expect(heard).toEqual([
      'GET /a/../%7e?q HTTP/1.1\r\nHost: Site.example:81\r\nx-Kept: 1\r\nVia: 1.1 plait\r\nConnection: keep-alive\r\n\r\n',
    ]);
    expect(answer).toMatch(/^HTTP\/1.1 404 Gone Away\r\nSet-Cookie: a\r\nSet-Cookie: b\r\nContent-Length: 2[^]*\nno$/);

    for (const line of ['GET http://site.example/', 'CONNECT site.example:1']) {
      for (const wrong of ['', 'Proxy-Authorization: Basic YW5uOm5v\r\n', 'Proxy-Authorization: Basic YW5u\r\n']) {
        expect(await ask(port, `${line} HTTP/1.1\r\n${wrong}\r\n`)).toMatch(/^HTTP\/1.1 407 .*Proxy-Authenticate/s);
      }
    }
    expect(asked).toHaveLength(1);
  });

  test('may be one of several, which are answered in order and share a connection to each server', async () => {
    const { port, asked, proxy } = await scripted(numbered);
    const requests = ['a', 'a', 'b', 'b', 'a'].map((host) => `GET http://${host}.example HTTP/1.1\r\n\r\n`);
    expect((await ask(port, requests.join(''))).match(/#\d/g)).toEqual(['#1', '#2', '#3', '#4', '#5']);
    expect(asked.map(({ host }) => host[0])).toEqual(['a', 'b', 'a']);
    expect(proxy.counters).toMatchObject({ proxyRequests: 5, proxyConnections: 3 });
  });

  test.each([
    { method: 'PUT', headers: { 'Content-Length': 5_000_000, Connection: 'content-length' } },
    { method: 'GET', headers: { 'Transfer-Encoding': 'chunked' } },
    { method: 'POST', headers: { Expect: '100-continue' } },
  ])('carries a large body both ways: $method $headers', async (options) => {
    const { port } = await proxyTo(await listening(createWebServer((incoming, response) => incoming.pipe(response))));
    const body = randomBytes(5_000_000);
    const outgoing = request({ ...options, host: '127.0.0.1', port, path: 'http://site.example/', agent: false });
    const answered = once(outgoing, 'response') as Promise<[IncomingMessage]>;
    if ('Expect' in options.headers) await once(outgoing, 'continue');
    outgoing.end(body);
    expect(digest(await buffer((await answered)[0]))).toBe(digest(body));
  });

  test('gets no chunks if the client speaks HTTP/1.0, and hints only if it does not', async () => {
    const hints = 'HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n';
    const { port } = await scripted((socket) =>
      socket.write(`${hints}HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: x\r\n\r\n2\r\nhi\r\n0\r\n\r\n`),
    );
    expect(await ask(port, 'GET http://a.example/ HTTP/1.0\r\n\r\n')).toMatch(/^HTTP\/1.1 200 [^]*\r\n\r\nhi$/);
    expect(await ask(port, 'GET http://a.example/ HTTP/1.1\r\n\r\n')).toMatch(new RegExp(`^${hints}HTTP/1.1 200`));
  });

  test('gets all of a body that ends with its connection', async () => {
    const body = 'x'.repeat(1_000_000);
    const { port } = await scripted((socket) => socket.end(`HTTP/1.0 200 OK\r\n\r\n${body}`));
    expect((await ask(port, 'GET http://a.example/ HTTP/1.0\r\n\r\n')).split('\r\n\r\n')[1]).toBe(body);
  });

  test.each([
    ['Content-Length: 9\r\n\r\npart', 'end'],
    ['Transfer-Encoding: chunked\r\n\r\n4\r\npart\r\n', 'end'],
    ['\r\npart', 'resetAndDestroy'],
  ] as const)('is reset if the body is cut: %j, %s', async (rest, cut) => {
    let server!: Socket;
    const { port } = await scripted((socket) => (server = socket).write(`HTTP/1.1 200 OK\r\n${rest}`));
    const client = await open(port);
    let text = '';
    client.on('data', (chunk) => (text += chunk.toString())).write('GET http://a.example/ HTTP/1.0\r\n\r\n');
    await vi.waitFor(() => expect(text).toMatch(/part$/), 10_000);
    server[cut]();
    await expect(once(client, 'end')).rejects.toThrow('ECONNRESET');
  });

  test.each([
    'SSH-2.0-OpenSSH\r\n',
    '',
    'HTTP/1.1 042 Odd\r\nContent-Length: 0\r\n\r\n',
    'HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n',
    'HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip\r\n\r\n',
  ])('gets 502 if the server answers %j', async (reply) => {
    const { port } = await scripted((socket) => socket.end(reply));
    expect(await ask(port, 'GET http://a.example/ HTTP/1.1\r\n\r\n')).toMatch(/^HTTP\/1.1 502 /);
  });

  test('is told why its server could not be reached', async () => {
    const { port } = await proxyTo(0, { dial: () => Promise.reject(new DialError('blocked', 'A rule blocks it.')) });
    expect(await ask(port, 'GET http://a.example/ HTTP/1.1\r\n\r\n')).toMatch(/^HTTP\/1.1 403 [^]*A rule blocks it/);
  });

  test("ends the server's connection when the client goes", async () => {
    let server: Socket | undefined;
    const { port } = await scripted((socket) => (server = socket));
    const client = await open(port);
    client.write('GET http://a.example/ HTTP/1.1\r\n\r\n');
    await vi.waitFor(() => expect(server).toBeDefined(), 10_000);
    client.resetAndDestroy();
    await vi.waitFor(() => expect(server!.destroyed).toBe(true), 10_000);
  });

  test('outlasts the time that a handshake may take', async () => {
    const late = (socket: Socket, count: number) => setTimeout(() => numbered(socket, count), 600);
    const server = createServer((socket) => socket.on('error', () => {}).once('data', () => late(socket, 1)));
    const { port } = await proxyTo(await listening(server), {}, { handshakeMs: 500 });
    expect(await ask(port, 'GET http://a.example/ HTTP/1.1\r\n\r\n')).toMatch(/#1$/);
  });
});

test('CONNECT reads the same however it is split, and keeps the data behind it', async () => {
  const { port, asked } = await proxyTo(await echoServer());
  const head = Buffer.from('CONNECT [2001:DB8::1]:443 HTTP/1.1\r\nHost: x\r\n\r\n');
  const property = fc.asyncProperty(fc.uint8Array(), fc.nat(head.length + 5), async (data, cut) => {
    const [client, all] = [await open(port), Buffer.concat([head, data])];
    await new Promise((resolve) => client.write(all.subarray(0, cut), () => setTimeout(resolve, 1)));
    const established = Buffer.from('HTTP/1.1 200 Connection established\r\n\r\n');
    expect(await readAll(client.end(all.subarray(cut)))).toEqual(Buffer.concat([established, data]));
    expect(asked.at(-1)).toEqual({ host: '2001:db8::1', port: 443 });
  });
  await fc.assert(property, { numRuns: 40 });
});

test.each([
  ['GET / HTTP/1.1\r\n\r\n', 405],
  ['GET ftp://example.org/ HTTP/1.1\r\n\r\n', 405],
  ['GET http://ann@example.org/ HTTP/1.1\r\n\r\n', 400],
  ['GET http://example.org:0/ HTTP/1.1\r\n\r\n', 400],
  ['POST http://example.org/ HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n', 400],
  ['OPTIONS http://example.org HTTP/1.1\r\nMax-Forwards: 0\r\n\r\n', 200],
  ['CONNECT example.org HTTP/1.1\r\n\r\n', 400],
  ['CONNECT example.org:70000 HTTP/1.1\r\n\r\n', 400],
  ['HELLO\r\n', 400],
  ['GET /proxy.pac HTTP/1.1\r\nHost: rebound.example:1080\r\n\r\n', 403],
])('%j is answered with %i, and nothing is dialled', async (text, status) => {
  const { port, asked } = await proxyTo(await echoServer());
  expect(await ask(port, text)).toMatch(`HTTP/1.1 ${status} `);
  expect(asked).toEqual([]);
});

test('a head that never ends is refused at the limit', async () => {
  const { port } = await proxyTo(await echoServer());
  expect(await ask(port, `CONNECT a:1 HTTP/1.1\r\n${'a: bcdefgh\r\n'.repeat(20_000)}`)).toMatch('HTTP/1.1 431 ');
});
