import type { Family } from '../packet/address.ts';

/** Sizes to retreat to when packets vanish. The last is the least that the family must carry. */
const RETREATS: Record<Family, readonly number[]> = { 4: [1280, 576], 6: [1280] };
/** A lowered MTU is tried upward again after this long (RFC 1191 section 3, RFC 8201 section 4). */
const RETRY_MS = 600_000;
/** A size is taken to fail once this many probes of it are lost (RFC 8899 section 5.1.2). */
const MAX_PROBES = 3;
/** The search ends this near the answer. */
const PRECISION = 24;
/** A probe whose connection never reported on it stops blocking others. */
const PROBE_LEASE_MS = 5000;

/** The path's MTU, from ICMP (RFC 1191, RFC 8201) and, where ICMP is dropped, by probing (RFC 4821). */
export class PathMtu {
  /** Packets of this size are taken to pass. */
  private size = Infinity;
  /** The smallest size known to fail. */
  private failing = Infinity;
  private failingUntil = 0;
  private losses = 0;
  private nextProbeAt = 0;

  constructor(private readonly family: Family) {}

  /** `ceiling` is what the link and the peer's MSS allow. */
  current(ceiling: number): number {
    return Math.min(this.size, ceiling);
  }

  /** Returns whether the MTU fell. */
  onTooBig(now: number, reported: number, ceiling: number): boolean {
    const mtu = Math.max(reported, RETREATS[this.family].at(-1)!);
    if (mtu >= this.current(ceiling)) return false;
    this.size = mtu;
    this.markFailing(now, mtu + 1);
    return true;
  }

  /** Packets of this size keep timing out. It may be an outage, so the next probe tries the old size first. */
  retreat(vanishing: number): void {
    this.size = Math.min(this.size, RETREATS[this.family].find((size) => size < vanishing) ?? Infinity);
  }

  /** The size to probe with now, or zero. */
  probeSize(now: number, ceiling: number): number {
    if (this.size >= ceiling || now < this.nextProbeAt) return 0;
    if (now > this.failingUntil) this.failing = Infinity;
    if (this.failing > ceiling) return ceiling;
    return this.failing - this.size > PRECISION ? (this.size + this.failing) >> 1 : 0;
  }

  onProbeSent(now: number): void {
    this.nextProbeAt = now + PROBE_LEASE_MS;
  }

  onProbeDelivered(size: number): void {
    this.size = Math.max(this.size, size);
    this.losses = this.nextProbeAt = 0;
  }

  /** Returns true when this loss first shows that the path has a black hole. */
  onProbeLost(now: number, size: number): boolean {
    this.nextProbeAt = 0;
    if (++this.losses < MAX_PROBES) return false;
    const first = this.failing === Infinity;
    this.markFailing(now, size);
    return first;
  }

  private markFailing(now: number, size: number): void {
    this.losses = 0;
    this.failing = size;
    this.failingUntil = now + RETRY_MS;
  }
}
