import type { TcpSettings } from './environment.ts';

const MAX_SYN_INTERVAL_MS = 8000;
/** Bounds what a forged SYN can make us send to its victim. */
const MAX_SYN_ACK_TIMEOUTS = 5;
/** A SYN with data is repeated after a second at the soonest, as its answer may wait for a distant server. */
const MIN_SYN_DATA_RTO_MS = 1000;
/** The least that every path carries (RFC 9293 MUST-15), less the options. */
export const MAX_SYN_DATA = 1180;

/** The record of our SYNs or SYN+ACKs: when to repeat one, when to give up, and what may acknowledge them. */
export class Handshake {
  private sent = 0;
  private sentAt = 0;
  private timeouts = 0;
  /** The most data that any of our SYNs has carried. */
  private dataSent = 0;
  private deadline: number;
  private readonly giveUpAt: number;

  constructor(
    now: number,
    readonly active: boolean,
    private readonly settings: Pick<TcpSettings, 'connectTimeoutMs' | 'manualSynRetransmit'>,
  ) {
    this.deadline = this.giveUpAt = now + settings.connectTimeoutMs;
  }

  get due(): number {
    return this.deadline;
  }

  get attempts(): number {
    return this.sent;
  }

  get timedOut(): boolean {
    return this.timeouts > 0;
  }

  get carriedData(): boolean {
    return this.dataSent > 0;
  }

  onSent(now: number, dataLength: number, rto: number): void {
    this.sent++;
    this.sentAt = now;
    this.dataSent = Math.max(this.dataSent, dataLength);
    const first = this.carriedData ? Math.max(MIN_SYN_DATA_RTO_MS, rto) : rto;
    const interval = Math.min(first * 2 ** this.timeouts, MAX_SYN_INTERVAL_MS);
    this.deadline = this.settings.manualSynRetransmit ? this.giveUpAt : Math.min(this.giveUpAt, now + interval);
  }

  /** A SYN cookie was sent in our place. As after a repeated SYN+ACK, there is no round trip to measure. */
  onSentStatelessly(): void {
    this.sent = 2;
  }

  /** Whether `ack` covers our SYN, and nothing that we have not sent. */
  accepts(ack: number, sendNext: number): boolean {
    return this.sent > 0 && ack >= 1 && ack <= sendNext + this.dataSent;
  }

  /** Returns how long the answer took, unless a repeat has made that ambiguous (Karn's rule). */
  onAcknowledged(now: number): number | undefined {
    this.deadline = Infinity;
    return this.sent === 1 ? now - this.sentAt : undefined;
  }

  onTimer(now: number): 'repeat' | 'give-up' {
    if (now >= this.giveUpAt || (!this.active && this.timeouts >= MAX_SYN_ACK_TIMEOUTS)) return 'give-up';
    this.timeouts++;
    this.deadline = this.giveUpAt;
    return 'repeat';
  }
}
