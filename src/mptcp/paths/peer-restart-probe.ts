import type { Subflow } from '../subflow.ts';

/** Bounds the cost when many connections find out at once, and is less than a restart takes. */
const MIN_INTERVAL_MS = 1000;
/** A connection that has heard from the peer this lately is evidently still known there. */
const RECENT_MS = 250;

/**
 * A peer that has forgotten one connection may have restarted. Connections that only wait for its data would never
 * find out, so each one that has gone quiet sends a probe, which a restarted peer answers with a reset.
 */
export class PeerRestartProbe {
  private probedAt = -Infinity;

  /** Returns the subflows to probe. */
  select(now: number, address: string, all: Iterable<{ active: boolean; subflows: readonly Subflow[] }>): Subflow[] {
    if (now - this.probedAt < MIN_INTERVAL_MS) return [];
    this.probedAt = now;
    return [...all]
      .filter(({ active, subflows }) => active && subflows.some(({ remote }) => remote.address === address))
      .filter(({ subflows }) => subflows.every(({ liveness }) => now - liveness.heardAt >= RECENT_MS))
      .flatMap(({ subflows }) => subflows.filter(({ working }) => working));
  }
}
