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
  smoothedRtt: number;
  /** Zero when this acknowledgment gave no sample. */
  deliveryRate: number;
  /** The rate was held down by the application, the peer's window or the scheduler, not by the path. */
  appLimited: boolean;
  /** The running total of delivered bytes, now and when the acknowledged data was sent. They mark round trips. */
  delivered: number;
  priorDelivered: number;
  inRecovery: boolean;
}

/** One subflow's congestion control. The sender obeys both `window` and `pacingRate`. */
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
  /** The subflow is gone, and no longer counts in any coupling. */
  close(): void;
}

/** What earlier connections learned of the path (RFC 9040), already cut to this subflow's share. */
export interface WarmStart {
  readonly bandwidth: number;
  readonly minRtt: number;
}

/** What the controllers of all connections over one link to one peer tell each other (RFC 9040 section 7). */
export class Ensemble {
  /** The least delay, as a busy connection last knew it. */
  minRtt = Infinity;
  minRttAt = -Infinity;
  /** When one of them last asked all to drain the queue, so that the least delay shows. */
  drainAt = -Infinity;
  /** Until then they compete with a rival for the queue. */
  contestEndsAt = -Infinity;
  /** The running total of the bytes that they have delivered. */
  delivered = 0;
}

export interface SubflowStart {
  readonly now: number;
  readonly segmentSize: number;
  /** From the handshake, or a guess. */
  readonly rtt: number;
  readonly warm: WarmStart | undefined;
  readonly ensemble: Ensemble;
}

/** The controllers of one connection, which an algorithm may couple. */
export interface CongestionGroup {
  add(start: SubflowStart): CongestionController;
  /** The receiver, which sees one-way delays, has said whether two subflows share a bottleneck. That outranks our own guess. */
  report?(a: CongestionController, b: CongestionController, shared: boolean): void;
}

/** `random` gives numbers in [0, 1). */
export type CongestionAlgorithm = (random: () => number) => CongestionGroup;
