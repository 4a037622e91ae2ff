/** Rises that are further apart than this have nothing to do with each other. */
const SUSPICION_MS = 10_000;
/** A rise counts from this part of the queue target on. */
const TELLING_RISE = 0.25;

/** One rise in the least delay may be a new route. A queue that a rival is filling raises it again and again. */
export class RivalWatch {
  /** The least delay before any rival's queue was taken for part of the path. */
  unloadedRtt = 0;
  private suspectedAt = -Infinity;
  private laterRises = 0;

  /** The least delay has been measured again. */
  judge(now: number, before: number, after: number, target: number): 'same' | 'longer' | 'rival' {
    if (after - before < TELLING_RISE * target) return 'same';
    const again = now - this.suspectedAt < SUSPICION_MS;
    this.unloadedRtt = again ? Math.min(this.unloadedRtt, before) : before;
    this.laterRises = again ? this.laterRises + after - before : 0;
    this.suspectedAt = now;
    return this.laterRises < target ? 'longer' : 'rival';
  }

  /** The same, after a contest. A rival's queue is never the same twice, as a longer route is. */
  remains(now: number, before: number, after: number, target: number): boolean {
    if (after < this.unloadedRtt + target || Math.abs(after - before) < 1) return false;
    this.suspectedAt = now;
    return true;
  }
}
