import { ALPHA, BETA, C } from '../cubic.ts';

/** A flow that holds a part s of a queue, and grows its window by a part g, lengthens the round trip by s times g. */
const CLAIM_GROWTH = 0.4;
const CLAIMED_SHARE = 0.4;

/**
 * The window of a flow that has found its queue filled by others. Yielding to delay would starve it, and ignoring loss
 * would starve them, so it grows and backs off as CUBIC does, a round trip at a time.
 */
export class CompetitiveWindow {
  private epochStart: number;
  private wMax: number;
  private wStart: number;
  /** It has been yielding, and CUBIC would take minutes to undo that. So it first grows fast, until it has its share. */
  private claiming = true;
  private lastRtt = Infinity;

  constructor(
    now: number,
    public bytes: number,
  ) {
    this.epochStart = now;
    this.wMax = this.wStart = bytes;
  }

  /** Several connections report one overflow, so signs within a round trip of the first are ignored. */
  onCongestion(now: number, rtt: number, segmentSize: number): void {
    if (now - this.epochStart < rtt) return;
    this.claiming = false;
    this.restart(now, Math.max(2 * segmentSize, BETA * this.bytes), this.bytes);
  }

  /** `share` is this link's part of one flow. A window goes with the square root of its increase. */
  grow(now: number, rtt: number, segmentSize: number, share: number): void {
    if (this.claiming) return this.claim(now, rtt);
    const unit = share ** 2 * segmentSize;
    const k = Math.cbrt(Math.max(0, this.wMax - this.wStart) / (C * unit));
    const curve = C * unit * ((now - this.epochStart) / 1000 - k) ** 3 + this.wMax;
    this.bytes = Math.max(this.bytes + ALPHA * unit, Math.min(1.5 * this.bytes, curve));
  }

  private claim(now: number, rtt: number): void {
    this.claiming = rtt < this.lastRtt * (1 + CLAIMED_SHARE * CLAIM_GROWTH);
    this.lastRtt = rtt;
    // A round shows the window of the round before, so the last step was one too many.
    if (this.claiming) this.bytes *= 1 + CLAIM_GROWTH;
    else this.restart(now, this.bytes / (1 + CLAIM_GROWTH), this.bytes);
  }

  private restart(now: number, bytes: number, wMax: number): void {
    this.epochStart = now;
    this.wMax = wMax;
    this.wStart = this.bytes = bytes;
  }
}
