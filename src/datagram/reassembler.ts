// Joins the fragments of datagrams that were too large for one frame.
import { type DataFrame, MAX_PAYLOAD } from './wire.ts';

/** Of one session's unfinished datagrams. Beyond it the oldest is dropped. */
const MAX_BYTES = 512 * 1024;
const LIFETIME_MS = 1_000;
/** What keeping a frame costs beside its payload. */
export const FRAME_COST = 256;

interface Unfinished {
  readonly parts: Map<number, Uint8Array>;
  readonly since: number;
  cost: number;
}

export class Reassembler {
  private readonly unfinished = new Map<string, Unfinished>();
  private cost = 0;

  /** Returns the datagram once it is whole. Fragments have consecutive sequence numbers. */
  add(now: number, { flow, sequence, index, count, payload }: DataFrame): Uint8Array | undefined {
    const key = `${flow} ${(sequence - index) >>> 0} ${count}`;
    const datagram = this.unfinished.get(key) ?? { parts: new Map<number, Uint8Array>(), since: now, cost: 0 };
    const { parts } = datagram;
    if (parts.has(index)) return undefined;
    this.unfinished.set(key, datagram);
    parts.set(index, new Uint8Array(payload));
    datagram.cost += payload.length + FRAME_COST;
    this.cost += payload.length + FRAME_COST;
    if (parts.size < count) {
      this.expire(now);
      return undefined;
    }
    this.remove(key, datagram);
    const whole = Buffer.concat(Array.from({ length: count }, (_, at) => parts.get(at)!));
    return whole.length <= MAX_PAYLOAD ? whole : undefined;
  }

  /** Drops what is too old or too much, and returns when to call again. */
  expire(now: number): number {
    for (const [key, datagram] of this.unfinished) {
      if (this.cost <= MAX_BYTES && now < datagram.since + LIFETIME_MS) return datagram.since + LIFETIME_MS;
      this.remove(key, datagram);
    }
    return Infinity;
  }

  private remove(key: string, { cost }: Unfinished): void {
    this.cost -= cost;
    this.unfinished.delete(key);
  }
}
