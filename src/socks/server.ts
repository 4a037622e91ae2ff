// The proxy's port: takes clients through their handshake, and hands them over once their server has accepted.
import { once } from 'node:events';
import { createServer, type AddressInfo, type Server, type Socket } from 'node:net';
import ipaddr from 'ipaddr.js';
import { codeOf, messageOf } from '../host/text.ts';
import { canonicalAddress, formatEndpoint, type Endpoint } from '../packet/address.ts';
import { type Attach, type Destination, DialError, type Proxy, type ProxyOptions } from './api.ts';
import { Association } from './association.ts';
import { ProxyCounters, REFUSAL_COUNTERS } from './counters.ts';
import type { Outcome } from './handshake.ts';
import { HttpProxy } from './http-proxy.ts';
import { PAC_PATH, pacScript } from './pac.ts';
import { HandshakeParser } from './parser.ts';

export interface ProxyLimits {
  /** Clients that have not finished their handshake, or are being refused. */
  readonly handshakes: number;
  readonly handshakeMs: number;
  readonly dials: number;
  readonly associations: number;
}

const LIMITS: ProxyLimits = { handshakes: 4096, handshakeMs: 10_000, dials: 8192, associations: 256 };
const BACKLOG = 4096;

const ignore = (): void => {};

const LISTEN_FAILURES: Readonly<Record<string, string>> = {
  EADDRINUSE: 'another program is listening there',
  EADDRNOTAVAIL: 'this machine has no such address',
  EACCES: 'that port needs root',
};

/** Rejects, in words for the user, if it cannot listen. */
export async function startProxy(options: ProxyOptions, limits: Partial<ProxyLimits> = {}): Promise<Proxy> {
  const { address, port } = options.listen;
  const server = createServer({ allowHalfOpen: true, noDelay: true });
  try {
    await once(server.listen({ host: address, port, backlog: BACKLOG }), 'listening');
  } catch (error) {
    const cause = LISTEN_FAILURES[codeOf(error) ?? ''] ?? messageOf(error);
    const where = formatEndpoint(options.listen);
    throw new Error(`The proxy cannot listen on ${where}: ${cause}. Change "socks.listen" in the configuration.`, {
      cause: error,
    });
  }
  return new ProxyServer(server, options, { ...LIMITS, ...limits });
}

class ProxyServer implements Proxy {
  readonly endpoint: Endpoint;
  readonly pacUrl: string;
  readonly counters = new ProxyCounters();
  /** With what stops the watch on each, oldest first. */
  private readonly handshakes = new Map<Socket, () => void>();
  /** Only this machine can reach it. */
  private readonly local: boolean;
  /** Clients that wait for a tunnel. */
  private readonly dialling = new Set<Socket>();
  private dials = 0;
  private readonly associated = new Set<Socket>();
  private readonly http = new HttpProxy({
    counters: this.counters,
    dial: (destination, signal) => this.dial(destination, signal),
    pacScript: (socket) => this.script(socket),
    onBusy: (socket, busy) => {
      this.endHandshake(socket);
      if (busy) return;
      if (this.server.listening) this.startHandshake(socket);
      else socket.destroySoon();
    },
    onOutcome: (socket, outcome) => this.serve(socket, outcome),
  });

  constructor(
    private readonly server: Server,
    private readonly options: ProxyOptions,
    private readonly limits: ProxyLimits,
  ) {
    this.endpoint = { address: options.listen.address, port: (server.address() as AddressInfo).port };
    this.local = isLoopback(addressOf(this.endpoint.address));
    const address = ['0.0.0.0', '::'].includes(this.endpoint.address) ? '127.0.0.1' : this.endpoint.address;
    this.pacUrl = `http://${formatEndpoint({ ...this.endpoint, address })}${PAC_PATH}`;
    server.on('connection', (socket) => this.greet(socket));
    // An accept failed for want of descriptors.
    server.on('error', () => this.counters.proxyOverloaded++);
  }

  close(): void {
    this.server.close();
    for (const socket of [...this.handshakes.keys(), ...this.dialling, ...this.associated]) socket.destroy();
  }

  private greet(socket: Socket): void {
    socket.on('error', ignore);
    const credentials = this.options.credentials();
    // The settings forbid a wider address without a password, but the two need not change at the same moment.
    if (!credentials && !this.local && !isLoopback(addressOf(socket.remoteAddress))) {
      this.counters.proxyUnauthenticated++;
      socket.destroy();
      return;
    }
    this.startHandshake(socket);
    this.readHandshake(socket, credentials);
  }

