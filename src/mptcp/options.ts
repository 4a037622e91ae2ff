// What the owner of a connection can choose.
import type { CongestionAlgorithm } from '../congestion/controller.ts';
import type { Endpoint } from '../packet/address.ts';
import type { TcpSettings } from '../tcp/environment.ts';
import type { Path } from '../tcp/link.ts';
import type { PeerClass } from '../tcp/memory.ts';
import type { ExtensionTerms } from './extensions/terms.ts';
import type { PathManager } from './paths/path-manager.ts';
import type { Scheduler } from './send/scheduler.ts';
import type { PathObserver } from './stream.ts';

const ORPHAN_TIMEOUT_MS = 300_000;
const CONNECT_TIMEOUT_MS = 180_000;

export interface ConnectionOptions {
  /** The MPTCP version to offer, or the highest to accept; false for plain TCP. Default 1. */
  readonly multipath?: 0 | 1 | false;
  /**
   * DSS checksums. On a failure, `strict` (the default) drops the subflow and never delivers the changed bytes;
   * `fallback` lets a lone subflow go on as plain TCP (RFC 8684 section 3.7); `off` uses them only if the peer asks.
   */
  readonly checksums?: 'strict' | 'fallback' | 'off';
  readonly congestion?: CongestionAlgorithm;
  /** Makes the connection's scheduler. Default: each burst goes where it arrives first. */
  readonly scheduler?: () => Scheduler;
  /** Whether to use the redundant scheduler instead. Asked often, so it may change. */
  readonly redundant?: () => boolean;
  /** Addresses to announce with ADD_ADDR; port 0 means the subflow's own. Read again after `Stack.pathsChanged`. */
  readonly announce?: () => readonly Endpoint[];
  /** Sets the C flag: the peer must join at an announced address, not at the first one. */
  readonly denyJoinToFirst?: boolean;
  /** How long a connection lives with no working subflow. Default 5 minutes. */
  readonly orphanTimeoutMs?: number;
  /** The same for an accepted one whose peer seems to have been killed. By default that is not looked for. */
  readonly peerCrashTimeoutMs?: number;
  /** Idle time before keep-alive probes. Default none (RFC 9293 MUST-25). */
  readonly keepAliveMs?: number;
  /** This end poses as the server, so it leaves keep-alives unanswered while `Stream.setFarEndSilent` says so. */
  readonly transparent?: boolean;
  /** Holds small writes back while data is unacknowledged. Default false: a relay's writer has chosen already. */
  readonly nagle?: boolean;
  /** Asks for, or accepts, explicit congestion notification. Default: accept but do not ask. */
  readonly ecn?: boolean;
  /** Sends 32-bit data sequence numbers, which is safe only below about 100 Mbit/s. Default false. */
  readonly shortSequenceNumbers?: boolean;
  /** The IP header's TTL or hop limit (default 64), and its Diffserv code point (default 0). */
  readonly hopLimit?: number;
  readonly dscp?: number;
  /** Offers, or accepts, TCP-AO with the default key. Asked for each connection. It does not go with Fast Open. */
  readonly tcpAo?: () => boolean;
  /**
   * Default `authorized`. An `unauthorized` peer gets a window of 4 KiB and two subflows. It, or a `caller`, is reset
   * if its class together holds too much memory.
   */
  readonly peerClass?: PeerClass;
  readonly observer?: PathObserver;
}

export interface ConnectOptions extends ConnectionOptions {
  /** Where the first subflow leaves. */
  readonly path: Path;
  readonly remote: Endpoint;
  /** The extensions that this SYN's data asks for. With `authentication` the SYN has the G flag. */
  readonly extensions?: ExtensionTerms;
  /** After a peer has declined version 1, offers it version 0 next time, and remembers what it takes. */
  readonly tryVersion0?: boolean;
  /** Default: an unpredictable one of the path's ports. */
  readonly localPort?: number;
  /**
   * Every path that the connection may use, best first; read again after `Stack.pathsChanged`. The connection keeps
   * one subflow on each link name, and drops those whose path has left the list without sending on it again.
   * Default: `path` alone.
   */
  readonly paths?: () => readonly Path[];
  /** Other addresses of the same peer, for paths that cannot reach `remote`. ADD_ADDR adds to them. */
  readonly alternatives?: readonly Endpoint[];
  /** Whether to join at an endpoint that the peer has announced. Default: yes. */
  readonly mayJoinAt?: (announced: Endpoint) => boolean;
  /** A subflow from every path to every address of the peer, not one for each link. */
  readonly mesh?: boolean;
  /** Makes the connection's path manager, which chooses among `paths`. Default: one subflow a link, or a `mesh`. */
  readonly pathManager?: () => PathManager;
  /** The stream's first bytes, sent in the SYN as far as they fit, with no Fast Open option unless `fastOpen` is set. */
  readonly synData?: Uint8Array;
  /** RFC 7413: true uses the stack's own cookie cache; bytes are sent as the cookie, and empty ones ask for one. */
  readonly fastOpen?: boolean | Uint8Array;
  /** Never repeats the SYN without its data or its MPTCP option: the caller races such variants itself. */
  readonly keepSyn?: boolean;
  /**
   * When options go missing on the first subflow, joins to learn whether the peer has fallen back, and does as it did.
   * That saves connections on which the two ends would choose differently. Only Plait's stack gives the answer.
   * Asked when it matters, so it may change.
   */
  readonly confirmFallback?: () => boolean;
  /** The SYN is repeated only by `Stream.repeatSyn` (RFC 8803 section 9.3). */
  readonly manualSynRetransmit?: boolean;
  /** Default 3 minutes (RFC 9293 MUST-23). */
  readonly connectTimeoutMs?: number;
}

export function tcpSettingsOf(options: ConnectionOptions & Partial<ConnectOptions>): TcpSettings {
  const { ecn, keepAliveMs, transparent, hopLimit, dscp, manualSynRetransmit } = options;
  const { connectTimeoutMs = CONNECT_TIMEOUT_MS, orphanTimeoutMs: userTimeoutMs = ORPHAN_TIMEOUT_MS } = options;
  return { ecn, keepAliveMs, transparent, hopLimit, dscp, manualSynRetransmit, connectTimeoutMs, userTimeoutMs };
}
