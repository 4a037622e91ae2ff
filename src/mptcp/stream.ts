// A connection as an application sees it, whether it runs as MPTCP or as plain TCP.
import type { Endpoint } from '../packet/address.ts';
import type { KeyChain } from '../tcp/ao/keys.ts';
import type { Link, Path } from '../tcp/link.ts';
import type { PeerClass } from '../tcp/memory.ts';
import type { ExtensionName, ExtensionTerms } from './extensions/terms.ts';

export type Failure =
  /** A reset answered the SYN. */
  | { readonly kind: 'refused' }
  /** A reset or MP_FASTCLOSE ended the open connection. */
  | { readonly kind: 'reset' }
  | { readonly kind: 'timeout' }
  /** `code` is the Code field of the ICMP message, or the ICMPv6 one when `family` is 6. */
  | { readonly kind: 'unreachable'; readonly family: 4 | 6; readonly code: number }
  /** No port or no room in the connection table. */
  | { readonly kind: 'exhausted' }
  /** The network changed the stream, and no clean way was left. */
  | { readonly kind: 'meddled' }
  /** This end called `abort`. */
  | { readonly kind: 'aborted' };

/** What a network was seen to do to a subflow. */
export type Interference =
  /** The first SYN got its answer only once it went without its data, or without its MPTCP option. */
  | 'synDataDropped'
  | 'optionsDropped'
  /** The SYN+ACK acknowledged the SYN but not its data, which is then sent again as ordinary data. */
  | 'synDataRemoved'
  /** MPTCP options went missing from a join, or after a handshake that had them. */
  | 'optionsStripped'
  /** A DSS checksum failed, at either end. */
  | 'payloadChanged'
  /** Large packets vanish without an ICMP error. */
  | 'mtuBlackHole';

/** Called from `Stack.poll`, never from inside a `Stream` method. All may call any method of any stream. */
export interface StreamHandlers {
  /** The peer answered our SYN, or completed the handshake that we accepted. */
  onOpen?(): void;
  /** There are new bytes, or `ended` has become true. */
  onReadable?(): void;
  /** `writable` has grown after being used up. */
  onWritable?(): void;
  /** Exactly once, and last. With no failure, both sides have finished and every byte has been read. */
  onClose?(failure: Failure | undefined): void;
  /** The peer sent its SYN again while we hold the answer. */
  onSynRepeated?(): void;
  /** At a listener: after `idleMs` of quiet the peer wants to know whether the far end, which we relay to, is there. */
  onKeepAlive?(idleMs: number): void;
  /** `silent` may have changed. */
  onLiveness?(): void;
}

/** Lets a connection's owner watch its paths, whoever holds the `handlers`. Called from `Stack.poll`. */
export interface PathObserver {
  onInterference?(cause: Interference, path: Path): void;
  /** A SYN or data has gone unanswered on this path for a few round trips. */
  onStall?(path: Path): void;
  /** A further subflow was established, or (`joined` false) was refused or timed out. */
  onJoin?(path: Path, joined: boolean): void;
}

export interface SubflowStats {
  readonly link: Link;
  readonly local: Endpoint;
  readonly remote: Endpoint;
  readonly state: 'connecting' | 'active' | 'backup' | 'stalled' | 'closing';
  /** Both ends' addresses are known to be validated. */
  readonly trusted: boolean;
  readonly rttMs: number;
  /** The congestion window, in bytes. */
  readonly window: number;
  readonly segmentSize: number;
  /** Payload only. */
  readonly bytesIn: number;
  readonly bytesOut: number;
  readonly packetsIn: number;
  readonly packetsOut: number;
  readonly retransmissions: number;
  /** Gaps seen in what arrived: the receiver's view of loss. */
  readonly gaps: number;
}

export interface Stream {
  /** The first subflow's. */
  readonly local: Endpoint;
  readonly remote: Endpoint;
  readonly link: Link;
  /** Events that came before the handlers did are not repeated: look at `readable` and `ended` after setting them. */
  handlers: StreamHandlers;
  readonly state: 'connecting' | 'held' | 'open' | 'closed';
  readonly failure: Failure | undefined;
  /** `tcp` also after a fallback. */
  readonly protocol: 'tcp' | 'mptcp-v0' | 'mptcp-v1';
  /** The TCP options of the peer's SYN or SYN+ACK, as they came. */
  readonly peerOptions: Uint8Array;
  /** How many bytes of data the SYN delivered. */
  readonly synDataLength: number;
  /** Once open, set if both ends use TCP-AO. It protects nothing until a secret key is installed. */
  readonly aoKeys?: KeyChain;

  /** Bytes waiting to be read. */
  readonly readable: number;
  /** The peer has finished, and all that it sent has been consumed. */
  readonly ended: boolean;
  /** Views of the waiting bytes, up to `limit` of them in all. They stay valid until consumed. */
  peek(limit?: number): Uint8Array[];
  consume(count: number): void;
  /** Copies and consumes up to `limit` bytes. */
  read(limit?: number): Buffer;

  /** How many bytes `write` would take now. */
  readonly writable: number;
  /** Copies what fits, and returns how much that was. It may be called before the connection opens. */
  write(bytes: Uint8Array): number;
  /** Finishes our direction only. */
  end(): void;
  /**
   * Resets the connection (RST or MP_FASTCLOSE). A held SYN is refused. With `lingerMs`, what has been written first
   * gets that long to arrive.
   */
  abort(lingerMs?: number): void;
  /** Sends everything on every subflow, whatever the `redundant` option says. */
  redundant: boolean;

  /**
   * Answers a held SYN. What has been written follows right behind the SYN+ACK, up to `earlyBytes` (1,024 unless
   * given) until the handshake proves the peer's address.
   */
  accept(earlyBytes?: number): void;
  /** Changes the option `peerClass`, once it is known who the peer is. */
  setPeerClass(peerClass: PeerClass): void;
  /** Forgets the connection without a word to the peer. */
  discard(): void;
  /** Sends the SYN again, for a connection dialled with `manualSynRetransmit`. */
  repeatSyn(): void;

  /** Probes the peer. If that is a Plait relay, it probes its far end in turn. */
  keepAlive(): void;
  /** No subflow gets an answer, or the peer is a relay and reports that its far end gives none. */
  readonly silent: boolean;
  /** For a relay: says what the peer's keep-alives are to find. */
  setFarEndSilent(silent: boolean): void;

  /**
   * Starts the extensions that the two ends have agreed on, once: at a listener before `accept`, and at the dialling
   * end within `onReadable` of the answer. `extensions` then names those that could start.
   */
  extend(terms: ExtensionTerms): void;
  readonly extensions: readonly ExtensionName[];

  subflows(): SubflowStats[];
}
