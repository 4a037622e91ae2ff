// One direction of an emulated link: a drop-tail queue, a rate, then a delay. It keeps time by whatever clock it is given.
import { setIpLength } from '../packet/burst.ts';
import { Replay } from './replay.ts';

/** A `Stack` is one, and so is the simulator. */
export interface Clock {
  now(): number;
  schedule(delayMs: number, action: () => void): () => void;
}

/** Probabilities are per packet, from 0 to 1. */
export interface Shape {
  /** Mbit/s of whole IP packets. */
  readonly rate: number;
  /** A recording that serves the queue in place of `rate`, which should be its mean and still sizes the queue. */
  readonly chances: readonly number[] | undefined;
  /** A policer before the queue: a token bucket of `bucketBytes` that fills at this many Mbit/s. */
  readonly policedRate: number;
  readonly bucketBytes: number;
  /** One way. */
  readonly delayMs: number;
  /** Up to this much more delay, at random. It never reorders. */
  readonly jitterMs: number;
  /** The queue holds what the link sends in this time, unless `queueBytes` is smaller. */
  readonly queueMs: number;
  readonly queueBytes: number;
  readonly loss: number;
  /** The packet comes late by up to `reorderMs`, and others overtake it. */
  readonly reorder: number;
  readonly reorderMs: number;
  readonly duplicate: number;
  /** Larger packets vanish, with no ICMP error. */
  readonly mtu: number;
  /** An ECN-capable packet that has to queue for longer is marked. */
  readonly markAfterMs: number;
  /** Passes nothing, and loses what was on its way. */
  readonly cut: boolean;
}

const IDEAL: Shape = {
  rate: Infinity,
  chances: undefined,
  policedRate: Infinity,
  bucketBytes: 0,
  delayMs: 0,
  jitterMs: 0,
  queueMs: 100,
  queueBytes: Infinity,
  loss: 0,
  reorder: 0,
  reorderMs: 10,
  duplicate: 0,
  mtu: Infinity,
  markAfterMs: Infinity,
  cut: false,
};

/** However short its time, a queue has room for a few full packets. */
const MIN_QUEUE_BYTES = 4500;
export const BYTES_PER_MS_PER_MBIT = 125;

export type Deliver = (packet: Buffer) => void;

interface Transit {
  readonly packet: Buffer;
  readonly deliver: Deliver;
  /** When its last bit leaves the queue, and when it reaches the far end. */
  departure: number;
  arrival: number;
  next: Transit | undefined;
}

