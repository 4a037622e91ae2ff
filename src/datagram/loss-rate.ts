const MEMORY_MS = 2_000;
/** Loss is counted as a share of at least this many frames, so that one loss in a trickle says little. */
const MIN_FRAMES = 60;

/** The share of recent frames that were lost. */
export class LossRate {
  private lost = 0;
  private frames = 0;
  private at = -Infinity;

  /** `lost` is negative when frames that were taken for lost have come after all. */
  add(now: number, lost: number, frames: number): void {
    const kept = this.kept(now);
    this.lost = this.lost * kept + lost;
    this.frames = this.frames * kept + frames;
    this.at = now;
  }

  share(now: number): number {
    const kept = this.kept(now);
    return Math.min(1, Math.max(0, this.lost * kept) / Math.max(MIN_FRAMES, this.frames * kept));
  }

  private kept(now: number): number {
    return Math.exp((this.at - now) / MEMORY_MS);
  }
}
