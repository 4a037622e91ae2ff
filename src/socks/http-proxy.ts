// The proxy's HTTP side. Node's server parses what its clients send; the port that they came by is server.ts.
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { codeOf, messageOf } from '../host/text.ts';
import type { Credentials, Dial } from './api.ts';
import { type ProxyCounters, REFUSAL_COUNTERS } from './counters.ts';
import { type Outcome, refuse } from './handshake.ts';
import { Forwarder, MAX_HEADER_BYTES, send } from './http-forward.ts';
import { encodeReply, failureReply, type Intent, intentOf } from './http.ts';

/** apt sends ten requests ahead. */
const MAX_PIPELINED = 128;
const ESTABLISHED = Buffer.from('HTTP/1.1 200 Connection established\r\n\r\n');
const PAC_TYPE = { 'Content-Type': 'application/x-ns-proxy-autoconfig' };

export interface HttpProxyOptions {
  readonly counters: ProxyCounters;
  readonly dial: Dial;
  readonly pacScript: (socket: Socket) => string;
  /** Whether the client has a request under way. One that has none is as one in its handshake. */
  readonly onBusy: (socket: Socket, busy: boolean) => void;
  /** The client speaks HTTP no more: it has asked for a tunnel, or is refused. */
  readonly onOutcome: (socket: Socket, outcome: Outcome) => void;
}

interface Client {
  readonly credentials: Credentials | undefined;
  readonly forwarder: Forwarder;
  /** Ends with the last of its requests. */
  queue: Promise<void>;
  pending: number;
  refused: boolean;
}

export class HttpProxy {
  private readonly clients = new WeakMap<Socket, Client>();
  /** It never listens. Without `httpAllowHalfOpen` it would drop the request of a client that has shut its side. */
  private readonly server = Object.assign(
    createServer({ maxHeaderSize: MAX_HEADER_BYTES, requireHostHeader: false, requestTimeout: 0 }),
    { maxHeadersCount: 0, httpAllowHalfOpen: true },
  );

  constructor(private readonly options: HttpProxyOptions) {
    // Expectations are for the server to meet.
    for (const event of ['request', 'checkContinue', 'checkExpectation']) {
      this.server.on(event, (request: IncomingMessage, response: ServerResponse) => this.enqueue(request, response));
    }
    this.server.on('connect', (request, _socket, head) => this.tunnel(request, head));
    this.server.on('clientError', (error, socket) => this.reject(socket as Socket, error));
  }

  /** The socket is paused, with the start of a request waiting in it. */
  accept(socket: Socket, credentials: Credentials | undefined): void {
    const forwarder = new Forwarder(socket, this.options.dial);
    this.clients.set(socket, { credentials, forwarder, queue: Promise.resolve(), pending: 0, refused: false });
    socket.once('close', () => forwarder.close());
    this.server.emit('connection', socket);
    socket.resume();
  }

  private enqueue(request: IncomingMessage, response: ServerResponse): void {
    const { socket } = request;
    const client = this.clients.get(socket)!;
    if (++client.pending > MAX_PIPELINED) {
      this.options.counters.proxyOverloaded++;
      return void socket.destroy();
    }
    this.options.onBusy(socket, true);
    client.queue = client.queue.then(async () => {
      if (!socket.writable) return;
      const closed = new Promise((resolve) => response.once('close', resolve));
      await this.answer(client, request, response).catch((error: unknown) => {
        send(response, { status: 400, body: `${messageOf(error)}\n` });
      });
      await closed;
      if (--client.pending === 0 && !socket.destroyed) this.options.onBusy(socket, false);
    });
  }

  /** Rejects if Node will not send the request. */
  private async answer(client: Client, request: IncomingMessage, response: ServerResponse): Promise<void> {
    const intent = intentOf(request, client.credentials);
    if (intent.kind === 'forward') {
      this.options.counters.proxyRequests++;
      await client.forwarder.forward(request, response, intent.target);
    } else if (intent.kind === 'refuse') {
      this.options.counters[REFUSAL_COUNTERS[intent.reason]]++;
      send(response, intent.reply);
    } else {
      send(response, { status: 200, body: this.options.pacScript(request.socket), headers: PAC_TYPE });
    }
  }

  private tunnel(request: IncomingMessage, head: Buffer): void {
    const { socket } = request;
    const { credentials, forwarder, queue } = this.clients.get(socket)!;
    socket.pause();
    if (head.length > 0) socket.unshift(head);
    void queue.then(() => {
      forwarder.close();
      // Node times out a connection that it keeps alive.
      socket.setTimeout(0);
      if (socket.writable) this.options.onOutcome(socket, outcomeOf(intentOf(request, credentials)));
    });
  }

  private reject(socket: Socket, error: Error): void {
    const client = this.clients.get(socket)!;
    const unreadable = codeOf(error)?.startsWith('HPE_') ?? false;
    // Node reports each further piece of a request that it could not read.
    if (unreadable && client.refused) return;
    client.refused = true;
    if (!unreadable || client.pending > 0) return void socket.destroy();
    const status = codeOf(error) === 'HPE_HEADER_OVERFLOW' ? 431 : 400;
    this.options.onOutcome(socket, refuse('malformed', encodeReply({ status, body: `${error.message}\n` })));
  }
}

function outcomeOf(intent: Intent): Outcome {
  if (intent.kind === 'refuse') return refuse(intent.reason, encodeReply(intent.reply));
  if (intent.kind !== 'tunnel') return refuse('malformed');
  const { destination } = intent;
  return {
    kind: 'connect',
    destination,
    success: ESTABLISHED,
    failure: (kind, message) => encodeReply(failureReply(kind, message)),
  };
}
