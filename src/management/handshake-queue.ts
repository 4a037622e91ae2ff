// Admission to the management port: which unauthenticated connections are kept, and when each may start TLS.
import { LRUCache } from 'lru-cache';
import { sourceOf } from '../packet/address.ts';
import { TokenBucket } from '../stack/token-bucket.ts';

export const MAX_STRANGERS = 512;
/** For one IPv4 address or IPv6 /48. */
export const MAX_STRANGERS_PER_SOURCE = 32;
/** Counts only handshakes that prove no right to be here, and holds for each of the two queues. */
export const HANDSHAKES_PER_SECOND = 20;
const MAX_KNOWN_SOURCES = 32_768;

/** Starts handshakes at a fixed rate, one source after another. */
class FairQueue {
  private readonly bucket = new TokenBucket();
  private readonly waiting = new Map<string, Set<() => void>>();
  private timer: NodeJS.Timeout | undefined;

  add(source: string, start: () => void): void {
    this.waiting.set(source, (this.waiting.get(source) ?? new Set<() => void>()).add(start));
    this.serve();
  }

  delete(source: string, start: () => void): void {
    const starts = this.waiting.get(source);
    if (starts?.delete(start) && starts.size === 0) this.waiting.delete(source);
  }

  refund(): void {
    this.bucket.refund();
    this.serve();
  }

  private serve(): void {
    // A source that is set again goes to the end of the map, where this loop meets it once more.
    for (const [source, starts] of this.waiting) {
      if (!this.bucket.take(performance.now(), HANDSHAKES_PER_SECOND)) return this.serveLater();
      const [start] = starts;
      starts.delete(start!);
      this.waiting.delete(source);
      if (starts.size > 0) this.waiting.set(source, starts);
      start!();
    }
  }

  private serveLater(): void {
    if (this.timer) return;
    this.timer = setTimeout(() => {
      this.timer = undefined;
      this.serve();
    }, 1000 / HANDSHAKES_PER_SECOND).unref();
  }
}

/** One connection's slot in the queue. */
export interface Slot {
  readonly held: boolean;
  /** Calls back when the handshake may start, unless the slot is released first. */
  awaitTurn(start: () => void): void;
  /** The peer has shown a certificate or an invitation, so its handshake does not count against the rate. */
  onAuthenticated(): void;
  /** May be called more than once. */
  release(): void;
}

export class HandshakeQueue {
  /** Where devices have been seen. Their handshakes do not wait behind those from anywhere else. */
  private readonly known = new LRUCache<string, true>({ max: MAX_KNOWN_SOURCES });
  private readonly queues = { known: new FairQueue(), other: new FairQueue() };
  /** How to evict each connection of a source, oldest first. */
  private readonly bySource = new Map<string, Map<Slot, () => void>>();
  private count = 0;

  get size(): number {
    return this.count;
  }

  noteDeviceAt(address: string): void {
    this.known.set(sourceOf(address), true);
  }

  /** Whether to keep a slot for a SYN from here. It may be spoofed, so such SYNs get only a few. */
  expects(address: string): boolean {
    const source = sourceOf(address);
    return this.known.has(source) && (this.bySource.get(source)?.size ?? 0) < MAX_STRANGERS_PER_SOURCE / 4;
  }

  /** Undefined if the source has too many slots. `onEvicted` must close the connection. */
  admit(address: string, onEvicted: () => void): Slot | undefined {
    const source = sourceOf(address);
    if ((this.bySource.get(source)?.size ?? 0) >= MAX_STRANGERS_PER_SOURCE) return undefined;
    if (this.count >= MAX_STRANGERS) this.evictOne();
    const slots = this.bySource.get(source) ?? new Map<Slot, () => void>();
    const queue = this.known.has(source) ? this.queues.known : this.queues.other;
    let start = (): void => {};
    const slot: Slot = {
      get held() {
        return slots.has(slot);
      },
      awaitTurn: (onTurn) => {
        if (slots.has(slot)) queue.add(source, (start = onTurn));
      },
      onAuthenticated: () => {
        this.noteDeviceAt(address);
        queue.refund();
      },
      release: () => {
        if (!slots.delete(slot)) return;
        this.count--;
        queue.delete(source, start);
        if (slots.size === 0) this.bySource.delete(source);
      },
    };
    this.bySource.set(source, slots.set(slot, onEvicted));
    this.count++;
    return slot;
  }

  /** The oldest connection of the source with the most goes, and a known source's only if there is no other. */
  private evictOne(): void {
    let chosen: Map<Slot, () => void> | undefined;
    let highest = 0;
    for (const [source, slots] of this.bySource) {
      const rank = slots.size + (this.known.has(source) ? 0 : MAX_STRANGERS_PER_SOURCE);
      if (rank > highest) [chosen, highest] = [slots, rank];
    }
    const [oldest] = chosen!;
    const [slot, onEvicted] = oldest!;
    slot.release();
    onEvicted();
  }
}
