import { NO_BYTES } from '../packet/bytes.ts';
import { ECN_CONGESTED } from '../packet/ip.ts';
import { OptionKind, OptionLength, SACK_BLOCK_LENGTH } from '../packet/option-kind.ts';
import type { SegmentWriter } from '../packet/segment-writer.ts';
import { CWR, FIN, type Segment } from '../packet/segment.ts';
import type { MemoryAccount } from './memory.ts';
import { PagedBuffer } from './paged-buffer.ts';
import { type Range, RangeSet } from './range-set.ts';
import { toOffset, toWire } from './sequence.ts';
import type { ReceiveStatus } from './status.ts';
import type { Agreement } from './syn-options.ts';

const DELAYED_ACK_MS = 20;
const MAX_GAPS = 4096;
const MAX_SACK_BLOCKS = 4;
const NOTHING_AGREED = { sack: false, ecn: false };

/** Received bytes: `bytes[start..end]` stand at `offset`. The object is reused, and valid until the next call. */
export interface Text {
  offset: number;
  bytes: Uint8Array;
  start: number;
  end: number;
  /** Set if they came out of order: the run of waiting bytes that now includes them. They come again in their turn. */
  block: Readonly<Range> | undefined;
}

export type StoredBytes = Pick<PagedBuffer, 'view' | 'sum'>;

const text: Text = { offset: 0, bytes: NO_BYTES, start: 0, end: 0, block: undefined };

function textOf(offset: number, bytes: Uint8Array, start: number, end: number): Text {
  text.offset = offset;
  text.bytes = bytes;
  text.start = start;
  text.end = end;
  text.block = undefined;
  return text;
}

/** The receiving half: puts data in order, and decides when and what to acknowledge. */
export class Receiver implements ReceiveStatus {
  private irs = 0;
  private rcvNxt = 1;
  /** Last.ACK.sent of RFC 7323. */
  private lastAckSent = 1;
  private finAt = Infinity;
  private agreed: Pick<Agreement, 'sack' | 'ecn'> = NOTHING_AGREED;
  private readonly early = new RangeSet();
  private readonly earlyBuffer: PagedBuffer;
  /** An offset in each of the blocks that changed last, latest first (RFC 2018 section 4). */
  private recent: number[] = [];
  private duplicate: Range | undefined;
  private ackWanted = false;
  private delayedAckAt = Infinity;
  private unacknowledgedSegments = 0;
  private congestionSeen = false;
  private echoRtt = 0;
  private lastDataAt = -Infinity;

  constructor(private readonly memory: MemoryAccount) {
    this.earlyBuffer = new PagedBuffer(memory);
  }

  get next(): number {
    return this.rcvNxt;
  }

  /** RCV.NXT as on the wire. */
  get ackNumber(): number {
    return toWire(this.rcvNxt, this.irs);
  }

  get acknowledged(): number {
    return this.lastAckSent;
  }

  get rtt(): number {
    return this.echoRtt;
  }

  get dataAt(): number {
    return this.lastDataAt;
  }

  /** An acknowledgment should leave before the stack rests. */
  get ackDue(): boolean {
    return this.ackWanted;
  }

  /** When the delayed acknowledgment is due. */
  get due(): number {
    return this.delayedAckAt;
  }

  /** Every segment carries ECE, until the peer answers with CWR. */
  get congested(): boolean {
    return this.congestionSeen;
  }

  get earlyBytes(): StoredBytes {
    return this.earlyBuffer;
  }

  /** The end of the furthest data that has come. */
  get highest(): number {
    return this.early.ranges.at(-1)?.end ?? this.rcvNxt;
  }

  private get hasSacks(): boolean {
    return this.agreed.sack && (this.duplicate !== undefined || this.early.first !== undefined);
  }

  onSyn(irs: number, agreed: Agreement): void {
    this.irs = irs;
    this.agreed = agreed;
  }

  /** The owner has taken this much data from the peer's SYN or SYN+ACK itself. */
  skipSynData(length: number): void {
    this.lastAckSent = this.rcvNxt += length;
  }

  offsetOf(segment: Segment): number {
    return toOffset(segment.seq, this.irs, this.rcvNxt);
  }

  /** Notes an acceptable segment's FIN, and returns the part of its payload that is new and within the window. */
  trim(segment: Segment, window: number): Text | undefined {
    const { rcvNxt } = this;
    if (rcvNxt > this.finAt) return undefined;
    const offset = this.offsetOf(segment);
    const limit = Math.min(this.finAt, rcvNxt + window);
    const end = offset + segment.payloadLength;
    if (segment.flags & FIN && end <= limit && end >= this.highest) this.finAt = end;
    if (end > limit || segment.flags & FIN) this.ackWanted = true;
    if (offset < rcvNxt) this.onDuplicate(offset, Math.min(end, rcvNxt));
    const from = Math.max(offset, rcvNxt);
    const to = Math.min(end, limit);
    const shift = segment.start - offset;
    return from < to ? textOf(from, segment.bytes, from + shift, to + shift) : undefined;
  }

