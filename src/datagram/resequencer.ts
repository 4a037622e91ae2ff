// One flow's incoming frames: it removes repeats, and puts a flow that is spread over paths back in order.
import { ReplayWindow } from '../session/replay-window.ts';
import { FRAME_COST } from './reassembler.ts';
import type { DataFrame } from './wire.ts';

/** The window counts in 32 bits, so it starts afresh before they run out. */
const WINDOW_START = 2 ** 16;
const WINDOW_END = 2 ** 31;

interface Held {
  readonly frame: DataFrame;
  readonly at: number;
}

export class Resequencer {
  /** The memory that held frames take, in bytes. */
  holding = 0;
  /** By position. Positions are sequence numbers that do not wrap. */
  private readonly held = new Map<number, Held>();
  /** The last position that each path has brought. */
  private readonly reached: number[] = [];
  private seen = new ReplayWindow();
  private origin: number | undefined;
  private next = 0;

  constructor(private readonly deliver: (frame: DataFrame) => void) {}

  /** False for a frame that has come before, or is too late to tell. With `mayHold` false, nothing waits. */
  receive(now: number, frame: DataFrame, path: number, mayHold: boolean): boolean {
    const position = this.positionOf(frame.sequence);
    if (position < 0 || !this.seen.allows(position)) return false;
    this.seen.add(position);
    this.reached[path] = position;
    if (position > this.next && frame.ordered && mayHold) {
      this.held.set(position, { frame: { ...frame, payload: new Uint8Array(frame.payload) }, at: now });
      this.holding += frame.payload.length + FRAME_COST;
      return true;
    }
    this.skipTo(position);
    this.deliver(frame);
    if (position === this.next) this.skipTo(++this.next);
    return true;
  }

  /**
   * Gives up on the frames that all `paths` have passed, since each keeps its own order, and on those that others have
   * awaited for `waitMs`. Returns when to call again.
   */
  release(now: number, paths: readonly number[], waitMs: number): number {
    if (this.held.size > 0 && paths.length > 0) this.skipTo(Math.min(...paths.map((path) => this.reached[path] ?? 0)));
    for (const [position, { at }] of this.held) {
      if (now < at + waitMs) return at + waitMs;
      this.skipTo(position);
    }
    return Infinity;
  }

  private positionOf(sequence: number): number {
    if (this.origin === undefined || this.seen.newest > WINDOW_END) {
      this.skipTo(this.seen.newest);
      this.seen = new ReplayWindow();
      this.seen.newest = WINDOW_START - 1;
      this.reached.length = 0;
      this.origin = sequence - WINDOW_START;
      this.next = WINDOW_START;
    }
    const { newest } = this.seen;
    return newest + ((sequence - this.origin - newest) | 0);
  }

  /** Delivers what is held before `position`, and whatever follows from there without a gap. */
  private skipTo(position: number): void {
    if (position > this.next) {
      if (this.held.size > 0) {
        const early = [...this.held.keys()].filter((one) => one < position);
        for (const one of early.sort((a, b) => a - b)) this.take(one);
      }
      this.next = position;
    }
    while (this.held.size > 0 && this.take(this.next)) this.next++;
  }

  private take(position: number): boolean {
    const held = this.held.get(position);
    if (!held) return false;
    this.held.delete(position);
    this.holding -= held.frame.payload.length + FRAME_COST;
    this.deliver(held.frame);
    return true;
  }
}
