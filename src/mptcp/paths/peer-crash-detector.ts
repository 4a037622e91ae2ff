import type { Subflow } from '../subflow.ts';

/** Longer than a quiet probe takes to be answered. */
const RECENTLY_HEARD_MS = 3000;

/**
 * Tells the accepting end a dialler that was killed from one that sleeps, and is worth waiting for. The kernel that a
 * killed one leaves behind answers with bare resets, where there was an exchange a moment ago.
 */
export class PeerCrashDetector {
  private suspectedUntil = -Infinity;
  private lastWasSudden = false;

  constructor(private readonly timeoutMs: number) {}

  /** Returns whether the loss looks like a crash, so that the other subflows should be probed. */
  onSubflowLost(now: number, { failure, resetReason, meddled, liveness }: Subflow): boolean {
    const bare = failure?.kind === 'reset' && resetReason === undefined && !meddled;
    if (bare) this.suspectedUntil = Math.max(this.suspectedUntil, liveness.heardAt + RECENTLY_HEARD_MS);
    return (this.lastWasSudden = bare && now < this.suspectedUntil);
  }

  /** How long a join is waited for. */
  orphanTimeoutMs(subflows: readonly Subflow[]): number {
    return subflows.length === 0 && this.lastWasSudden ? this.timeoutMs : Infinity;
  }
}
