// What loss recovery tells congestion control, and what it asks back. Bytes, milliseconds, and bytes per millisecond.

/** What one acknowledgment showed. The object is reused: keep its values, not it. */
export interface AckSample {
  now: number;
  /** Newly delivered, whether acknowledged cumulatively or selectively. */
  ackedBytes: number;
  /** Newly taken as lost since the last sample. */
  lostBytes: number;
  /** After this acknowledgment. */
  inFlight: number;
  /** Zero when this acknowledgment gave no sample. */
  rtt: number;
  /** The part of `rtt` that the acknowledgment spent queueing on its way back, as far as is known. */
  returnDelay: number;
  smoothedRtt: number;
  /** Zero when this acknowledgment gave no sample. */
  deliveryRate: number;
  /** The rate was held down by the application, the peer's window or the scheduler, not by the path. */
  appLimited: boolean;
  /** The running total of delivered bytes, now and when the acknowledged data was sent. They mark round trips. */
  delivered: number;
  priorDelivered: number;
  inRecovery: boolean;
  /** A call shares the path, so a short queue matters more than a full link. */
  besideCall?: boolean;
}

/** The congestion control of one subflow, or of all that share it. The sender obeys both `window` and `pacingRate`. */
export interface CongestionController {
  readonly window: number;
  readonly pacingRate: number;
  /** The rate that the subflow is expected to sustain: the scheduler plans with it, later connections start from it. */
  readonly bandwidth: number;
  segmentSize: number;
  /** `inFlight` is from before this send; zero means the subflow was idle. `starved`: idle by the scheduler's choice. */
  onSend(now: number, bytes: number, inFlight: number, starved: boolean): void;
  onAck(sample: AckSample): void;
  /** At most once a round trip. */
  onCongestion(now: number, signal: 'loss' | 'ecn', inFlight: number): void;
  onRecovered(now: number): void;
  onTimeout(now: number, inFlight: number): void;
  /** The last loss or timeout was spurious. */
  onUndo(): void;
  /** Its last subflow is gone, and it no longer counts in any coupling. A shared controller may be used again. */
  close(): void;
}

/** What earlier connections learned of the path (RFC 9040), already cut to this subflow's share. */
export interface WarmStart {
  readonly bandwidth: number;
  readonly minRtt: number;
}

export interface SubflowStart {
  readonly now: number;
  readonly segmentSize: number;
  /** From the handshake, or a guess. */
  readonly rtt: number;
  readonly warm: WarmStart | undefined;
}

/** The controllers of one connection, which an algorithm may couple. */
export interface CongestionGroup {
  add(start: SubflowStart): CongestionController;
  /**
   * Present if one controller serves all connections over a link to a host. Each subflow then reports its controller
   * here, whichever connection's group made it.
   */
  share?(controller: CongestionController): void;
  /** The receiver, which sees one-way delays, has said whether two subflows share a bottleneck. That outranks our own guess. */
  report?(a: CongestionController, b: CongestionController, shared: boolean): void;
}

/** `random` gives numbers in [0, 1). */
export type CongestionAlgorithm = (random: () => number) => CongestionGroup;
