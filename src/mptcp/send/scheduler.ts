import { arrivalOf, rateOf, roundTripOf } from './forecast.ts';
import type { Subflow } from '../subflow.ts';

/** Chooses the subflow for the next burst. Which subflows exist is the path manager's business. */
export interface Scheduler {
  /**
   * One of `subflows` that can send now, or undefined to wait. `backlog` is what remains to be sent, as far as is
   * known, and `window` is how much of the stream may be unacknowledged. Asking a subflow for its `allowance` also
   * arranges a wake-up when only its pacer holds it back.
   */
  pick(subflows: readonly Subflow[], backlog: number, window: number, now: number): Subflow | undefined;
}

/** The subflows that may carry data now: the working ones of the best rank. */
export function eligible(subflows: readonly Subflow[]): readonly Subflow[] {
  let best = Infinity;
  let count = 0;
  for (const { rank } of subflows) {
    if (rank < best) count = 0;
    best = Math.min(best, rank);
    if (rank === best) count++;
  }
  if (best === Infinity) return [];
  return count === subflows.length ? subflows : subflows.filter(({ rank }) => rank === best);
}

/** Forecasts are rough, so a slower path must promise this much more than an even trade. */
const MARGIN = 1.2;

/** Sends each burst where it arrives first, unless faster paths that are busy now would still do better with it. */
export const earliestArrival: Scheduler = {
  pick(subflows, backlog, window, now) {
    if (subflows.length === 1) return subflows[0]!.allowance() > 0 ? subflows[0] : undefined;
    let best: Subflow | undefined;
    let bestArrival = Infinity;
    for (const subflow of subflows) {
      const burst = Math.min(backlog, subflow.allowance());
      if (burst === 0) continue;
      const arrival = arrivalOf(subflow, now) + burst / rateOf(subflow);
      if (arrival >= bestArrival) continue;
      best = subflow;
      bestArrival = arrival;
    }
    if (!best) return undefined;

    let ready: Subflow | undefined;
    let fasterRate = 0;
    let deliveredSooner = 0;
    for (const subflow of subflows) {
      if (subflow === best) continue;
      const lead = bestArrival - arrivalOf(subflow, now);
      if (lead <= 0) continue;
      if (subflow.allowance() > 0) ready ??= subflow;
      fasterRate += rateOf(subflow);
      deliveredSooner += rateOf(subflow) * lead;
    }
    const inTail = deliveredSooner * MARGIN >= backlog;
    const wouldBlock = fasterRate * roundTripOf(best, now) * MARGIN > window;
    // Only a path that is busy may be waited for: an idle one would never say that its turn has come.
    return inTail || wouldBlock ? ready : best;
  },
};