  private readHandshake(socket: Socket, credentials: ReturnType<ProxyOptions['credentials']>): void {
    const udp = this.options.datagrams !== undefined;
    const parser = new HandshakeParser({ credentials, udp }, (bytes) => socket.write(bytes));
    const onEnd = (): void => void socket.end();
    const onData = (chunk: Buffer): void => {
      const outcome = parser.push(chunk);
      if (!outcome) return;
      socket.pause().off('data', onData).off('end', onEnd);
      if (parser.rest.length > 0) socket.unshift(parser.rest);
      if (outcome.kind !== 'http') return this.serve(socket, outcome);
      socket.unshift(outcome.first);
      this.http.accept(socket, credentials);
    };
    socket.on('data', onData).on('end', onEnd);
  }

  private serve(socket: Socket, outcome: Outcome): void {
    switch (outcome.kind) {
      case 'connect':
        void this.connect(socket, outcome);
        break;
      case 'associate':
        void this.associate(socket, outcome);
        break;
      case 'refuse':
        this.counters[REFUSAL_COUNTERS[outcome.reason]]++;
        this.finish(socket, outcome.reply);
    }
  }

  private async connect(socket: Socket, request: Extract<Outcome, { kind: 'connect' }>): Promise<void> {
    this.endHandshake(socket);
    this.dialling.add(socket);
    const abandoned = new AbortController();
    const abandon = (): void => abandoned.abort();
    socket.on('close', abandon);
    try {
      const attach = await this.dial(request.destination, abandoned.signal);
      socket.write(request.success);
      attach(socket);
    } catch (error) {
      this.finish(socket, request.failure(error instanceof DialError ? error.kind : 'general', messageOf(error)));
    } finally {
      socket.off('close', abandon);
      this.dialling.delete(socket);
    }
  }

  private async dial(destination: Destination, signal: AbortSignal): Promise<Attach> {
    if (this.dials >= this.limits.dials) {
      this.counters.proxyOverloaded++;
      throw new DialError('general', 'Too many connections are being opened.');
    }
    this.dials++;
    try {
      const attach = await this.options.dial(destination, signal);
      this.counters.proxyConnections++;
      return attach;
    } catch (error) {
      this.counters.proxyDialFailures++;
      throw error;
    } finally {
      this.dials--;
    }
  }

  private async associate(socket: Socket, request: Extract<Outcome, { kind: 'associate' }>): Promise<void> {
    const [local, client] = [addressOf(socket.localAddress), addressOf(socket.remoteAddress)];
    if (this.associated.size >= this.limits.associations || local === undefined || client === undefined) {
      this.counters.proxyOverloaded++;
      this.finish(socket, request.failure);
      return;
    }
    this.endHandshake(socket);
    const source = { address: client, port: request.clientPort };
    const association = new Association(source, this.options.datagrams!, this.counters);
    this.associated.add(socket);
    // RFC 1928 section 6: it lasts as long as this connection.
    socket.once('end', () => socket.end()).resume();
    socket.once('close', () => {
      this.associated.delete(socket);
      association.close();
    });
    try {
      socket.write(request.success(await association.listen(local)));
      this.counters.proxyAssociations++;
    } catch {
      this.finish(socket, request.failure);
    }
  }

  private script(socket: Socket): string {
    return pacScript({
      proxy: { ...this.endpoint, address: addressOf(socket.localAddress) ?? this.endpoint.address },
      needsPassword: this.options.credentials() !== undefined,
      mayGoDirect: this.options.mayGoDirect?.() ?? true,
    });
  }

  /** Reads on until the client closes: closing over unread bytes would send a reset that can overtake the reply. */
  private finish(socket: Socket, reply: Uint8Array): void {
    if (socket.destroyed) return;
    if (!this.handshakes.has(socket)) this.startHandshake(socket);
    socket.end(reply).resume();
  }

  /** A full table drops its oldest client, so that idle ones cannot keep others out. */
  private startHandshake(socket: Socket): void {
    const drop = (client: Socket): void => {
      this.endHandshake(client);
      client.destroy();
    };
    if (this.handshakes.size >= this.limits.handshakes) {
      this.counters.proxyOverloaded++;
      drop(this.handshakes.keys().next().value!);
    }
    const expire = (): void => {
      this.counters.proxyHandshakeTimeouts++;
      drop(socket);
    };
    const timer = setTimeout(expire, this.limits.handshakeMs);
    const onClose = (): void => this.endHandshake(socket);
    socket.on('close', onClose);
    this.handshakes.set(socket, () => {
      clearTimeout(timer);
      socket.off('close', onClose);
    });
  }

  private endHandshake(socket: Socket): void {
    this.handshakes.get(socket)?.();
    this.handshakes.delete(socket);
  }
}

function isLoopback(address: string | undefined): boolean {
  return address !== undefined && ipaddr.parse(address).range() === 'loopback';
}

function addressOf(socketAddress: string | undefined): string | undefined {
  return canonicalAddress(socketAddress ?? '');
}
