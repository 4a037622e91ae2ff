// How much one client, and all together, may ask of the converter (RFC 8803 section 9.3).
import { LRUCache } from 'lru-cache';
import type { Limits } from '../config/converter-limits.ts';
import type { Client } from './dialer.ts';

const ERRORS_PER_SECOND_PER_CLIENT = 100;
/** To all listed but unproven addresses together, and again to all strangers: these errors may be going to a victim of spoofing. */
const UNPROVEN_ERRORS_PER_SECOND = 200;
/** Forgetting the longest-idle client only refills its bucket. */
const MAX_TRACKED_CLIENTS = 16_384;

/** A token bucket that holds one second's worth. */
class Bucket {
  private spent = 0;
  private at = -Infinity;

  take(now: number, perSecond: number): boolean {
    this.spent = Math.max(0, this.spent - ((now - this.at) * perSecond) / 1000);
    this.at = now;
    if (this.spent + 1 > perSecond) return false;
    this.spent++;
    return true;
  }
}

export class RateLimiter {
  private readonly buckets = new LRUCache<string, Bucket>({ max: MAX_TRACKED_CLIENTS });

  take(key: string, now: number, perSecond: number): boolean {
    let bucket = this.buckets.get(key);
    if (!bucket) this.buckets.set(key, (bucket = new Bucket()));
    return bucket.take(now, perSecond);
  }
}

/** One connection's share of the limits. Both methods may be called more than once. */
export class Lease {
  private state: 'pending' | 'settled' | 'released' = 'pending';
  private readonly own: Usage;
  private readonly total: Usage;

  constructor(own: Usage, total: Usage) {
    this.own = own;
    this.total = total;
    this.add('connections', 1);
    this.add('pending', 1);
  }

  /** The server has answered. */
  settle(): void {
    if (this.state !== 'pending') return;
    this.state = 'settled';
    this.add('pending', -1);
  }

  release(): void {
    this.settle();
    if (this.state === 'released') return;
    this.state = 'released';
    this.add('connections', -1);
    if (this.own.connections === 0) this.own.onUnused?.();
  }

  private add(what: 'connections' | 'pending', count: number): void {
    this.own[what] += count;
    this.total[what] += count;
  }
}

export type Standing = 'proven' | 'listed' | 'stranger';

interface Usage {
  connections: number;
  pending: number;
  readonly onUnused?: () => void;
}

export class Quotas {
  limits: Limits;
  readonly total: Usage = { connections: 0, pending: 0 };
  private readonly byClient = new Map<string, Usage>();
  private readonly requests = new RateLimiter();
  private readonly errors = new RateLimiter();
  /** Apart, so that a flood from strangers does not silence the errors of listed clients. */
  private readonly unprovenErrors = { listed: new Bucket(), stranger: new Bucket() };
  private readonly now: () => number;

  constructor(limits: Limits, now: () => number) {
    this.limits = limits;
    this.now = now;
  }

  get clients(): number {
    return this.byClient.size;
  }

  allowsRequest(client: Client): boolean {
    return this.requests.take(client.key, this.now(), this.limits.requestsPerSecondPerClient);
  }

  allowsError(client: Client, standing: Standing): boolean {
    const now = this.now();
    // The shared bucket comes first, so that a flood from spoofed addresses makes no entries.
    if (standing !== 'proven' && !this.unprovenErrors[standing].take(now, UNPROVEN_ERRORS_PER_SECOND)) return false;
    return this.errors.take(client.key, now, ERRORS_PER_SECOND_PER_CLIENT);
  }

  /** A lease, or the name of the limit that is in the way. Spoofed requests cannot crowd out `proven` ones. */
  acquire(client: Client, proven: boolean): Lease | keyof Limits {
    const { limits, total } = this;
    const { key } = client;
    const own = this.byClient.get(key) ?? { connections: 0, pending: 0, onUnused: () => this.byClient.delete(key) };
    if (own.pending >= limits.pendingPerClient) return 'pendingPerClient';
    if (own.connections >= limits.connectionsPerClient) return 'connectionsPerClient';
    if (!proven && total.pending >= limits.pending) return 'pending';
    if (total.connections >= limits.connections) return 'connections';

    this.byClient.set(key, own);
    return new Lease(own, total);
  }
}
