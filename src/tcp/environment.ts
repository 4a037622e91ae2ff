// What a TCP connection needs from the stack below it.
import type { Endpoint, Family } from '../packet/address.ts';
import type { SegmentWriter } from '../packet/segment-writer.ts';
import type { TcpCounters } from './counters.ts';
import type { Link } from './link.ts';
import type { Peer } from './peer.ts';
import type { Clock } from './timer.ts';

export interface Tuple {
  readonly link: Link;
  readonly local: Endpoint;
  readonly remote: Endpoint;
}

export interface TcpEnvironment extends Clock {
  readonly counters: TcpCounters;
  readonly writer: SegmentWriter;
  peer(link: Link, address: string): Peer;
  initialSequence(tuple: Tuple): number;
  timestampOffset(tuple: Tuple): number;
}

export interface TcpSettings {
  readonly ecn?: boolean;
  readonly keepAliveMs?: number;
  /** The owner decides whether the peer's keep-alives are answered. */
  readonly transparent?: boolean;
  readonly hopLimit?: number;
  readonly dscp?: number;
  readonly manualSynRetransmit?: boolean;
  /** R2 of RFC 9293 section 3.8.3, for the handshake and for data. */
  readonly connectTimeoutMs: number;
  readonly userTimeoutMs: number;
}

export type TcpFailure =
  | { readonly kind: 'refused' | 'reset' | 'timeout' | 'aborted' }
  | { readonly kind: 'unreachable'; readonly family: Family; readonly code: number };
