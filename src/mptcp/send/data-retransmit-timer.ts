import type { Range } from '../../tcp/range-set.ts';

const FIRST_REPAIR_BYTES = 16_384;
const MAX_INTERVAL_MS = 10_000;

/**
 * Expires when the stream makes no progress although no subflow has anything left to retransmit: the peer's window is
 * closed, the DATA_FIN was lost, or the peer took data on a subflow and did not keep it (RFC 8684 section 3.3.6).
 */
export class DataRetransmitTimer {
  private deadline = Infinity;
  private expiries = 0;
  private startedAt = 0;
  /** While the stream is acknowledged short of this, each further hole is repaired at once, with twice the bytes. */
  private repairUntil = 0;
  private repairBytes = FIRST_REPAIR_BYTES;

  get due(): number {
    return this.deadline;
  }

  /** It has expired more than once since the last progress. */
  get repeated(): boolean {
    return this.expiries > 1;
  }

  get waitingSince(): number {
    return this.startedAt;
  }

  /** `timeoutMs` is zero while no subflow could be used anyway. */
  start(now: number, timeoutMs: number): void {
    if (this.expiries === 0) this.startedAt = now;
    if (timeoutMs > 0) this.deadline = now + Math.min(MAX_INTERVAL_MS, timeoutMs * 2 ** this.expiries);
  }

  stop(): void {
    this.deadline = Infinity;
  }

  onExpiry(): void {
    this.deadline = Infinity;
    this.expiries++;
  }

  /** Returns whether a repair is still under way. */
  onProgress(acked: number): boolean {
    this.deadline = Infinity;
    this.expiries = 0;
    if (acked >= this.repairUntil) this.repairBytes = FIRST_REPAIR_BYTES;
    return acked < this.repairUntil;
  }

  beginRepair(sent: number): void {
    this.repairUntil = sent;
  }

  /** What to send again for the hole at `acked`. */
  nextRepair(acked: number, sent: number): Range {
    const end = Math.min(sent, acked + this.repairBytes);
    this.repairBytes *= 2;
    return { start: acked, end };
  }
}
