// What the scheduler expects of a subflow. Times are in milliseconds from now.
import type { SendingSubflow } from './sending-subflow.ts';

type Subflow = Pick<SendingSubflow, 'rtt' | 'sending'>;

/** Bytes a millisecond. */
export function rateOf({ sending }: Subflow): number {
  return sending.congestion.bandwidth || 1;
}

export function baseRttOf({ rtt }: Subflow): number {
  return Math.min(rtt.minimum, rtt.smoothed);
}

/**
 * Until data sent now is acknowledged. The smoothed round trip lags when a link turns slow, so what has yet to get
 * through counts too; and it lags when the link recovers, so the latest sample may overrule it.
 */
export function roundTripOf(subflow: Subflow, now: number): number {
  const { rtt, sending } = subflow;
  const measured = Math.min(rtt.smoothed, sending.latestRtt);
  return Math.max(measured, sending.undelivered / rateOf(subflow), now - sending.oldestSentAt);
}

/** Until a segment sent now arrives. Any queue is taken to be on the way out. */
export function arrivalOf(subflow: Subflow, now: number): number {
  return roundTripOf(subflow, now) - baseRttOf(subflow) / 2;
}
