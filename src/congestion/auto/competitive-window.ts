import { ALPHA, BETA, C } from '../cubic.ts';

/**
 * The window of a flow that has found its queue filled by others. Yielding to delay would starve it, and ignoring loss
 * would starve them, so it grows and backs off as CUBIC does, a round trip at a time.
 */
export class CompetitiveWindow {
  bytes: number;
  private epochStart: number;
  private wMax: number;
  private wStart: number;

  constructor(
    now: number,
    /** The rate to hold until the first loss. A rival that is still filling the queue would otherwise take nearly all. */
    private heldRate: number,
    rtt: number,
  ) {
    this.epochStart = now;
    this.wMax = this.wStart = this.bytes = heldRate * rtt;
  }

  /** Several connections report one overflow, so signs within a round trip of the first are ignored. */
  onCongestion(now: number, rtt: number, segmentSize: number): void {
    if (now - this.epochStart < rtt) return;
    this.heldRate = 0;
    this.epochStart = now;
    this.wMax = this.bytes;
    this.wStart = this.bytes = Math.max(2 * segmentSize, BETA * this.bytes);
  }

  /** `share` is this link's part of one flow. A window goes with the square root of its increase. */
  grow(now: number, rtt: number, segmentSize: number, share: number): void {
    const unit = share ** 2 * segmentSize;
    const k = Math.cbrt(Math.max(0, this.wMax - this.wStart) / (C * unit));
    const curve = C * unit * ((now - this.epochStart) / 1000 - k) ** 3 + this.wMax;
    this.bytes = Math.max(this.bytes + ALPHA * unit, Math.min(1.5 * this.bytes, Math.max(curve, this.heldRate * rtt)));
  }
}
