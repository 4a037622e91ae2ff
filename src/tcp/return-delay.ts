/** The peer's timestamps count whole milliseconds. */
const TICK_MS = 1;
/** The least delay creeps up by this part of the time that passes, which covers the drift between two clocks. */
const DRIFT = 0.0002;

/**
 * How long acknowledgments queue on their way back, from the peer's timestamps. That part of a round trip says nothing
 * of the queue that our data meets.
 */
export class ReturnDelay {
  /** Our time, less the peer's, for the quickest acknowledgment. NaN once the peer's clock has proved to be of no use. */
  private least = Infinity;
  private leastAt = 0;

  sample(now: number, tsValue: number, rtt: number): number {
    if (Number.isNaN(this.least)) return 0;
    const offset = now - tsValue;
    this.least = Math.min(offset, this.least + DRIFT * (now - this.leastAt));
    this.leastAt = now;
    const delay = offset - this.least - TICK_MS;
    if (delay < rtt) return Math.max(0, delay);
    // RFC 7323 allows a slower clock, which soon falls behind by more than any queue could explain. So does a wrap.
    this.least = NaN;
    return 0;
  }
}
