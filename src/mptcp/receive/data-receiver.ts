import type { WireDsn } from '../../packet/dss.ts';
import type { MemoryAccount } from '../../tcp/memory.ts';
import { PagedBuffer } from '../../tcp/paged-buffer.ts';
import { RangeSet } from '../../tcp/range-set.ts';
import { type MeasuredSubflow, ReceiveTuning } from '../buffer-tuning.ts';
import { DataSpace } from '../data-space.ts';
import type { Environment } from '../environment.ts';

const MAX_GAPS = 16_384;
/** The window's edge moves in steps of this or half the buffer, against silly windows (RFC 9293 section 3.8.6.2.2). */
const WINDOW_STEP = 4096;

/** The bits of `DataReceiver.takeEvents`. */
export const ReceiveEvent = {
  readable: 1,
  /** The last gap before the DATA_FIN has been filled, which the peer should learn at once. */
  completed: 2,
} as const;

/** The stream from the peer: reassembly across subflows, and the one receive window that they share. */
export class DataReceiver {
  private readonly buffer: PagedBuffer;
  private numbering: DataSpace | undefined;
  private wideNumbers = true;
  private synBytes = 0;
  private wholeTo = 0;
  private consumed = 0;
  private finAt = Infinity;
  /** The right edge of the window as advertised. It never moves back. */
  private edge = 0;
  private dropped = false;
  private events = 0;
  private readonly early = new RangeSet();
  private readonly tuning = new ReceiveTuning();

  constructor(
    private readonly env: Pick<Environment, 'counters'>,
    private readonly memory: MemoryAccount,
  ) {
    this.buffer = new PagedBuffer(memory);
  }

  /** The stream's bytes before this came in the SYN, and have no data sequence numbers. */
  get origin(): number {
    return this.synBytes;
  }

  get space(): DataSpace | undefined {
    return this.numbering;
  }

  /** The peer's last mapping had a 64-bit number, so our Data ACKs must. */
  get wide(): boolean {
    return this.wideNumbers;
  }

  /** The stream is whole up to here. */
  get next(): number {
    return this.wholeTo;
  }

  get readable(): number {
    return this.wholeTo - this.consumed;
  }

  /** The whole stream has arrived. */
  get finished(): boolean {
    return this.wholeTo === this.finAt;
  }

  /** The application has taken the whole stream. */
  get drained(): boolean {
    return this.consumed === this.finAt;
  }

  /** Mapped data has arrived, so MPTCP options pass from the peer to us. */
  get confirmed(): boolean {
    return this.wholeTo > this.synBytes || this.early.first !== undefined;
  }

  /** Data has been dropped that its subflow had acknowledged. */
  get droppedData(): boolean {
    return this.dropped;
  }

  get dataAck(): number {
    return this.wholeTo + Number(this.finished);
  }

  /** What is left of the window that the peer knows of. */
  get window(): number {
    return Math.max(0, this.edge - this.wholeTo);
  }

  /** No subflow can have more than this on its way. */
  get span(): number {
    return Math.max(this.edge - this.consumed, this.tuning.size(this.memory));
  }

  private get windowStep(): number {
    return Math.min(WINDOW_STEP, this.tuning.size(this.memory) / 2);
  }

  /** The `ReceiveEvent` bits that have been raised since the last call. */
  takeEvents(): number {
    const { events } = this;
    this.events = 0;
    return events;
  }

  advertise(): number {
    const possible = this.possibleEdge();
    if (possible - this.edge >= this.windowStep) this.edge = possible;
    return this.window;
  }

  acceptSynData(bytes: Uint8Array): void {
    this.synBytes = bytes.length;
    this.edge = Math.max(this.edge, bytes.length);
    this.insert(0, bytes, 0, bytes.length);
  }

  /** The SYN takes the first number, and its data takes none (RFC 8684 appendix B.2). */
  numberFrom(idsn: WireDsn): void {
    this.numbering = new DataSpace(idsn, this.synBytes - 1);
  }

