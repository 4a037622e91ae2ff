// The window of a flow that has found its queue filled by others. Yielding to delay would starve it, and ignoring loss
// would starve them, so for a while it grows and backs off as CUBIC does, a round trip at a time.
import { ALPHA, BETA, C } from '../cubic.ts';

/** A loss-based rival lets a short queue run dry after each loss, but not for this long. */
const DRY_MS = 1000;

export class Contest {
  private queuedAt: number;
  private epochStart: number;
  private wMax: number;
  private wStart: number;

  constructor(
    now: number,
    /** Then the flow looks again whether the queue is its own. */
    readonly endsAt: number,
    public window: number,
  ) {
    this.queuedAt = this.epochStart = now;
    this.wMax = this.wStart = window;
  }

  onCongestion(now: number, segmentSize: number): void {
    this.epochStart = now;
    this.wMax = this.window;
    this.wStart = this.window = Math.max(2 * segmentSize, BETA * this.window);
  }

  /** `share` is this subflow's part of one flow. A window goes with the square root of its increase. */
  grow(now: number, segmentSize: number, share: number): void {
    const unit = share ** 2 * segmentSize;
    const k = Math.cbrt(Math.max(0, this.wMax - this.wStart) / (C * unit));
    const curve = C * unit * ((now - this.epochStart) / 1000 - k) ** 3 + this.wMax;
    this.window = Math.max(this.window + ALPHA * unit, Math.min(1.5 * this.window, curve));
  }

  isOver(now: number, queued: boolean): boolean {
    if (queued) this.queuedAt = now;
    return now > this.endsAt || now - this.queuedAt > DRY_MS;
  }
}