  /** Reads what a segment with new data says of the path. `echoedAt` is from `Timestamps.echoedAt`. */
  observe(now: number, segment: Segment, echoedAt: number): void {
    if (this.agreed.ecn) {
      if (segment.flags & CWR) this.congestionSeen = false;
      if (segment.ecn === ECN_CONGESTED) this.congestionSeen = this.ackWanted = true;
    }
    const sample = now - echoedAt + 1;
    if (!(sample > 0)) return;
    // The sender's pauses inflate these samples, so low ones count for more.
    const rtt = this.echoRtt;
    this.echoRtt = rtt === 0 || sample < rtt ? sample : rtt + Math.min(sample - rtt, rtt) / 16;
  }

  /** New data is acknowledged with every second segment, or after a delay (RFC 9293 section 3.8.6.3). */
  scheduleAck(now: number, segments: number, smoothedRtt: number): void {
    // After a pause the sender is measuring the path or waiting on a small window: a delay would mislead it.
    const resumed = now - this.lastDataAt > smoothedRtt / 2;
    this.lastDataAt = now;
    this.unacknowledgedSegments += segments;
    if (resumed || this.unacknowledgedSegments >= 2) this.ackWanted = true;
    else this.delayedAckAt = now + DELAYED_ACK_MS;
  }

  /** Moves RCV.NXT past text that starts there. */
  advance(inOrder: Text): Text {
    this.rcvNxt += inOrder.end - inOrder.start;
    if (this.early.first) this.ackWanted = true;
    return inOrder;
  }

  /** The next of the stored bytes whose gap has been filled. */
  read(): Text | undefined {
    const { early, earlyBuffer, rcvNxt } = this;
    while (early.first && early.first.end <= rcvNxt) early.ranges.shift();
    const range = early.first;
    if (!range || range.start > rcvNxt) {
      earlyBuffer.release(rcvNxt);
      return undefined;
    }
    const view = earlyBuffer.view(rcvNxt, range.end);
    return this.advance(textOf(rcvNxt, view, 0, view.length));
  }

  /** What storing out-of-order text at `offset` would do to the SACK blocks. */
  placeOf(offset: number): 'adjoins' | 'new-block' | 'no-room' {
    if (!this.memory.hasCredit) return 'no-room';
    if (this.blockAt(offset)) return 'adjoins';
    return this.early.ranges.length < MAX_GAPS ? 'new-block' : 'no-room';
  }

  /** Keeps out-of-order text until its turn. */
  store(waiting: Text): Text {
    const { early } = this;
    const { offset: from, bytes, start, end } = waiting;
    const to = from + end - start;
    this.ackWanted = true;
    if (to <= (this.blockAt(from)?.end ?? from)) this.onDuplicate(from, to);
    else this.earlyBuffer.write(from, bytes, start, end);
    early.add(from, to);
    const block = (waiting.block = early.at(from)!);
    if (early.at(this.recent[0] ?? 0) !== block) {
      const others = this.recent.filter((at) => at >= this.rcvNxt && early.at(at) !== block);
      this.recent = [from, ...others].slice(0, MAX_SACK_BLOCKS);
    }
    return waiting;
  }

  /** True once, when all that precedes the peer's FIN has been read. */
  takeFin(): boolean {
    if (this.rcvNxt !== this.finAt) return false;
    this.rcvNxt++;
    this.ackWanted = true;
    return true;
  }

  /** Reports a range that came twice in the next acknowledgment (RFC 2883). */
  onDuplicate(start: number, end: number): void {
    if (start < end) this.duplicate = { start, end };
    this.ackWanted = true;
  }

  requestAck(): void {
    this.ackWanted = true;
  }

  /** A segment has left that acknowledges RCV.NXT. Data segments have no room for SACKs. */
  onAckSent(withSacks: boolean): void {
    this.lastAckSent = this.rcvNxt;
    this.unacknowledgedSegments = 0;
    this.delayedAckAt = Infinity;
    if (withSacks || !this.hasSacks) this.ackWanted = false;
  }

  writeSacks(writer: SegmentWriter): void {
    if (!this.hasSacks) return;
    const blocks = this.duplicate ? [this.duplicate] : [];
    for (const offset of this.recent) {
      const block = this.early.at(offset);
      if (block && !blocks.includes(block)) blocks.push(block);
    }
    this.duplicate = undefined;
    const fitting = Math.floor((writer.room - OptionLength.header) / SACK_BLOCK_LENGTH);
    blocks.length = Math.min(blocks.length, Math.max(0, fitting));
    if (blocks.length === 0) return;
    writer.option(OptionKind.sack, OptionLength.header + SACK_BLOCK_LENGTH * blocks.length);
    for (const { start, end } of blocks) {
      writer.u32(toWire(start, this.irs));
      writer.u32(toWire(end, this.irs));
    }
  }

  onTimer(): void {
    this.delayedAckAt = Infinity;
    this.ackWanted = true;
  }

  close(): void {
    this.earlyBuffer.clear();
  }

  private blockAt(offset: number): Range | undefined {
    return this.early.at(offset) ?? this.early.at(offset - 1);
  }
}
