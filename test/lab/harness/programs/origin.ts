// The origin server. Argument: a congestion control algorithm, or nothing for the kernel's default.
import { createHash } from 'node:crypto';
import { createServer as createHttpServer } from 'node:http';
import { createServer, type Server, type Socket } from 'node:net';
import { Readable } from 'node:stream';
import { canonicalAddress } from '../../../../src/packet/address.ts';
import { GREETING, PORTS } from '../addresses.ts';
import { patternChunks } from '../pattern.ts';
import { bindDatagram, bindStream } from '../sockets.ts';

function listen(server: Server, port: number, mptcp = false) {
  server.listen({ fd: bindStream({ address: '::', port }, { mptcp, congestion: process.argv[2] }) }, 4096);
}

function http() {
  return createHttpServer({ keepAliveTimeout: 0, requestTimeout: 0, headersTimeout: 0 }, (request, response) => {
    const size = Number(/^\/bytes\/(\d+)/.exec(request.url ?? '')?.[1] ?? 0);
    response.writeHead(200, {
      'Content-Length': size,
      'X-Peer': canonicalAddress(request.socket.remoteAddress ?? '') ?? '',
    });
    Readable.from(patternChunks(size), { objectMode: false }).pipe(response);
  });
}

function raw(serve: (socket: Socket) => unknown) {
  return createServer({ allowHalfOpen: true, noDelay: true }, (socket) => serve(socket.on('error', () => {})));
}

function digest(socket: Socket) {
  const hash = createHash('sha256');
  socket.on('data', (chunk) => hash.update(chunk)).on('end', () => socket.end(hash.digest()));
}

function greet(socket: Socket) {
  socket.on('end', () => socket.end()).resume();
  socket.write(GREETING);
}

listen(http(), PORTS.http);
listen(http(), PORTS.mptcpHttp, true);
listen(raw(digest), PORTS.digest);
listen(raw(digest), PORTS.mptcpDigest, true);
listen(raw(greet), PORTS.greeting);
listen(
  raw((socket) => socket.pipe(socket)),
  PORTS.echo,
);
const datagrams = bindDatagram({ address: '::', port: PORTS.echo });
datagrams.on('message', (_, { address, port }) => datagrams.send(canonicalAddress(address)!, port, address));
const mirror = bindDatagram({ address: '::', port: PORTS.mirror });
mirror.on('message', (datagram, { address, port }) => mirror.send(datagram, port, address));
console.log('ready');
