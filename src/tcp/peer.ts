import type { AckSample, WarmStart } from '../congestion/controller.ts';
import type { Family } from '../packet/address.ts';
import type { Macroflow } from './macroflow.ts';
import { PathMtu } from './path-mtu.ts';

/** How long a measurement of the path is trusted. */
const FRESH_MS = 300_000;
/** Meanwhile the rate is believed less and less. */
const HALF_LIFE_MS = 60_000;
const MIN_RATE_INTERVAL_MS = 10;
/** A surge is this many connections established within this long. */
const SURGE = 150;
const SURGE_MS = 1000;
const QUEUE_NOISE_MS = 2;
/** A rate that never built a queue is only a lower bound, so slow start goes on from one connection to the next. */
const UNFILLED_GAIN = 1.6;
/** Hosts behind one address whose macroflows are remembered. */
const MAX_HOSTS = 64;
/** Two readings of one host's clock differ by their delays, and by drift. Clocks start at random, among 2^32 values. */
const SAME_CLOCK_MS = 10_000;

/** What all connections to one address over one link share, at the same time and over time (RFC 9040). */
export class Peer {
  readonly mtu: PathMtu;
  /** When anything last came from the peer, and when a connection last gave up waiting for it. */
  private heardAt = -Infinity;
  private stalledAt = -Infinity;
  fastOpenCookie: Uint8Array | undefined;
  /** Fast Open has failed on this path, and is not tried before then (RFC 7413 section 4.1.3.1). */
  fastOpenAfter = -Infinity;
  /** The MPTCP version to offer next, and until when that holds. */
  mptcpVersion: { readonly offer: 0 | 1; readonly until: number; readonly port?: number } | undefined;
  private rtt = 0;
  private minRtt = Infinity;
  private rttAt = -Infinity;
  private bandwidth = 0;
  private bandwidthAt = -Infinity;
  /** When a queue was last seen. */
  private filledAt = -Infinity;
  /** The open interval over which all connections' deliveries are added up. */
  private intervalStart = -Infinity;
  private intervalBytes = 0;
  private intervalLimited = false;
  /** Warm starts granted in the round trip since `startsSince`. */
  private starts = 0;
  private startsSince = -Infinity;
  /** Connections established in about the last second. */
  private opened = 0;
  private openedAt = -Infinity;
  private bulkSenders = 0;
  /** The most recently joined first. */
  private macroflows: readonly { readonly host: number | undefined; readonly macroflow: Macroflow }[] = [];

  /** `hasCall`: whether a call shares the way there. */
  constructor(
    family: Family,
    readonly hasCall: (now: number) => boolean = () => false,
  ) {
    this.mtu = new PathMtu(family);
  }

  /** Some connection has stalled, and none has heard from the peer since. */
  get silent(): boolean {
    return this.stalledAt > this.heardAt;
  }

  /** So many connections are being opened that nearly all must be short. */
  inSurge(now: number): boolean {
    return this.opened > SURGE && now - this.openedAt < SURGE_MS;
  }

  onHeard(now: number): void {
    this.heardAt = now;
  }

  /** A connection has stalled, after waiting for an answer since `waitingSince`. */
  onStall(now: number, waitingSince: number): void {
    if (this.heardAt <= waitingSince) this.stalledAt = now;
  }

  /** A connection has begun, or has ceased, to take a real share of the path. */
  countBulkSender(began: boolean): void {
    this.bulkSenders += began ? 1 : -1;
  }

  onEstablished(now: number): void {
    this.opened = this.opened * Math.exp((this.openedAt - now) / SURGE_MS) + 1;
    this.openedAt = now;
  }

  /** The macroflow to one host at this address. `host` is the offset of its clock from ours, if that is to count. */
  macroflow(host: number | undefined, create: () => Macroflow): Macroflow {
    const known = this.macroflows.find(
      (each) => each.host === host || Math.abs((each.host ?? NaN) - (host ?? NaN)) < SAME_CLOCK_MS,
    );
    const macroflow = known?.macroflow ?? create();
    this.macroflows = [{ host, macroflow }, ...this.macroflows.filter((each) => each !== known)].slice(0, MAX_HOSTS);
    return macroflow;
  }

  learnRtt(now: number, smoothed: number, minimum: number): void {
    this.rtt = smoothed;
    this.minRtt = minimum;
    this.rttAt = now;
  }

  /** Measures the ensemble's rate. An interval in which the senders had too little to send can only raise it. */
  onAck({ now, ackedBytes, appLimited, rtt, deliveryRate }: AckSample): void {
    const wanted = Math.max(MIN_RATE_INTERVAL_MS, this.rtt);
    const elapsed = now - this.intervalStart;
    this.intervalBytes += ackedBytes;
    if (rtt > 1.25 * this.minRtt + QUEUE_NOISE_MS) this.filledAt = now;
    if (deliveryRate > this.bandwidth) this.learnBandwidth(now, deliveryRate);
    this.intervalLimited ||= appLimited;
    if (elapsed < wanted) return;
    const rate = this.intervalBytes / elapsed;
    const known = this.agedBandwidth(now);
    if (rate > known || (!this.intervalLimited && elapsed < 1.5 * wanted)) {
      this.learnBandwidth(now, rate > known ? rate : known + (rate - known) / 4);
    }
    this.intervalStart = now;
    this.intervalBytes = 0;
    this.intervalLimited = false;
  }

  recentRtt(now: number): number | undefined {
    return now - this.rttAt < FRESH_MS ? this.rtt : undefined;
  }

  /** A newcomer's share, beside those who are sending and those who have only just been told theirs. */
  warmStart(now: number): WarmStart | undefined {
    const bandwidth = this.agedBandwidth(now) * (now - this.filledAt < FRESH_MS ? 1 : UNFILLED_GAIN);
    if (bandwidth === 0 || this.minRtt === Infinity) return undefined;
    if (now - this.startsSince > this.rtt) {
      this.startsSince = now;
      this.starts = 0;
    }
    return { bandwidth: bandwidth / (this.bulkSenders + ++this.starts), minRtt: this.minRtt };
  }

  private learnBandwidth(now: number, bandwidth: number): void {
    this.bandwidth = bandwidth;
    this.bandwidthAt = now;
  }

  private agedBandwidth(now: number): number {
    const age = now - this.bandwidthAt;
    return age < FRESH_MS ? this.bandwidth / 2 ** (age / HALF_LIFE_MS) : 0;
  }
}
