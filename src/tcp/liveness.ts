import type { TcpSettings } from './environment.ts';
import { ACK_DELAY_MS, type RttEstimator } from './rtt.ts';
import type { LivenessStatus } from './status.ts';

const MAX_PROBE_INTERVAL_MS = 15_000;
/** Probes are not retransmitted like data, so one lost probe means nothing (RFC 9293 MUST-29). */
const PROBES_TO_STALL = 2;

/**
 * Notices that the peer has stopped answering: first as a stall (R1 of RFC 9293 section 3.8.3), which lets the owner
 * turn to other paths, and at last as a failure (R2). Also times keep-alives.
 */
export class Liveness implements LivenessStatus {
  private deadline = Infinity;
  private stallStart = Infinity;
  private waitStart = Infinity;
  /** Probes sent and not answered. */
  private probes = 0;

  constructor(
    private lastHeard: number,
    private readonly rtt: Pick<RttEstimator, 'smoothed' | 'variation'>,
    private readonly settings: Pick<TcpSettings, 'keepAliveMs' | 'userTimeoutMs'>,
  ) {}

  get due(): number {
    return this.deadline;
  }

  get stalled(): boolean {
    return this.stallStart < Infinity;
  }

  get stalledAt(): number {
    return this.stallStart;
  }

  get heardAt(): number {
    return this.lastHeard;
  }

  /** Since when an answer has been owed, or Infinity. */
  get waitingSince(): number {
    return this.waitStart;
  }

  /** Long enough for a loss probe to have been answered. */
  get stallTimeout(): number {
    const { smoothed, variation } = this.rtt;
    return smoothed + Math.max(2 * smoothed, 4 * variation) + ACK_DELAY_MS;
  }

  expectAnswer(now: number): void {
    if (this.waitStart < Infinity) return;
    this.waitStart = now;
    this.deadline = now + this.stallTimeout;
  }

  /** Returns whether to send a probe. None is needed while an answer is owed anyway. */
  startProbing(now: number): boolean {
    if (this.waitStart < Infinity) return false;
    this.expectAnswer(now);
    this.probes++;
    return true;
  }

  /** A segment came that only the peer could have sent. Returns whether it breaks a long silence within a stall. */
  onHeard(now: number): boolean {
    const silence = now - this.lastHeard;
    this.lastHeard = now;
    return this.stalled && silence > this.stallTimeout;
  }

  /** The awaited answer has come, which ends any stall. */
  onProgress(now: number, dataOutstanding: boolean): void {
    this.probes = 0;
    this.waitStart = this.stallStart = Infinity;
    if (dataOutstanding) this.expectAnswer(now);
    else this.deadline = now + (this.settings.keepAliveMs ?? Infinity);
  }

  /** A stall may begin here. Outstanding data is retransmitted by loss recovery, and needs no probe. */
  onTimer(now: number, dataOutstanding: boolean): 'probe' | 'wait' | 'give-up' {
    if (this.startProbing(now)) return 'probe';
    const giveUpAt = this.waitStart + this.settings.userTimeoutMs;
    if (now >= giveUpAt) return 'give-up';
    if (!this.stalled && (dataOutstanding || this.probes >= PROBES_TO_STALL)) this.stallStart = now;
    this.deadline = giveUpAt;
    if (dataOutstanding) return 'wait';
    const interval = this.stallTimeout * 2 ** (++this.probes - PROBES_TO_STALL);
    this.deadline = Math.min(giveUpAt, now + Math.min(interval, MAX_PROBE_INTERVAL_MS));
    return 'probe';
  }
}
