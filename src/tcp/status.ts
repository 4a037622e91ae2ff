// What a control block shows of its parts. All of it is read-only.
import type { CongestionController } from '../congestion/controller.ts';
import type { Tuple } from './environment.ts';

export interface RttStatus {
  readonly smoothed: number;
  /** Infinity until there is a sample. */
  readonly minimum: number;
  readonly rto: number;
  readonly samples: number;
}

export interface SendStatus {
  /** SND.UNA, SND.NXT, SND.WND and MAX.SND.WND. */
  readonly una: number;
  readonly next: number;
  readonly window: number;
  readonly maxWindow: number;
  /** The FIN's offset; Infinity until it is sent. */
  readonly finAt: number;
  /** The payload of a full segment. */
  readonly segmentSize: number;
  readonly congestion: CongestionController;
  /** How many other senders wait for the same congestion window, and the rate that this one can expect beside them. */
  readonly rivals: number;
  readonly share: number;
  /** Bytes that wait to be retransmitted. */
  readonly lost: number;
  /** When the byte at SND.UNA was first sent, or Infinity. */
  readonly headLaunchedAt: number;
  /** When a lost segment was last retransmitted. */
  readonly repairedAt: number;
  /** Congestion control has refused it, and will wake its owner. */
  readonly awaitsTurn: boolean;
  /**
   * Until data sent now is acknowledged. The smoothed round trip lags when a link turns slow, so what has yet to get
   * through counts too; and it lags when the link recovers, so the latest sample may overrule it.
   */
  expectedRtt(now: number): number;
  /** Where the data that was first sent after `time` starts, or Infinity. */
  launchedAfter(time: number): number;
  /** The first byte from `offset` on that the peer is not known to have, or Infinity. */
  missingFrom(offset: number): number;
}

export interface ReceiveStatus {
  /** RCV.NXT. */
  readonly next: number;
  /** The round trip as a receiver sees it, from timestamps. Zero until measured. */
  readonly rtt: number;
  /** When new data last came. */
  readonly dataAt: number;
}

export interface LivenessStatus {
  readonly stalled: boolean;
  /** When the stall began; Infinity while there is none. */
  readonly stalledAt: number;
  readonly heardAt: number;
  /** How long an answer may take before that counts as a stall. */
  readonly stallTimeout: number;
}

export interface TcpStats {
  bytesIn: number;
  bytesOut: number;
  packetsIn: number;
  packetsOut: number;
  retransmissions: number;
  gaps: number;
}

/** What it takes to answer a repeated FIN in TIME-WAIT. The numbers are as on the wire. */
export interface TimeWaitRecord extends Tuple {
  readonly sendNext: number;
  readonly receiveNext: number;
  /** Undefined without timestamps. */
  readonly tsRecent: number | undefined;
  readonly tsOffset: number;
}
