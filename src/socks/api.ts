// The proxy as the agent sees it. `startProxy(options): Promise<Proxy>` in server.ts makes one.
import type { Duplex } from 'node:stream';
import type { Endpoint } from '../packet/address.ts';

export interface Destination {
  /** A canonical address, or a name in lower case without a final dot. */
  readonly host: string;
  readonly port: number;
}

export type DialFailure =
  'blocked' | 'networkUnreachable' | 'hostUnreachable' | 'nameNotFound' | 'refused' | 'timeout' | 'general';

/** Chooses the client's reply code. Any other error counts as `general`. */
export class DialError extends Error {
  constructor(
    readonly kind: DialFailure,
    message: string = kind,
  ) {
    super(message);
  }
}

/** A client's TCP socket, or for `http://` requests a pipe that behaves as one. */
export interface ClientSocket extends Duplex {
  resetAndDestroy(): unknown;
}

/**
 * Takes the client's socket over, once the proxy has written its reply. It is always called, even if the socket has
 * been destroyed meanwhile. The socket is paused and allows half-close; bytes that came early are waiting in it, and
 * `readableEnded` may already be true.
 */
export type Attach = (client: ClientSocket) => void;

/** Resolves only once the server has accepted. `signal` aborts if the client goes away first. */
export type Dial = (destination: Destination, signal: AbortSignal) => Promise<Attach>;

/** How UDP ASSOCIATE's datagrams leave. */
export interface DatagramRoute {
  /** The address to send to for a name, or undefined to drop the datagram. Asked again every few seconds. */
  resolve(destination: Destination): Promise<string | undefined>;
  /** The way out for one association. A payload is valid only during the call. The proxy closes it. */
  open(deliver: (peer: Endpoint, payload: Uint8Array) => void): DatagramOutlet;
}

export interface DatagramOutlet {
  /** `nameOf` gives the name that the client asked for. */
  send(peer: Endpoint, payload: Uint8Array, nameOf?: () => string): void;
  close(): void;
}

export interface Credentials {
  readonly username: string;
  readonly password: string;
}

export interface ProxyOptions {
  /** Port 0 picks a free one. Any address but loopback needs `credentials`. */
  readonly listen: Endpoint;
  /** Asked for each client, so that a new password needs no restart. */
  readonly credentials: () => Credentials | undefined;
  readonly dial: Dial;
  /** Without it, UDP ASSOCIATE is refused. */
  readonly datagrams?: DatagramRoute;
  /** Whether the PAC file lets browsers go direct when the proxy does not answer. Default: yes. */
  readonly mayGoDirect?: () => boolean;
}

export interface Proxy {
  /** As bound. */
  readonly endpoint: Endpoint;
  /** The PAC file, served on the same port. */
  readonly pacUrl: string;
  readonly counters: Readonly<Record<string, number>>;
  /** Stops listening and drops unfinished handshakes. Sockets that were handed over go on. */
  close(): void;
}
