// Passes one client's requests on to their servers, and the responses back (RFC 9110 section 7.6).
import { Agent, type IncomingMessage, request as sendRequest, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { messageOf } from '../host/text.ts';
import { type Destination, type Dial, DialError } from './api.ts';
import { failureReply, headersOf, type Reply, type Target } from './http.ts';
import { PipeEnd } from './pipe.ts';

export const MAX_HEADER_BYTES = 65_536;

/** RFC 9110 section 7.6.1. Each side frames a body for itself, and trailers are dropped (RFC 9112 section 7.1.2). */
const HOP_BY_HOP = [
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
];
/** With no length, Node would send any other method's empty body in chunks, which old servers refuse. */
const BODILESS = ['GET', 'HEAD', 'DELETE', 'OPTIONS', 'TRACE'];

export function send(response: ServerResponse, reply: Reply): void {
  response.writeHead(reply.status, headersOf(reply)).end(reply.body);
}

/** Takes one request at a time. It keeps the last server's connection, which no other client ever shares. */
export class Forwarder {
  private readonly agent = new Agent({ keepAlive: true });
  private last: Destination | undefined;

  constructor(
    private readonly client: Socket,
    private readonly dial: Dial,
  ) {
    this.agent.createConnection = () => this.connect(this.last!) as unknown as Socket;
  }

  close(): void {
    this.agent.destroy();
  }

  /** Resolves when the server's connection is free again, or gone. */
  async forward(request: IncomingMessage, response: ServerResponse, target: Target): Promise<void> {
    const { destination, path } = target;
    if (!hasPlainFraming(request)) return send(response, { status: 501, body: 'Only chunked coding is passed on.\n' });
    if (hopsLeft(request) === 0) return send(response, { status: request.method === 'TRACE' ? 405 : 200, body: '' });
    if (destination.host !== this.last?.host || destination.port !== this.last.port) this.agent.destroy();
    this.last = destination;

    const outgoing = sendRequest({
      ...destination,
      agent: this.agent,
      method: request.method,
      path,
      headers: requestHeaders(request, target),
      maxHeaderSize: MAX_HEADER_BYTES,
    });
    outgoing.maxHeadersCount = 0;
    let answer: IncomingMessage | undefined;
    let failed = false;
    const fail = (error: unknown): void => {
      if (failed || answer?.complete) return;
      failed = true;
      outgoing.destroy();
      // A reset tells a cut body from a whole one. Where a kept connection had gone stale, it has the client try again.
      if (response.headersSent || (outgoing.reusedSocket && !answer)) this.client.resetAndDestroy();
      else if (error instanceof DialError) send(response, failureReply(error.kind, error.message));
      else send(response, failureReply('general', `The server's answer is unusable. ${messageOf(error)}`));
    };
    outgoing.on('error', fail);
    outgoing.on('information', ({ statusCode, statusMessage, rawHeaders }) => {
      if (request.httpVersion === '1.0') return;
      if (statusCode === 100) return response.writeContinue();
      const fields = endToEnd(rawHeaders).map(([name, value]) => `${name}: ${value}\r\n`);
      // They are hints, so a server that sends them faster than the client reads loses some.
      if (this.client.writableNeedDrain) return;
      this.client.write(`HTTP/1.1 ${statusCode} ${statusMessage}\r\n${fields.join('')}\r\n`, 'latin1');
    });
    outgoing.on('response', (incoming) => {
      incoming.on('error', fail);
      try {
        if (!hasPlainFraming(incoming)) throw new Error('It has a transfer coding that was not asked for.');
        const headers = [...endToEnd(incoming.rawHeaders), via(incoming)];
        response.writeHead(incoming.statusCode!, incoming.statusMessage, headers.flat()).flushHeaders();
      } catch (error) {
        response.statusMessage = '';
        return fail(error);
      }
      answer = incoming;
      incoming.pipe(response);
    });
    outgoing.flushHeaders();
    request.pipe(outgoing);
    await new Promise((resolve) => outgoing.once('close', resolve));
    fail(new Error('It closed the connection.'));
    // A server may answer before it has read the whole request.
    request.resume();
  }

  /** What is written before the server has accepted waits in the pipe. */
  private connect(destination: Destination): PipeEnd {
    const [near, far] = PipeEnd.pair();
    const abandoned = new AbortController();
    const abandon = (): void => abandoned.abort();
    far.on('error', () => {}).once('close', abandon);
    this.dial(destination, abandoned.signal).then(
      (attach) => attach(far.off('close', abandon)),
      (error: unknown) => near.destroy(error instanceof DialError ? error : new DialError('general', messageOf(error))),
    );
    return near;
  }
}

function requestHeaders(request: IncomingMessage, { authority }: Target): string[] {
  const { method = '', headers } = request;
  const hops = hopsLeft(request);
  const replaced = hops === undefined ? ['host'] : ['host', 'max-forwards'];
  // RFC 9112 section 3.2.2: the address counts, whatever Host the client sent.
  const fields = [['Host', authority], ...endToEnd(request.rawHeaders, replaced), via(request)];
  if (hops !== undefined) fields.push(['Max-Forwards', `${hops - 1}`]);
  if (headers['transfer-encoding']) fields.push(['Transfer-Encoding', 'chunked']);
  else if (!headers['content-length'] && !BODILESS.includes(method)) fields.push(['Content-Length', '0']);
  return fields.flat();
}

function endToEnd(raw: readonly string[], replaced: readonly string[] = []): [name: string, value: string][] {
  const fields = raw.flatMap((name, at): [string, string][] => (at % 2 === 0 ? [[name, raw[at + 1]!]] : []));
  const named = fields
    .filter(([name]) => name.toLowerCase() === 'connection')
    .flatMap(([, value]) => value.toLowerCase().split(/\s*,\s*/))
    // Without its length, a body would be read as the next message.
    .filter((name) => name !== 'content-length');
  const dropped = new Set([...HOP_BY_HOP, ...named, ...replaced]);
  return fields.filter(([name]) => !dropped.has(name.toLowerCase()));
}

/** RFC 9110 section 7.6.3. */
function via({ httpVersion }: IncomingMessage): [name: string, value: string] {
  return ['Via', `${httpVersion} plait`];
}

/** RFC 9110 section 7.6.2. */
function hopsLeft({ method, headers }: IncomingMessage): number | undefined {
  const value = String(headers['max-forwards']);
  return (method === 'TRACE' || method === 'OPTIONS') && /^\d{1,9}$/.test(value) ? Number(value) : undefined;
}

function hasPlainFraming({ headers }: IncomingMessage): boolean {
  return (headers['transfer-encoding'] ?? 'chunked').toLowerCase() === 'chunked';
}
