import { PagedBuffer } from '../../tcp/paged-buffer.ts';
import { RangeSet } from '../../tcp/range-set.ts';
import { ReceiveTuning } from '../buffer-tuning.ts';
import type { Connection } from '../connection.ts';
import type { DataSpace } from '../data-space.ts';
import type { Subflow } from '../subflow.ts';

const MAX_GAPS = 16_384;
/** The window's edge moves in steps of at least this, against silly windows (RFC 9293 section 3.8.6.2.2). */
const WINDOW_STEP = 4096;

/** The stream from the peer: reassembly across subflows, and the one receive window that they share. */
export class DataReceiver {
  /** The stream's bytes before this came in the SYN, and have no data sequence numbers. */
  origin = 0;
  space: DataSpace | undefined;
  /** The peer's last mapping had a 64-bit number, so our Data ACKs must. */
  wide = true;
  /** The stream is whole up to `next`, and the application has taken it up to `consumed`. */
  next = 0;
  consumed = 0;
  readonly buffer: PagedBuffer;
  private finAt = Infinity;
  /** The right edge of the window as advertised. It never moves back. */
  private edge = 0;
  private readonly early = new RangeSet();
  private readonly tuning = new ReceiveTuning();

  constructor(private readonly connection: Connection) {
    this.buffer = new PagedBuffer(connection.env.pool);
  }

  get finished(): boolean {
    return this.next === this.finAt;
  }

  get drained(): boolean {
    return this.consumed === this.finAt;
  }

  /** Mapped data has arrived, so MPTCP options pass from the peer to us. */
  get confirmed(): boolean {
    return this.next > this.origin || this.early.first !== undefined;
  }

  get dataAck(): number {
    return this.next + Number(this.finished);
  }

  /** What is left of the window that the peer knows of. */
  get window(): number {
    return Math.max(0, this.edge - this.next);
  }

  /** No subflow can have more than this on its way. */
  get span(): number {
    return Math.max(this.edge - this.consumed, this.tuning.size(this.connection.env.pool));
  }

  advertise(): number {
    const possible = this.possibleEdge();
    if (possible - this.edge >= WINDOW_STEP) this.edge = possible;
    return this.window;
  }

  acceptSynData(bytes: Uint8Array): void {
    this.origin = bytes.length;
    this.edge = Math.max(this.edge, bytes.length);
    this.insert(0, bytes, 0, bytes.length);
  }

  /** Whether bytes that end here are worth storing ahead of their turn on the subflow. */
  wantsEarly(end: number): boolean {
    return end > this.next && end <= Math.min(this.edge, this.finAt) && this.early.ranges.length < MAX_GAPS / 2;
  }

  /** Stores bytes that belong at `offset`. Of two copies the first stands (RFC 8684 section 3.3.1). */
  insert(offset: number, bytes: Uint8Array, start: number, end: number): void {
    const { early, connection } = this;
    // Without MPTCP the subflow has checked the window, and has acknowledged these bytes for good.
    const limit = connection.multipath ? Math.min(this.edge, this.finAt) : this.finAt;
    const to = Math.min(offset + end - start, limit);
    let from = Math.max(offset, this.next);
    if (offset + end - start > limit || (from > this.next && early.ranges.length >= MAX_GAPS)) {
      connection.env.counters.dataOutOfWindow++;
      connection.fallback.forbid();
      if (early.ranges.length >= MAX_GAPS) return;
    }
    if (from >= to || connection.state === 'closed') return;
    const first = from;
    while (from < to) {
      const stored = early.from(from);
      const gapEnd = Math.min(to, stored?.start ?? to);
      if (from < gapEnd) this.buffer.write(from, bytes, start + from - offset, start + gapEnd - offset);
      from = stored?.end ?? to;
    }
    if (first > this.next) return early.add(first, to);
    this.next = to;
    while (early.first && early.first.start <= this.next) this.next = Math.max(this.next, early.ranges.shift()!.end);
    connection.events.readable = true;
    if (this.finished) connection.acknowledgeSoon();
  }

  /** The stream ends at `offset`. A repeat is answered again, since it means that our Data ACK was lost. */
  onFin(offset: number, subflow: Subflow): void {
    const plausible =
      offset >= (this.early.ranges.at(-1)?.end ?? this.next) && offset <= Math.max(this.edge, this.next);
    if (this.finAt === Infinity && plausible) {
      this.finAt = offset;
      if (this.finished) this.connection.events.readable = true;
    }
    subflow.ackSoon();
  }

  consume(count: number): void {
    const { connection } = this;
    this.consumed += Math.min(count, this.next - this.consumed);
    this.buffer.release(this.consumed);
    this.tuning.onConsumed(connection.env.now, this.consumed, connection.subflows);
    // Tell the peer unasked only if it may be waiting for room.
    const opened = this.possibleEdge() - this.edge;
    if (opened >= Math.max(WINDOW_STEP, this.window) && !this.finished) connection.acknowledgeSoon();
  }

  private possibleEdge(): number {
    return this.consumed + this.tuning.size(this.connection.env.pool);
  }
}
