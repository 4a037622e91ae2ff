import { sendEarliest } from './earliest-arrival.ts';
import type { Scheduler, SendQueue } from './scheduler.ts';
import type { SendingSubflow } from './sending-subflow.ts';

/**
 * New data goes where it arrives first, and then every subflow repeats what the others have sent. So each byte arrives
 * by whichever path is quickest at that moment, and a path may fail without a pause.
 */
export const redundantScheduler: Scheduler = {
  schedule(queue, subflows, _all, now) {
    do for (const subflow of subflows) sendCopies(queue, subflow);
    while (sendEarliest(queue, subflows, now));
  },
};

/** A subflow that cannot keep up skips what has been acknowledged meanwhile. */
function sendCopies(queue: SendQueue, subflow: SendingSubflow): void {
  for (;;) {
    const start = Math.max(subflow.inFlight.highestData, queue.acked);
    const length = start < queue.sent ? Math.min(queue.sent - start, subflow.allowance()) : 0;
    if (length === 0) return;
    queue.sendAgain(subflow, start, length);
  }
}
