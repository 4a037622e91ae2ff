import type { Environment } from '../environment.ts';

/** Bounds the cost when many connections find out at once, and is less than a restart takes. */
const MIN_INTERVAL_MS = 1000;
/** A connection that has heard from the peer this lately is evidently still known there. */
const RECENT_MS = 250;

const calledAt = new WeakMap<Environment, number>();

/**
 * A peer that has forgotten one connection may have restarted. Connections that only wait for its data would never
 * find out, so each one that has gone quiet sends a probe, which a restarted peer answers with a reset.
 */
export function callRoll(env: Environment, address: string): void {
  if (env.now - (calledAt.get(env) ?? -Infinity) < MIN_INTERVAL_MS) return;
  calledAt.set(env, env.now);
  for (const { subflows, active } of env.connections) {
    if (!active || !subflows.some(({ tcb }) => tcb.remote.address === address)) continue;
    if (subflows.some(({ tcb }) => env.now - tcb.liveness.heardAt < RECENT_MS)) continue;
    for (const { tcb, working } of subflows) if (working) tcb.probe();
  }
}
