import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { u32 } from '../packet/bytes.ts';
import type { Tuple } from '../tcp/environment.ts';

const POOL_SIZE = 1024;
const CACHED_OFFSETS = 256;

/** The stack's randomness, and the numbers that it derives from a secret so that others cannot predict them. */
export class Secrets {
  private readonly pool = new Uint8Array(POOL_SIZE);
  private used = POOL_SIZE;
  private readonly secret: string;
  private readonly timestampOffsets = new LRUCache<string, number>({
    max: CACHED_OFFSETS,
    memoMethod: (addresses) => this.digest('timestamp', addresses).readUInt32BE(0),
  });

  constructor(private readonly fillRandom: (bytes: Uint8Array) => void) {
    this.secret = Buffer.from(this.bytes(16)).toString('hex');
  }

  bytes(length: number): Uint8Array {
    return this.pool.slice(this.take(length), this.used);
  }

  fraction(): number {
    return u32(this.pool, this.take(4)) / 2 ** 32;
  }

  /** A keyed hash. Only a part of it may be shown, since a whole one could be extended. */
  digest(purpose: string, ...fields: (string | number)[]): Buffer {
    return hash('sha256', `${this.secret} ${purpose} ${fields.join(' ')}`, 'buffer');
  }

  digestTuple(purpose: string, { local, remote }: Tuple, ...fields: number[]): Buffer {
    return this.digest(purpose, local.address, local.port, remote.address, remote.port, ...fields);
  }

  /** RFC 9293 section 3.4.1: a clock of four microseconds, and a secret offset for each tuple. */
  initialSequence(tuple: Tuple, now: number): number {
    return (this.digestTuple('sequence', tuple).readUInt32BE(0) + Math.floor(now * 250)) >>> 0;
  }

  /** The same for all connections between two addresses, so that a new one can replace one in TIME-WAIT. */
  timestampOffset({ local, remote }: Tuple): number {
    return this.timestampOffsets.memo(`${local.address} ${remote.address}`);
  }

  /** Where in the pool this many unused bytes start. */
  private take(length: number): number {
    if (this.used + length > POOL_SIZE) {
      this.fillRandom(this.pool);
      this.used = 0;
    }
    return (this.used += length) - length;
  }
}
