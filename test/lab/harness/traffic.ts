// What an application does: a SOCKS handshake, and transfers that are checked byte for byte.
import type { Socket } from 'node:net';
import { Readable } from 'node:stream';
import ipaddr from 'ipaddr.js';
import { endedByReset } from '../../../src/streams/socket-end.ts';
import { matchesPattern, patternChunks, patternDigest } from './pattern.ts';

export class SocksRefusal extends Error {
  constructor(readonly code: number) {
    super(`SOCKS reply ${code}`);
  }
}

export interface Download {
  /** The address that the origin saw. */
  peer: string;
  bytes: number;
  /** Counted from before the connection was asked for. */
  arrivals: { ms: number; bytes: number }[];
}

export interface DownloadOptions {
  /** Ends the download early, without error, once it returns true. It is asked at each arrival. */
  until?: (bytes: number, ms: number) => boolean;
}

function causeOfEnd(socket: Socket, early: string): Error {
  if (socket.errored) return socket.errored;
  const reset = socket.readableEnded && endedByReset(socket);
  return reset ? Object.assign(new Error('read ECONNRESET'), { code: 'ECONNRESET' }) : new Error(early);
}

export function readBytes(socket: Socket, length: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const attempt = () => {
      const bytes = socket.read(length) as Buffer | null;
      if (!bytes && !socket.readableEnded && !socket.destroyed) return;
      socket.off('readable', attempt).off('end', attempt).off('close', attempt);
      if (bytes?.length === length) resolve(bytes);
      else reject(causeOfEnd(socket, `closed after ${bytes?.length ?? 0} of ${length} bytes`));
    };
    socket.on('readable', attempt).on('end', attempt).on('close', attempt);
    attempt();
  });
}

export async function socksConnect(socket: Socket, host: string, port: number): Promise<void> {
  socket.write(Buffer.of(5, 1, 0));
  await readBytes(socket, 2);
  const address = ipaddr.isValid(host) ? ipaddr.parse(host).toByteArray() : undefined;
  const target = address ? [address.length === 4 ? 1 : 4, ...address] : [3, host.length, ...Buffer.from(host)];
  socket.write(Buffer.of(5, 1, 0, ...target, port >> 8, port & 255));
  const [, code, , type] = await readBytes(socket, 4);
  if (code) throw new SocksRefusal(code);
  await readBytes(socket, type === 1 ? 6 : 18);
}

/** Fetches `size` bytes from the origin's HTTP service. The connection can be used again unless `until` ended it. */
export function fetchBytes(socket: Socket, size: number, { until }: DownloadOptions = {}, began = performance.now()) {
  return new Promise<Download>((resolve, reject) => {
    const download: Download = { peer: '', bytes: 0, arrivals: [] };
    let head: Buffer | undefined = Buffer.alloc(0);
    const finish = (error?: Error) => {
      socket.pause().off('data', onData).off('end', onEnd).off('close', onEnd);
      if (error) reject(error);
      else resolve(download);
    };
    const onEnd = () => finish(causeOfEnd(socket, `closed after ${download.bytes} of ${size} bytes`));
    const onData = (chunk: Buffer) => {
      if (head) {
        head = Buffer.concat([head, chunk]);
        const end = head.indexOf('\r\n\r\n');
        if (end < 0) return;
        download.peer = /^X-Peer: (\S+)/im.exec(head.toString('latin1', 0, end))?.[1] ?? '';
        chunk = head.subarray(end + 4);
        head = undefined;
      }
      if (!matchesPattern(chunk, download.bytes)) return finish(new Error(`wrong bytes after ${download.bytes}`));
      download.bytes += chunk.length;
      const ms = performance.now() - began;
      download.arrivals.push({ ms, bytes: download.bytes });
      if (download.bytes > size) finish(new Error(`${download.bytes} bytes came, not ${size}`));
      else if (until?.(download.bytes, ms) || download.bytes === size) finish();
    };
    if (socket.destroyed) return onEnd();
    socket.on('data', onData).on('end', onEnd).on('close', onEnd).resume();
    socket.write(`GET /bytes/${size} HTTP/1.1\r\nHost: origin\r\n\r\n`);
  });
}

/** Sends `size` bytes to the origin's digest service, half-closes, and checks the answer. */
export async function sendBytes(socket: Socket, size: number): Promise<void> {
  Readable.from(patternChunks(size), { objectMode: false }).pipe(socket);
  if ((await readBytes(socket, 32)).toString('hex') !== patternDigest(size))
    throw new Error('the upload arrived changed');
}
