/** A burst holds about this much time's worth of data. */
const BURST_MS = 1;
/** Time in which nothing was there to send may be made up only this far. */
const IDLE_CREDIT_MS = 3;
/** Time lost to a late timer is made up this far. Windows fires timers at multiples of 15.6 ms. */
const LATE_CREDIT_MS = 20;
/**
 * No more than this is made up at once. A busy process is always late, and if it sent all that it could in each turn
 * of its loop, the backlog would stand in its device's queue, ahead of every small packet, rather than in its buffers.
 */
const MAX_CREDIT_BYTES = 262_144;
/** Leaves room for the headers within an IP packet's 65,535 bytes. */
const MAX_BURST = 65_400;

/** Spreads bursts over time. */
export class Pacer {
  /** The next burst may leave at this time. */
  readyAt = -Infinity;
  private creditMs = IDLE_CREDIT_MS;

  /** Whole segments, and at least two, so that each burst draws an acknowledgment at once. */
  burstSize(rate: number, segmentSize: number): number {
    return Math.max(2, Math.floor(Math.min(rate * BURST_MS, MAX_BURST) / segmentSize)) * segmentSize;
  }

  /** Data waits for the pacer alone. */
  onWait(): void {
    this.creditMs = LATE_CREDIT_MS;
  }

  onIdle(): void {
    this.creditMs = IDLE_CREDIT_MS;
  }

  /** What is sent out of turn delays the rest, but by no more than `maxDebtMs`. */
  onSend(now: number, bytes: number, rate: number, maxDebtMs: number): void {
    const creditMs = Math.min(this.creditMs, MAX_CREDIT_BYTES / rate);
    this.readyAt = Math.min(Math.max(this.readyAt, now - creditMs), now + maxDebtMs) + bytes / rate;
  }
}
