/** On a steady link the queue to keep is the first, plus the second at 30 Mbit/s. */
const LEAST_MS = 1.5;
const SCALED_MS = 4;
const SCALED_AT_RATE = 3750;
/** A rate that swings by a tenth each round earns this many tenths of a round trip more, up to the limit. */
const SWING_GAIN = 3;
const MAX_SWING_MS = 30;
const SWING_ROUNDS = 16;

/** How long a queue to keep at the bottleneck, in milliseconds. */
export class QueueTarget {
  /** The faster a flow, the shorter the queue that it allows, so flows that share one converge on equal rates. */
  steady = SCALED_MS;
  /** More if the link's rate swings, so that a sudden rise finds data waiting. */
  ms = SCALED_MS;
  private swing = 0;

  /** `change` is how far a full link's rate has moved in a round, as a part of that rate. */
  onRateChange(change: number): void {
    this.swing += (Math.min(1, Math.max(0, change)) - this.swing) / SWING_ROUNDS;
  }

  /** Until the next round. */
  ignoreSwing(): void {
    this.ms = Math.min(this.ms, this.steady);
  }

  onCongestion(queue: number): void {
    // Rivals make the rate swing too, and a longer queue would take from them.
    if (queue > this.steady) this.swing /= 2;
  }

  onRound(rate: number, minRtt: number): void {
    this.steady = LEAST_MS + SCALED_MS * Math.sqrt(SCALED_AT_RATE / rate);
    this.ms = this.steady + Math.min(MAX_SWING_MS, SWING_GAIN * this.swing * minRtt);
  }
}
