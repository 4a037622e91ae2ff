// The redundant scheduler. New data goes as usual; then every subflow repeats what the others have sent, so each byte
// arrives by whichever path is quickest at that moment, and a path may fail without a pause.
import type { DataSender } from './data-sender.ts';
import type { Subflow } from '../subflow.ts';

/** A subflow that cannot keep up skips what has been acknowledged meanwhile. */
export function sendCopies(sender: DataSender, subflows: readonly Subflow[]): void {
  for (const subflow of subflows) {
    for (;;) {
      const start = Math.max(subflow.copiedUpTo, sender.acked);
      const length = start < sender.sent ? Math.min(sender.sent - start, subflow.allowance()) : 0;
      if (length === 0) break;
      sender.sendAgain(subflow, start, length);
    }
  }
}
