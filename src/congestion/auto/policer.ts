import type { Round } from '../path-model.ts';

/** Loss is judged over spans of at least this many rounds and packets. */
const SPAN_ROUNDS = 3;
const SPAN_SEGMENTS = 40;
const POLICED_LOSS = 0.15;
/** A limit has helped if no more than this part of the loss remains. */
const LESSENED = 0.7;
/** A policed rate is kept for this many spans. A verdict of random loss stands as long. */
const HOLD_SPANS = 16;

/**
 * A policer drops what exceeds its rate, and queues nothing. A bad radio does the same to any rate. So after heavy loss
 * the sender keeps to what was delivered, and goes on doing so only if that ends the loss.
 */
export class PolicerWatch {
  /** The rate to keep to, or Infinity. */
  limit = Infinity;
  private heldSpans = 0;
  private lossBefore = 0;
  private lastLoss = 0;
  private rounds = 0;
  private acked = 0;
  private lost = 0;
  private duration = 0;

  onRound(round: Round, queued: boolean, segmentSize: number): void {
    if (round.appLimited || queued) return this.startSpan();
    this.acked += round.acked;
    this.lost += round.lost;
    this.duration += round.duration;
    if (++this.rounds < SPAN_ROUNDS || this.acked + this.lost < SPAN_SEGMENTS * segmentSize) return;
    this.judge(this.lost / (this.acked + this.lost), this.acked / this.duration);
    this.startSpan();
  }

  private judge(loss: number, delivered: number): void {
    const held = this.heldSpans > 0;
    // One burst of loss is a buffer that has overflowed.
    const heavy = Math.min(loss, this.lastLoss) > POLICED_LOSS && delivered > 0;
    this.lastLoss = loss;
    if (heavy && (!held || (this.limit < Infinity && loss < LESSENED * this.lossBefore))) {
      this.limit = delivered;
      this.lossBefore = loss;
      this.heldSpans = HOLD_SPANS;
    } else if (held && (--this.heldSpans === 0 || loss > LESSENED * this.lossBefore)) {
      this.limit = Infinity;
    }
  }

  private startSpan(): void {
    this.rounds = this.acked = this.lost = this.duration = 0;
  }
}