  /**
   * The offset that a mapping's number stands for. Without the peer's key, the first mapping shows where its numbers
   * start, and is taken to lie at `presumed` (draft-paasch-mptcp-syncookies section 3.2). That needs all 64 bits.
   */
  locate(dsn: WireDsn, presumed: number): number | undefined {
    if (!this.numbering && !dsn.wide) return undefined;
    this.numbering ??= new DataSpace(dsn, presumed);
    this.wideNumbers = dsn.wide;
    return this.numbering.toOffset(dsn, this.wholeTo);
  }

  /** Whether bytes that end here are worth storing ahead of their turn on the subflow. */
  wantsEarly(end: number): boolean {
    const hasRoom = this.memory.hasCredit && this.early.ranges.length < MAX_GAPS / 2;
    return hasRoom && end > this.wholeTo && end <= Math.min(this.edge, this.finAt);
  }

  /** Stores mapped bytes that belong at `offset`. Of two copies the first stands (RFC 8684 section 3.3.1). */
  insert(offset: number, bytes: Uint8Array, start: number, end: number): void {
    this.store(offset, bytes, start, end, Math.min(this.edge, this.finAt));
  }

  /** Without MPTCP the subflow has checked the window, and has acknowledged these bytes for good. */
  insertPlain(offset: number, bytes: Uint8Array, start: number, end: number): void {
    this.store(offset, bytes, start, end, this.finAt);
  }

  /** The stream ends at `offset`. */
  onFin(offset: number): void {
    const highest = this.early.ranges.at(-1)?.end ?? this.wholeTo;
    if (this.finAt < Infinity || offset < highest || offset > Math.max(this.edge, this.wholeTo)) return;
    this.finAt = offset;
    if (this.finished) this.events |= ReceiveEvent.readable;
  }

  peek(count: number): Uint8Array[] {
    return this.buffer.views(this.consumed, this.consumed + count);
  }

  /** Returns whether to tell the peer of the new window unasked, because it may be waiting for room. */
  consume(now: number, count: number, subflows: readonly MeasuredSubflow[]): boolean {
    this.consumed += Math.min(count, this.readable);
    this.buffer.release(this.consumed);
    this.tuning.onConsumed(now, this.consumed, subflows);
    return this.possibleEdge() - this.edge >= Math.max(this.windowStep, this.window) && !this.finished;
  }

  close(): void {
    this.buffer.clear();
  }

  private store(offset: number, bytes: Uint8Array, start: number, end: number, limit: number): void {
    const { early } = this;
    const to = Math.min(offset + end - start, limit);
    const first = Math.max(offset, this.wholeTo);
    if (offset + end - start > limit || (first > this.wholeTo && early.ranges.length >= MAX_GAPS)) {
      this.env.counters.dataOutOfWindow++;
      this.dropped = true;
      if (early.ranges.length >= MAX_GAPS) return;
    }
    if (first >= to) return;
    if (first > this.wholeTo && !this.memory.hasCredit) {
      this.env.counters.dataTooScattered++;
      this.dropped = true;
      return;
    }
    for (let from = first; from < to;) {
      const stored = early.from(from);
      const gapEnd = Math.min(to, stored?.start ?? to);
      if (from < gapEnd) this.buffer.write(from, bytes, start + from - offset, start + gapEnd - offset);
      from = stored?.end ?? to;
    }
    if (first > this.wholeTo) return early.add(first, to);
    this.wholeTo = to;
    while (early.first && early.first.start <= this.wholeTo) {
      this.wholeTo = Math.max(this.wholeTo, early.ranges.shift()!.end);
    }
    this.events |= ReceiveEvent.readable | (this.finished ? ReceiveEvent.completed : 0);
  }

  private possibleEdge(): number {
    return this.consumed + this.tuning.size(this.memory);
  }
}
