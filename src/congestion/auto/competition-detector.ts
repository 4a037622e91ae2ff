import { Contest } from './competitive-window.ts';
import type { Ensemble } from '../controller.ts';

const SUSPICION_MS = 10_000;
const CONTEST_PERIOD_MS = 8000;

/** Decides when a flow that yields to delay has a rival that does not, and so must compete. */
export class Rivalry {
  contest: Contest | undefined;
  private suspectedAt = -Infinity;
  /** The queue that raised the last suspicion has neither drained nor been measured away. */
  private sameQueue = false;
  private unexplainedRise = 0;

  constructor(private readonly ensemble: Ensemble) {}

  /**
   * One sign of a queue that is not ours may be a new route or a slower link. A second, soon after, is a rival.
   * `window` is what a contest would start with.
   */
  suspect(now: number, window: number): void {
    if (this.contest || this.sameQueue) return;
    this.sameQueue = true;
    if (now - this.suspectedAt < SUSPICION_MS) this.compete(now, window);
    this.suspectedAt = now;
  }

  /** A drain has found the least delay higher by `rise`. A rival's queue may grow by steps too small to notice singly. */
  onDrained(now: number, rise: number, tolerated: number, window: number): void {
    this.unexplainedRise = Math.max(0, this.unexplainedRise + rise);
    if (this.unexplainedRise > tolerated) {
      this.unexplainedRise = 0;
      this.suspect(now, window);
    }
    this.sameQueue = false;
  }

  /** The ensemble competes as one, since a flow that went on yielding would be starved by the others. */
  onLongQueue(now: number, window: number): void {
    if (now < this.ensemble.contestEndsAt) this.compete(now, window);
  }

  onShortQueue(): void {
    this.sameQueue = false;
  }

  /** The signs were those of a change in the path. */
  acquit(): void {
    this.contest = undefined;
    this.suspectedAt = -Infinity;
  }

  /** A contest that has run dry before its time had no rival. */
  endContest(now: number): void {
    this.suspectedAt = now > this.contest!.endsAt ? now : -Infinity;
    this.contest = undefined;
    this.ensemble.contestEndsAt = -Infinity;
    this.sameQueue = false;
  }

  private compete(now: number, window: number): void {
    const { ensemble } = this;
    // All of a host's contests end at the same moments. Otherwise each flow would find the others' queue, for ever.
    if (now >= ensemble.contestEndsAt)
      ensemble.contestEndsAt = Math.ceil(now / CONTEST_PERIOD_MS + 1) * CONTEST_PERIOD_MS;
    this.contest ??= new Contest(now, ensemble.contestEndsAt, window);
  }
}
