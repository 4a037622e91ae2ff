// When a connection ends for want of subflows, or has waited long enough.
import { ResetReason } from '../packet/mptcp-option.ts';
import type { MpCapable } from './handshake/mp-capable.ts';
import type { Failure } from './stream.ts';
import type { Subflow } from './subflow.ts';

/** How long subflows get for their FINs once both streams are complete. */
const CLOSING_TIMEOUT_MS = 60_000;
/** The wait for a new subflow when one is unlikely: every route has interfered, or the peer has not sent a DSS option. */
export const SHORT_ORPHAN_TIMEOUT_MS = 4000;

/** The deadline by which a connection is ended: for having no working subflow, for an abort, or for closing. */
export class Lifetime {
  private deadline = Infinity;
  private orphanedAt = Infinity;
  private abortAt = Infinity;

  get due(): number {
    return this.deadline;
  }

  /** The application has aborted, and what it had written gets some time to arrive. */
  get lingering(): boolean {
    return this.abortAt < Infinity;
  }

  lingerUntil(time: number): void {
    this.abortAt = Math.min(this.abortAt, time);
  }

  /** `orphaned`: no subflow works, which may last for `timeoutMs`. */
  review(now: number, orphaned: boolean, timeoutMs: number): void {
    this.orphanedAt = orphaned ? Math.min(this.orphanedAt, now) : Infinity;
    this.deadline = Math.min(this.abortAt, this.orphanedAt + timeoutMs);
  }

  onClosing(now: number): void {
    this.deadline = now + CLOSING_TIMEOUT_MS;
  }

  onTimer(now: number): 'aborted' | 'orphaned' {
    this.deadline = Infinity;
    return now >= this.abortAt ? 'aborted' : 'orphaned';
  }
}

/** Whether a connection that is open can go on without its first subflow, with the `others` or with a join to come. */
export function outlivesFirst(
  first: Subflow,
  others: readonly Subflow[],
  handshake: Pick<MpCapable, 'multipath' | 'remoteKey' | 'dssSeen'>,
): boolean {
  if (!handshake.multipath || !handshake.remoteKey) return false;
  return handshake.dssSeen || others.length > 0 || first.meddled || first.resetReason !== undefined;
}

/** What the application is told when this subflow takes its connection with it. */
export function failureOf({ meddled, failure }: Subflow): Failure {
  if (meddled) return { kind: 'meddled' };
  return failure?.kind === 'aborted' ? { kind: 'timeout' } : (failure ?? { kind: 'reset' });
}

/** A refused join is final only if nothing else works, and a firewall's reset is not the likelier cause. */
export function peerHasForgotten(join: Subflow, others: readonly Subflow[]): boolean {
  if (join.failure?.kind !== 'refused' || join.meddled || others.some(({ working }) => working)) return false;
  return join.resetReason === ResetReason.protocolError || !others.some(({ established }) => established);
}

/** A FIN carries our last Data ACK reliably, so one subflow is kept even if none works (RFC 8684 section 3.3.3). */
export function closeSubflows(subflows: readonly Subflow[]): void {
  const anyWorks = subflows.some(({ working }) => working);
  for (const subflow of subflows) {
    const finishing = subflow.sending.finAt < Infinity;
    if (subflow.working || finishing || (subflow.established && !anyWorks)) subflow.shutdown();
    else subflow.reset(ResetReason.tooMuchOutstanding);
  }
}
