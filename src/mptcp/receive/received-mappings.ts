import { sumBytes } from '../../packet/checksum.ts';
import { dssChecksum, type WireDsn } from '../../packet/dss.ts';
import { type Capable, encodeMptcpOption, ResetReason } from '../../packet/mptcp-option.ts';
import type { Segment } from '../../packet/segment.ts';
import { PagedBuffer } from '../../tcp/paged-buffer.ts';
import { firstEndingAfter, type Range } from '../../tcp/range-set.ts';
import type { StoredBytes } from '../../tcp/receiver.ts';
import { toOffset } from '../../tcp/sequence.ts';
import { DataSpace } from '../data-space.ts';
import type { Subflow } from '../subflow.ts';

/** Where mapped bytes go: the data stream, or the control stream. */
export interface MappedStream {
  readonly space: DataSpace | undefined;
  readonly next: number;
  insert(offset: number, bytes: Uint8Array, start: number, end: number, subflow: Subflow): void;
  onFin(offset: number, subflow: Subflow): void;
}

/** Subflow bytes `start` to `end` belong at `data` in the stream. */
interface Mapping {
  readonly stream: MappedStream;
  readonly start: number;
  readonly end: number;
  readonly data: number;
  readonly fin: boolean;
  readonly checksum: number;
}

/** Mappings whose data has not all come in order. A segment that would add another is dropped. */
const MAX_MAPPINGS = 32_768;
/** A network that merges segments loses a mapping now and then; one that strips options loses them all. */
const MAX_UNMAPPED_SEGMENTS = 4;

const scratch: WireDsn = { high: 0, low: 0, wide: true };

/** Places one subflow's bytes in the stream, by the peer's mappings (RFC 8684 section 3.3.1). */
export class Inbound {
  /** Sorted, and never overlapping. */
  private readonly mappings: Mapping[] = [];
  /** Bytes that wait for the rest of their mapping, to be checked, or for the mapping itself. */
  private readonly held: PagedBuffer;
  private heldStart = 0;
  private heldEnd = 0;
  private unmappedSegments = 0;

  constructor(private readonly subflow: Subflow) {
    this.held = new PagedBuffer(subflow.connection.env.pool);
  }

  get holdsUnmapped(): boolean {
    return this.unmappedSegments > 0;
  }

  /** Notes the DSS mapping of a segment that starts at `offset`. False drops the segment. */
  learn(segment: Segment, offset: number): boolean {
    const { dss } = segment;
    const { subflow } = this;
    const { receiver, fallback, opening } = subflow.connection;
    if (dss.length === 0) {
      if (fallback.contradicts(segment)) fallback.forbid();
      fallback.onPeerFallback(subflow);
      return true;
    }
    const length = dss.length - Number(dss.fin);
    const start = length === 0 ? offset : toOffset(dss.ssn, -subflow.synBytesIn, offset);
    // Without the peer's key, the first mapping shows where its numbers start (draft-paasch-mptcp-syncookies 3.2).
    if (!receiver.space && !dss.dsn.wide) return false;
    receiver.space ??= new DataSpace(dss.dsn, start - 1);
    receiver.wide = dss.dsn.wide;
    const data = receiver.space.toOffset(dss.dsn, receiver.next);
    // Version 0 ignores a checksum that was not agreed (RFC 6824 section 3.3).
    const checksum = opening.version === 0 && !opening.checksums ? -1 : dss.checksum;
    const mapping = { stream: receiver, start, end: start + length, data, fin: dss.fin, checksum };
    if (length > 0) return segment.payloadLength === 0 || this.add(mapping);
    if (this.checksumMatches(mapping, 0, 0)) receiver.onFin(data, subflow);
    return true;
  }

  /** The same for a mapping with the S bit. */
  learnControl(segment: Segment, offset: number, stream: MappedStream): boolean {
    const { dss } = segment;
    const { space } = stream;
    if (!space || dss.length === 0 || segment.payloadLength === 0) return false;
    const start = toOffset(dss.ssn, -this.subflow.synBytesIn, offset);
    const data = space.toOffset(dss.dsn, stream.next);
    return this.add({ stream, start, end: start + dss.length, data, fin: false, checksum: dss.checksum });
  }

