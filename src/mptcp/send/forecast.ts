// What the scheduler expects of a subflow. Times are in milliseconds from now.
import type { SendingSubflow } from './sending-subflow.ts';

type Subflow = Pick<SendingSubflow, 'rtt' | 'sending'>;

/** Bytes a millisecond. */
export function rateOf({ sending }: Subflow): number {
  return sending.share || 1;
}

export function baseRttOf({ rtt }: Subflow): number {
  return Math.min(rtt.minimum, rtt.smoothed);
}

/** Until data sent now is acknowledged. */
export function roundTripOf({ sending }: Subflow, now: number): number {
  return sending.expectedRtt(now);
}

/** Until a segment sent now arrives. Any queue is taken to be on the way out. */
export function arrivalOf(subflow: Subflow, now: number): number {
  return roundTripOf(subflow, now) - baseRttOf(subflow) / 2;
}
