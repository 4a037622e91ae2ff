import type { SendingSubflow } from './sending-subflow.ts';

/** The stream to the peer, as a scheduler draws on it. */
export interface SendQueue {
  /** How far the stream is acknowledged, and sent at least once. */
  readonly acked: number;
  readonly sent: number;
  /** What remains to be sent. Infinity while the application has more than the buffer holds. */
  readonly backlog: number;
  /** More waits to be sent than is under way. */
  readonly backlogged: boolean;
  /** The peer has no room for what waits. */
  readonly windowShut: boolean;
  /** How much of the stream may be unacknowledged. */
  readonly window: number;
  /** Sends one burst: of what waits to be reinjected, or else of new data. Returns false if nothing could go. */
  sendNext(subflow: SendingSubflow): boolean;
  /** Sends a copy of the bytes, as far as they lie between `acked` and `sent`. Keep within the subflow's `allowance`. */
  sendAgain(subflow: SendingSubflow, start: number, length: number): void;
}

/** Decides what each subflow carries. Which subflows exist is the path manager's business. */
export interface Scheduler {
  /**
   * Sends all that should go now, on the `usable` ones among `all`. It is called only while there is a choice, or another
   * subflow has data under way, and again after each acknowledgment, write and turn. So it may wait for a busy subflow,
   * but never for an idle one.
   */
  schedule(queue: SendQueue, usable: readonly SendingSubflow[], all: readonly SendingSubflow[], now: number): void;
}
