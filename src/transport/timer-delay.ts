/** A delay that `setTimeout` takes as it is. Node prints a warning for one that is negative or too large. */
export function timerDelay(delayMs: number): number {
  return Math.min(Math.max(0, Math.ceil(delayMs)), 2 ** 31 - 1);
}
