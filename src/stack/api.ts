// The stack as its users see it. It does no I/O: it is handed packets, time and randomness.
import type { ConnectionOptions, ConnectOptions } from '../mptcp/options.ts';
import type { Stream } from '../mptcp/stream.ts';
import type { Endpoint } from '../packet/address.ts';
import type { Link } from '../tcp/link.ts';

export interface StackOptions {
  /** Monotonic milliseconds, with a fraction. */
  readonly now: () => number;
  /** Fills the array with unpredictable bytes. */
  readonly fillRandom: (bytes: Uint8Array) => void;
  /** Default 100,000. */
  readonly maxConnections?: number;
  /** Bytes that all connections' buffers may grow to together. Default 256 MiB. */
  readonly memoryBudget?: number;
}

/** A SYN that no connection owns yet. `data` is valid only during the call. */
export interface IncomingSyn {
  readonly link: Link;
  readonly local: Endpoint;
  readonly remote: Endpoint;
  readonly data: Uint8Array;
  /** The listener has `backlog` handshakes unfinished. */
  readonly flooded: boolean;
}

/**
 * - `accept`: answers at once, with a SYN cookie if flooded; `onConnection` follows the handshake. Data in the SYN
 *   is taken only with a valid Fast Open cookie.
 * - `hold`: `onConnection` gets the stream now, in state `held`, with the SYN's data readable. Nothing is sent
 *   until `Stream.accept` or `Stream.abort`. A flood does not change this: the screen has vouched for the SYN.
 * - `authorized`: as `hold`, for a SYN that has shown its right to be served. The listener's `peerClass` is not applied.
 * - `stateless`: as `accept`, always with a SYN cookie.
 */
export type SynVerdict = 'accept' | 'hold' | 'authorized' | 'stateless' | 'reset' | 'ignore';

export interface ListenOptions extends ConnectionOptions {
  /** Each of these three, when left out, matches any. */
  readonly link?: Link;
  readonly address?: string;
  readonly port?: number;
  /** Default 1,024. */
  readonly backlog?: number;
  /** Issues and accepts Fast Open cookies. */
  readonly fastOpen?: boolean;
  /** Default: accept. Must not call into the stack. */
  screen?(syn: IncomingSyn): SynVerdict;
  /** Whether a subflow with a valid token may join from here. Default: yes. */
  screenJoin?(remote: Endpoint, stream: Stream): boolean;
  /** Called from `Stack.poll`. Bytes may already be readable. */
  onConnection(stream: Stream): void;
}

export interface Listener {
  /** Open connections go on, and can still be joined. */
  close(): void;
}

export interface Stack {
  now(): number;
  /**
   * Takes one IP packet, which may be a coalesced burst, and keeps no reference to it. Call `poll` after each batch.
   * `checksumValid` says that the TCP checksum needs no check, as when the device has done it or left it partial.
   */
  handlePacket(link: Link, packet: Uint8Array, checksumValid?: boolean): void;
  /**
   * Runs due timers, calls handlers and sends what is ready. Returns when it is next due, or Infinity. If there is a
   * great deal to do, it leaves some, and calls `onWake`.
   */
  poll(): number;
  /** Called when the stack has work that the last `poll` did not know of. The driver should poll soon. */
  onWake: () => void;

  /** Never throws for want of resources: the stream then closes with a failure. */
  connect(options: ConnectOptions): Stream;
  listen(options: ListenOptions): Listener;
  /** Makes every connection read its `paths` and `announce` again, and retry the joins that had failed. */
  pathsChanged(): void;
  /** A call shares the way to this address, so for the next second connections to it keep their queue short. */
  noteCall(address: string): void;
  /** Drops what was learned of the peers behind a link (RFC 9040), for when its network changes. */
  forgetLink(link: Link): void;
  /** Runs `action` inside `poll`, on the stack's clock. The result cancels it. */
  schedule(delayMs: number, action: () => void): () => void;
  /** Resets every connection. */
  close(): void;

  readonly counters: Readonly<Record<string, number>>;
  /** What the stack holds now. All fall to zero once every connection has ended and TIME-WAIT has passed. */
  usage(): { connections: number; subflows: number; timers: number; bufferBytes: number };
}
