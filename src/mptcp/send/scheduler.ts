import type { SendingSubflow } from './sending-subflow.ts';

/** The stream to the peer, as a scheduler draws on it. */
export interface SendQueue {
  /** How far the stream is acknowledged, and sent at least once. */
  readonly acked: number;
  readonly sent: number;
  /** What remains to be sent. Infinity while the application has more than the buffer holds. */
  readonly backlog: number;
  /** How much of the stream may be unacknowledged. */
  readonly window: number;
  /** Sends one burst: of what waits to be reinjected, or else of new data. Returns false if nothing could go. */
  sendNext(subflow: SendingSubflow): boolean;
  /** Sends a copy of the bytes, as far as they lie between `acked` and `sent`. Keep within the subflow's `allowance`. */
  sendAgain(subflow: SendingSubflow, start: number, length: number): void;
  /** Queues all that the subflow has in flight, to go again ahead of new data. */
  reinjectFrom(subflow: SendingSubflow): void;
}

/** Decides what each subflow carries. Which subflows exist is the path manager's business. */
export interface Scheduler {
  /**
   * Sends all that should go now. It is called only while there are two or more subflows to choose from, and again
   * after each acknowledgment, write and pacing delay. So it may wait for a busy subflow, but never for an idle one.
   */
  schedule(queue: SendQueue, subflows: readonly SendingSubflow[], now: number): void;
}
