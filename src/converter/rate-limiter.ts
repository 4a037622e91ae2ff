import { LRUCache } from 'lru-cache';
import { TokenBucket } from '../stack/token-bucket.ts';

/** Forgetting the longest-idle key only refills its bucket. */
const MAX_KEYS = 16_384;

/** A token bucket for each key. */
export class RateLimiter {
  private readonly buckets = new LRUCache<string, TokenBucket>({ max: MAX_KEYS });

  take(key: string, now: number, perSecond: number): boolean {
    let bucket = this.buckets.get(key);
    if (!bucket) this.buckets.set(key, (bucket = new TokenBucket()));
    return bucket.take(now, perSecond);
  }
}
