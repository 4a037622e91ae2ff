/** The two means follow about this many steps, of which there are up to four in a round trip. */
const WIGGLE_STEPS = 16;
const FALL_STEPS = 64;
/** Multiples of each mean. More would fill jittery links better, but set flows that share a queue against each other. */
const WIGGLES = 4;
const FALLS = 40;
const GAPS = 2;
const MAX_JITTER_MS = 40;
const STEPS_IGNORED_AFTER_LOSS = 32;

/**
 * A radio adds delay of its own, at random. Yielding to that would leave a fast link mostly idle. It shows in two ways
 * that a queue does not: it turns about within a round trip, and it falls although nobody here has slowed down.
 */
export class Jitter {
  private meanWiggle = 0;
  private meanFall = 0;
  private meanGap = 0;
  private lastStep = 0;
  private lastSurplusMs = 0;
  private steps = 0;
  private ignoredSteps = 0;

  /** How much added delay is no sign of a queue. */
  get ms(): number {
    return Math.min(MAX_JITTER_MS, Math.max(WIGGLES * this.meanWiggle, FALLS * this.meanFall, GAPS * this.meanGap));
  }

  /**
   * `step` is the change in the least round trip from one part of a round to the next. `surplusMs` is the data that was
   * acknowledged meanwhile beyond what the path's rate explains. A queue of ours leaves none as it drains, and the
   * pause after a burst leaves none in the part before.
   */
  add(step: number, surplusMs: number, gap: number): void {
    if (this.ignoredSteps-- > 0) return;
    const wiggle = step * this.lastStep < 0 ? Math.min(Math.abs(step), Math.abs(this.lastStep)) : 0;
    const fall = Math.max(0, Math.min(-step, surplusMs, this.lastSurplusMs));
    this.lastStep = step;
    this.lastSurplusMs = surplusMs;
    this.steps++;
    this.meanWiggle += (wiggle - this.meanWiggle) / Math.min(this.steps, WIGGLE_STEPS);
    this.meanGap += (gap - this.meanGap) / Math.min(this.steps, FALL_STEPS);
    this.meanFall += (fall - this.meanFall) / Math.min(this.steps, FALL_STEPS);
  }

  /** The delay may have been a queue after all, and the rivals that now back off will make it fall. */
  onCongestion(): void {
    this.meanWiggle = this.meanFall = this.meanGap = 0;
    this.ignoredSteps = STEPS_IGNORED_AFTER_LOSS;
  }
}