  /** MP_CAPABLE with a length maps the first bytes (RFC 8684 section 3.1). */
  learnFirst({ dataLength = 0, checksum = -1 }: Capable): boolean {
    const start = 1 + this.subflow.synBytesIn;
    const stream = this.subflow.connection.receiver;
    return (
      dataLength === 0 || this.add({ stream, start, end: start + dataLength, data: start - 1, fin: false, checksum })
    );
  }

  /** Takes the subflow's next bytes. */
  onData(offset: number, bytes: Uint8Array, start: number, end: number): void {
    const { connection, tcb } = this.subflow;
    while (start < end && !tcb.ended) {
      if (!connection.multipath) return connection.receiver.insert(offset - 1, bytes, start, end);
      const mapping = this.mappings[0];
      const direct = mapping !== undefined && this.heldStart === this.heldEnd && mapping.start <= offset;
      const count = Math.min(end - start, direct ? mapping.end - offset : Infinity);
      if (direct && (mapping.checksum < 0 || count === mapping.end - mapping.start)) {
        if (mapping.checksum >= 0 && !this.verify(mapping, sumBytes(bytes, start, start + count))) continue;
        mapping.stream.insert(mapping.data + offset - mapping.start, bytes, start, start + count, this.subflow);
        if (offset + count === mapping.end) this.finish(mapping);
      } else if (
        !direct &&
        this.heldStart === this.heldEnd &&
        !connection.receiver.confirmed &&
        connection.fallback.allowed
      ) {
        connection.fallback.onOptionsMissing(this.subflow);
        continue;
      } else {
        this.hold(offset, bytes, start, start + count);
      }
      start += count;
      offset += count;
    }
  }

  /**
   * Passes on the whole mappings that lie behind a gap in the subflow, so that another subflow need only fill the gap.
   * Whatever is doubtful waits for its turn, when `onData` judges it.
   */
  onEarlyData(bytes: StoredBytes, block: Readonly<Range>, from: number, to: number): void {
    const { mappings, subflow } = this;
    const { multipath, fallback, receiver } = subflow.connection;
    if (!multipath || fallback.allowed) return;
    for (let index = firstEndingAfter(mappings, from); index < mappings.length; index++) {
      const mapping = mappings[index]!;
      const { start, end, data } = mapping;
      if (start >= to) return;
      if (start < block.start || end > block.end || mapping.stream !== receiver) continue;
      if (!receiver.wantsEarly(data + end - start)) continue;
      const sum = mapping.checksum < 0 ? 0 : bytes.sum(start, end);
      if (!this.checksumMatches(mapping, (start - subflow.synBytesIn) >>> 0, sum)) continue;
      for (let at = start; at < end;) {
        const view = bytes.view(at, end);
        receiver.insert(data + at - start, view, 0, view.length);
        at += view.length;
      }
    }
  }

  /** The connection has become plain TCP: what is on hold is simply the stream's next bytes. */
  releaseHeld(): void {
    this.mappings.length = this.unmappedSegments = 0;
    this.passOn(this.subflow.connection.receiver, this.heldEnd, -1);
  }

  close(): void {
    this.held.clear();
  }

  private add(mapping: Mapping): boolean {
    const { mappings, subflow } = this;
    const { env, opening, fallback, receiver } = subflow.connection;
    if (mapping.end <= subflow.tcb.receiving.next && this.heldStart === this.heldEnd) return true;
    if (this.heldStart < this.heldEnd && mapping.end <= this.heldStart) return true;
    const index = firstEndingAfter(mappings, mapping.start);
    const known = mappings[index];
    const overlaps = known !== undefined && known.start < mapping.end;
    const repeated =
      overlaps && known.start === mapping.start && known.end === mapping.end && known.data === mapping.data;
    if (repeated) return true;
    if (overlaps || mapping.checksum >= 0 !== opening.checksums) {
      env.counters.mappingErrors++;
      subflow.reset(ResetReason.protocolError);
      return false;
    }
    if (mappings.length >= MAX_MAPPINGS && index > 0) return false;
    if (mapping.data !== mapping.start - 1 || mapping.stream !== receiver) fallback.forbid();
    mappings.splice(index, 0, mapping);
    return true;
  }

