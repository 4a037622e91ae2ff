// What a TCP connection needs from the stack below it, and from its owner above it.
import type { CongestionController, SubflowStart } from '../congestion/controller.ts';
import type { Endpoint, Family } from '../packet/address.ts';
import type { SegmentWriter } from '../packet/segment-writer.ts';
import type { Segment } from '../packet/segment.ts';
import type { TcpCounters } from './counters.ts';
import type { Link } from './link.ts';
import type { PagedBuffer, PagePool } from './paged-buffer.ts';
import type { Peer } from './peer.ts';
import type { Range } from './range-set.ts';
import type { Tcb } from './tcb.ts';

export interface Timer {
  /** Infinity while it is not armed. */
  readonly due: number;
  /** Moving a timer later, or to Infinity, costs next to nothing, so it may be done for every packet. */
  arm(at: number): void;
  /** Disarms it for good. */
  dispose(): void;
}

/** An object rather than a closure, which would double the size of every timer. */
export interface TimerOwner {
  onTimer(): void;
}

export interface Tuple {
  readonly link: Link;
  readonly local: Endpoint;
  readonly remote: Endpoint;
}

export interface TcpEnvironment {
  readonly now: number;
  readonly counters: TcpCounters;
  readonly writer: SegmentWriter;
  readonly pool: PagePool;
  timer(owner: TimerOwner): Timer;
  peer(link: Link, address: string): Peer;
  initialSequence(tuple: Tuple): number;
  timestampOffset(tuple: Tuple): number;
  /** From now on the tuple's segments go to this connection. */
  attach(tcb: Tcb): void;
  /** In state `time-wait`, the stack keeps the little that is needed to wait it out. */
  detach(tcb: Tcb): void;
}

export interface TcpSettings {
  readonly ecn?: boolean;
  readonly keepAliveMs?: number;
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

/** A TCP connection stores no bytes but those that came out of order: its owner has them, by their offsets. */
export interface TcbOwner {
  /** Adds options to a SYN or SYN+ACK. */
  writeSynOptions(writer: SegmentWriter): void;
  /** The data for our SYN, asked before each attempt to send it; the first is attempt 0. */
  synData(attempt: number): Uint8Array;
  /** The segment that completes the handshake. The owner may abort. */
  onEstablished(segment: Segment): void;
  /** The peer sent a SYN, a SYN+ACK or data that we had received already. */
  onRepeat(segment: Segment): void;
  /** An acceptable segment that starts at `offset`, before its acknowledgment and data are used. False drops it. */
  inspect(segment: Segment, offset: number): boolean;
  /** A reset within the window; `exact` if it will close the connection. */
  inspectReset(segment: Segment, exact: boolean): void;
  /** `Sender.una` has moved. */
  onAcknowledged(segment: Segment): void;
  /** The next bytes in order. */
  onData(offset: number, bytes: Uint8Array, start: number, end: number): void;
  /** Bytes `from` to `to` have come out of order, and lie within `block`. They will also go to `onData` in their turn. */
  onEarlyData(bytes: PagedBuffer, block: Readonly<Range>, from: number, to: number): void;
  onFin(): void;
  /** `Liveness.stalled` has changed. */
  onLivenessChange(): void;
  onBlackHole(): void;
  onClosed(failure: TcpFailure | undefined): void;
  /** There may be something to send: the owner should call `Tcb.flush` before the stack rests. */
  wake(): void;

  /** The window to advertise now, and how far beyond RCV.NXT data is taken. */
  advertiseWindow(): number;
  acceptableWindow(): number;
  /** The option space that the owner takes in every data segment. */
  readonly dataOptionBytes: number;
  /** Where a segment that starts at `offset` must end at the latest. */
  boundaryAfter(offset: number): number;
  writeAckOptions(writer: SegmentWriter): void;
  /** Writes the owner's options, ends the options, and writes the payload. */
  writeData(writer: SegmentWriter, start: number, end: number): void;
  createCongestion(start: SubflowStart): CongestionController;
}
