import type { MptcpCounters } from '../counters.ts';
import { arrivalOf, rateOf, roundTripOf } from './forecast.ts';
import { Reinjector } from './reinjection.ts';
import type { Scheduler, SendQueue } from './scheduler.ts';
import type { SendingSubflow } from './sending-subflow.ts';

/** Forecasts are rough, so a slower path must promise this much more than an even trade. */
const MARGIN = 1.2;

/** The default scheduler: sends each burst where it arrives first, and sends again what then turns out late. */
export class EarliestArrivalScheduler implements Scheduler {
  /** Made when there are first two subflows to choose from, and data under way. */
  private reinjector: Reinjector | undefined;

  constructor(private readonly counters: MptcpCounters) {}

  schedule(queue: SendQueue, usable: readonly SendingSubflow[], all: readonly SendingSubflow[], now: number): void {
    const reinjector = (this.reinjector ??= new Reinjector(queue, this.counters));
    const timely = reinjector.timely(usable, now);
    reinjector.copyOverdue(all, timely, now);
    while (sendEarliest(queue, timely, now));
    reinjector.useSpareCapacity(timely, now);
    if (usable.length > 1) reinjector.measureIdle(usable, now);
  }
}

/** Sends one burst, and returns whether it could. */
export function sendEarliest(queue: SendQueue, subflows: readonly SendingSubflow[], now: number): boolean {
  const { backlog } = queue;
  if (backlog === 0 || queue.windowShut) return false;
  const subflow = pickEarliest(subflows, backlog, queue.window, now) ?? lastResort(subflows);
  return subflow !== undefined && queue.sendNext(subflow);
}

/** The subflow on which a burst arrives first, or undefined if faster ones that are busy now would still do better. */
export function pickEarliest(
  subflows: readonly SendingSubflow[],
  backlog: number,
  window: number,
  now: number,
): SendingSubflow | undefined {
  if (subflows.length === 1) return subflows[0]!.allowance() > 0 ? subflows[0] : undefined;
  let best: SendingSubflow | undefined;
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

  let ready: SendingSubflow | undefined;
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
}

/** Whatever the forecasts say, data must not wait when no acknowledgment or pacer is going to ask again. */
function lastResort(subflows: readonly SendingSubflow[]): SendingSubflow | undefined {
  for (const { sending } of subflows) if (sending.una < sending.next || sending.awaitsTurn) return undefined;
  return subflows.find((subflow) => subflow.allowance() > 0);
}