  private hold(offset: number, bytes: Uint8Array, start: number, end: number): void {
    if (this.heldStart === this.heldEnd) {
      this.heldStart = offset;
      this.held.release(offset);
    }
    this.held.write(offset, bytes, start, end);
    this.heldEnd = offset + end - start;
    this.drain();
  }

  private drain(): void {
    const { subflow } = this;
    const { connection } = subflow;
    while (this.heldStart < this.heldEnd && !subflow.tcb.ended) {
      const mapping = this.mappings[0];
      if (!mapping || mapping.start >= this.heldEnd) {
        if (++this.unmappedSegments > MAX_UNMAPPED_SEGMENTS) connection.fallback.onOptionsMissing(subflow);
        return;
      }
      this.unmappedSegments = 0;
      const checked = mapping.checksum >= 0;
      const end = Math.min(mapping.end, this.heldEnd);
      if (mapping.start > this.heldStart) {
        this.discard(mapping.start);
      } else if (checked && mapping.start < this.heldStart) {
        this.discard(end);
        if (end === mapping.end) this.mappings.shift();
      } else if (checked && end < mapping.end) {
        return;
      } else if (!checked || this.verify(mapping, this.held.sum(mapping.start, end))) {
        this.passOn(mapping.stream, end, mapping.data - mapping.start);
        if (end === mapping.end) this.finish(mapping);
      }
    }
  }

  /** The peer sends these bytes again once it misses their Data ACK. */
  private discard(end: number): void {
    const { env, fallback } = this.subflow.connection;
    env.counters.unmappedData++;
    fallback.forbid();
    this.heldStart = end;
    this.held.release(end);
  }

  /** Moves held bytes to the stream, where they lie `shift` further on. */
  private passOn(stream: MappedStream, end: number, shift: number): void {
    while (this.heldStart < end) {
      const view = this.held.view(this.heldStart, end);
      stream.insert(this.heldStart + shift, view, 0, view.length, this.subflow);
      this.heldStart += view.length;
    }
    this.held.release(end);
  }

  private finish(mapping: Mapping): void {
    this.mappings.shift();
    if (mapping.fin) mapping.stream.onFin(mapping.data + mapping.end - mapping.start, this.subflow);
  }

  /** On a failure the subflow has been reset, or the connection has fallen back (RFC 8684 section 3.7). */
  private verify(mapping: Mapping, payloadSum: number): boolean {
    const { subflow } = this;
    if (this.checksumMatches(mapping, (mapping.start - subflow.synBytesIn) >>> 0, payloadSum)) return true;
    const { env, fallback, options } = subflow.connection;
    env.counters.checksumFailures++;
    if (options.checksums === 'fallback' && fallback.allowed) {
      subflow.connection.report('payloadChanged');
      fallback.enter('fallbackChecksum');
    } else {
      subflow.resetAsMeddled(
        'payloadChanged',
        encodeMptcpOption({ type: 'fail', dsn: mapping.stream.space!.toWire(mapping.data) }),
      );
    }
    return false;
  }

  private checksumMatches(mapping: Mapping, ssn: number, payloadSum: number): boolean {
    if (mapping.checksum < 0) return true;
    const dsn = mapping.stream.space!.toWire(mapping.data, scratch);
    const expected = dssChecksum(dsn, ssn, mapping.end - mapping.start + Number(mapping.fin), payloadSum);
    // One's complement has two zeros.
    return expected % 0xffff === mapping.checksum % 0xffff;
  }
}
