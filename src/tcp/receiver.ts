import { ECN_CONGESTED } from '../packet/ip.ts';
import { OptionKind } from '../packet/option-kind.ts';
import type { SegmentWriter } from '../packet/segment-writer.ts';
import { CWR, FIN, type Segment } from '../packet/segment.ts';
import type { Timer } from './environment.ts';
import { PagedBuffer } from './paged-buffer.ts';
import { type Range, RangeSet } from './range-set.ts';
import { toWire } from './sequence.ts';
import type { Tcb } from './tcb.ts';

const DELAYED_ACK_MS = 20;
const MAX_GAPS = 4096;
const MAX_SACK_BLOCKS = 4;

/** The sending half's mirror: puts data in order, and decides when and what to acknowledge. */
export class Receiver {
  /** IRS and RCV.NXT. */
  irs = 0;
  next = 1;
  /** An acknowledgment should leave before the stack rests. */
  ackDue = false;
  /** Every segment carries ECE, until the peer answers with CWR. */
  congested = false;
  /** The round trip as a receiver sees it, from timestamps. Zero until measured. */
  rtt = 0;
  dataAt = -Infinity;
  /** Last.ACK.sent of RFC 7323. */
  acknowledged = 1;
  private finAt = Infinity;
  private readonly early = new RangeSet();
  private readonly earlyBytes: PagedBuffer;
  /** An offset in each of the blocks that changed last, latest first (RFC 2018 section 4). */
  private recent: number[] = [];
  private duplicate: Range | undefined;
  private unacknowledgedSegments = 0;
  private timer: Timer | undefined;

  constructor(private readonly tcb: Tcb) {
    this.earlyBytes = new PagedBuffer(tcb.env.pool);
  }

  get finished(): boolean {
    return this.next > this.finAt;
  }

  get hasSacks(): boolean {
    return this.tcb.agreed.sack && (this.duplicate !== undefined || this.early.first !== undefined);
  }

  ackSoon(): void {
    this.ackDue = true;
    this.tcb.owner.wake();
  }

  /** Takes the payload and FIN of an acceptable segment whose payload starts at `offset`. */
  onSegment(segment: Segment, offset: number): void {
    const { tcb } = this;
    if (this.finished) return;
    const limit = Math.min(this.finAt, this.next + tcb.owner.acceptableWindow());
    const end = offset + segment.payloadLength;
    if (segment.flags & FIN && end <= limit && end >= (this.early.ranges.at(-1)?.end ?? this.next)) this.finAt = end;
    if (end > limit || segment.flags & FIN) this.ackDue = true;
    if (offset < this.next) this.onDuplicate(offset, Math.min(end, this.next));

    const from = Math.max(offset, this.next);
    const to = Math.min(end, limit);
    if (from < to) {
      this.observe(segment, to - from);
      const start = segment.start + from - offset;
      if (from === this.next) this.deliver(segment.bytes, start, start + to - from);
      else this.keep(from, to, segment.bytes, start);
    }
    if (this.next === this.finAt && tcb.state !== 'closed') {
      this.next++;
      this.ackDue = true;
      tcb.onFin();
    }
  }

  /** Reports a range that came twice in the next acknowledgment (RFC 2883). */
  onDuplicate(start: number, end: number): void {
    if (start < end) this.duplicate = { start, end };
    this.ackDue = true;
  }

  /** A segment has left that acknowledges RCV.NXT. Data segments have no room for SACKs. */
  onAckSent(withSacks: boolean): void {
    this.acknowledged = this.next;
    this.unacknowledgedSegments = 0;
    this.timer?.arm(Infinity);
    if (withSacks || !this.hasSacks) this.ackDue = false;
  }

  writeSacks(writer: SegmentWriter): void {
    const blocks = this.duplicate ? [this.duplicate] : [];
    for (const offset of this.recent) {
      const block = this.early.at(offset);
      if (block && !blocks.includes(block)) blocks.push(block);
    }
    this.duplicate = undefined;
    blocks.length = Math.min(blocks.length, Math.max(0, (writer.room - 2) >> 3));
    if (blocks.length === 0) return;
    writer.option(OptionKind.sack, 2 + 8 * blocks.length);
    for (const { start, end } of blocks) {
      writer.u32(toWire(start, this.irs));
      writer.u32(toWire(end, this.irs));
    }
  }

  /** The acknowledgment has been delayed long enough. */
  onTimer(): void {
    this.ackSoon();
  }

  close(): void {
    this.timer?.dispose();
    this.earlyBytes.clear();
  }

  private observe(segment: Segment, length: number): void {
    const { env, agreed, stats, timestamps, rtt, sender } = this.tcb;
    stats.bytesIn += length;
    if (agreed.ecn) {
      if (segment.flags & CWR) this.congested = false;
      if (segment.ecn === ECN_CONGESTED) this.congested = this.ackDue = true;
    }
    // The sender's pauses inflate these samples, so low ones count for more.
    const sample = env.now - timestamps.echoedAt(segment) + 1;
    if (sample > 0)
      this.rtt = this.rtt === 0 || sample < this.rtt ? sample : this.rtt + Math.min(sample - this.rtt, this.rtt) / 16;

    // After a pause the sender is measuring the path or waiting on a small window: a delay would mislead it.
    const resumed = env.now - this.dataAt > rtt.smoothed / 2;
    this.dataAt = env.now;
    this.unacknowledgedSegments += length > sender.segmentSize ? 2 : 1;
    if (resumed || this.unacknowledgedSegments >= 2) this.ackDue = true;
    else (this.timer ??= env.timer(this)).arm(env.now + DELAYED_ACK_MS);
  }

  private deliver(bytes: Uint8Array, start: number, end: number): void {
    const { tcb, early, earlyBytes } = this;
    this.advance(bytes, start, end);
    if (early.first) this.ackDue = true;
    for (let range = early.first; range && range.start <= this.next; range = early.first) {
      while (this.next < range.end && tcb.state !== 'closed') {
        const view = earlyBytes.view(this.next, range.end);
        this.advance(view, 0, view.length);
      }
      early.ranges.shift();
    }
    earlyBytes.release(this.next);
  }

  private advance(bytes: Uint8Array, start: number, end: number): void {
    const offset = this.next;
    this.next += end - start;
    this.tcb.owner.onData(offset, bytes, start, end);
  }

  private keep(from: number, to: number, bytes: Uint8Array, start: number): void {
    const { tcb, early } = this;
    const block = early.at(from) ?? early.at(from - 1);
    if (!block && early.ranges.length >= MAX_GAPS) {
      tcb.env.counters.reassemblyFull++;
      return;
    }
    if (!block) {
      // With MPTCP an acknowledgment holds two blocks, so one that waits for the batch's end could miss some.
      if (this.ackDue && early.first) tcb.output.sendAck();
      if (from > (early.ranges.at(-1)?.end ?? 0)) tcb.stats.gaps++;
    }
    this.ackDue = true;
    if (block && to <= block.end) this.onDuplicate(from, to);
    else this.earlyBytes.write(from, bytes, start, start + to - from);
    early.add(from, to);
    const merged = early.at(from)!;
    tcb.owner.onEarlyData(this.earlyBytes, merged, from, to);
    if (early.at(this.recent[0] ?? 0) === merged) return;
    this.recent = [from, ...this.recent.filter((at) => at >= this.next && early.at(at) !== merged)].slice(
      0,
      MAX_SACK_BLOCKS,
    );
  }
}