export class Pipe {
  readonly stats = { packets: 0, bytes: 0, lost: 0, overflowed: 0, marked: 0, queuedMs: 0 };
  private current: Shape;
  private head: Transit | undefined;
  private tail: Transit | undefined;
  private busyUntil = -Infinity;
  private replay: Replay | undefined;
  /** When the policer's bucket will be full again. */
  private refilledAt = -Infinity;
  private cancel: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly random: () => number,
    shape: Partial<Shape> = {},
  ) {
    this.current = { ...IDEAL, ...shape };
    this.replay = shape.chances && new Replay(shape.chances, clock.now());
  }

  get shape(): Shape {
    return this.current;
  }

  /** Takes the packet over. A pipe with no rate limit and no delay delivers before it returns. */
  send(packet: Buffer, deliver: Deliver): void {
    const { cut, mtu, loss, duplicate } = this.current;
    if (cut || packet.length > mtu || (loss > 0 && this.random() < loss)) {
      this.stats.lost++;
      return;
    }
    const copy = duplicate > 0 && this.random() < duplicate ? Buffer.from(packet) : undefined;
    this.enqueue(packet, deliver);
    if (copy) this.enqueue(copy, deliver);
  }

  /** Changes the named properties. What is still queued leaves at the new rate. */
  reshape(change: Partial<Shape>): void {
    this.current = { ...this.current, ...change };
    const now = this.clock.now();
    if ('chances' in change) this.replay = change.chances && new Replay(change.chances, now);
    else if (this.replay && !this.current.cut) return;
    if (this.current.cut) this.head = this.tail = undefined;
    this.busyUntil = now;
    let lastArrival = now;
    for (let transit = this.head; transit; transit = transit.next) {
      if (transit.departure > now) {
        transit.departure = this.occupy(now, transit.packet.length);
        transit.arrival = Math.max(lastArrival, transit.departure + this.current.delayMs);
      }
      lastArrival = transit.arrival;
    }
    this.cancel?.();
    this.arm();
  }

  private enqueue(packet: Buffer, deliver: Deliver): void {
    const shape = this.current;
    const now = this.clock.now();
    const wait = this.busyUntil - now;
    if (this.polices(now, packet.length)) {
      this.stats.overflowed++;
      return;
    }
    if (wait > 0) {
      const bytesPerMs = shape.rate * BYTES_PER_MS_PER_MBIT;
      const room = Math.max(MIN_QUEUE_BYTES, Math.min(shape.queueBytes, shape.queueMs * bytesPerMs));
      if ((this.replay?.queuedBytes(now) ?? wait * bytesPerMs) + packet.length > room) {
        this.stats.overflowed++;
        return;
      }
      this.stats.queuedMs += wait;
      if (wait > shape.markAfterMs && markCongestion(packet)) this.stats.marked++;
    }
    this.stats.packets++;
    this.stats.bytes += packet.length;
    const departure = this.occupy(now, packet.length);
    const arrival = departure + shape.delayMs + (shape.jitterMs > 0 ? this.random() * shape.jitterMs : 0);
    if (arrival <= now && !this.head) {
      this.arrive(packet, deliver);
      return;
    }
    const transit: Transit = { packet, deliver, departure, arrival, next: undefined };
    if (this.tail) this.tail.next = transit;
    else this.head = transit;
    this.tail = transit;
    if (!this.cancel) this.arm();
  }

  private polices(now: number, bytes: number): boolean {
    const bytesPerMs = this.current.policedRate * BYTES_PER_MS_PER_MBIT;
    if (bytesPerMs === Infinity) return false;
    const refilledAt = Math.max(now, this.refilledAt) + bytes / bytesPerMs;
    if ((refilledAt - now) * bytesPerMs > this.current.bucketBytes) return true;
    this.refilledAt = refilledAt;
    return false;
  }

  private occupy(now: number, bytes: number): number {
    if (this.replay) return (this.busyUntil = this.replay.serve(now, bytes));
    this.busyUntil = Math.max(now, this.busyUntil) + bytes / (this.current.rate * BYTES_PER_MS_PER_MBIT);
    return this.busyUntil;
  }

  private arm(): void {
    this.cancel = this.head && this.clock.schedule(Math.max(0, this.head.arrival - this.clock.now()), this.drain);
  }

  private readonly drain = (): void => {
    // The timer was set for the head, which therefore goes even if rounding has the clock a hair short of it.
    const due = Math.max(this.clock.now(), this.head?.arrival ?? 0);
    while (this.head && this.head.arrival <= due) {
      const { packet, deliver, next } = this.head;
      this.head = next;
      if (!next) this.tail = undefined;
      this.arrive(packet, deliver);
    }
    this.cancel?.();
    this.arm();
  };

  private arrive(packet: Buffer, deliver: Deliver): void {
    const { reorder, reorderMs } = this.current;
    if (reorder > 0 && this.random() < reorder) {
      this.clock.schedule(this.random() * reorderMs, () => {
        if (!this.current.cut) deliver(packet);
      });
    } else {
      deliver(packet);
    }
  }
}

/** Sets Congestion Experienced (RFC 3168) if the packet is ECN-capable. */
function markCongestion(packet: Buffer): boolean {
  const field = packet[0]! >> 4 === 4 ? 0x03 : 0x30;
  if ((packet[1]! & field) === 0) return false;
  packet[1]! |= field;
  setIpLength(packet, 0, packet.length);
  return true;
}
