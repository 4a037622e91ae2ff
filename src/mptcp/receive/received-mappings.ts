import { sumBytes } from '../../packet/checksum.ts';
import { type Dss, dssChecksum, NO_CHECKSUM, type WireDsn } from '../../packet/dss.ts';
import type { Capable } from '../../packet/mptcp-option.ts';
import type { Segment } from '../../packet/segment.ts';
import { type MemoryAccount, RECORD_SIZE } from '../../tcp/memory.ts';
import { PagedBuffer } from '../../tcp/paged-buffer.ts';
import { firstEndingAfter, type Range } from '../../tcp/range-set.ts';
import type { StoredBytes } from '../../tcp/receiver.ts';
import { toOffset } from '../../tcp/sequence.ts';
import type { ReceiveStatus } from '../../tcp/status.ts';
import type { DataSpace } from '../data-space.ts';
import type { Environment } from '../environment.ts';
import type { Fault } from '../fault.ts';
import type { MpCapable } from '../handshake/mp-capable.ts';
import type { DataReceiver } from './data-receiver.ts';

/** Where mapped bytes go: the data stream, or the control stream. */
export interface MappedStream {
  readonly space: DataSpace | undefined;
  readonly next: number;
  insert(offset: number, bytes: Uint8Array, start: number, end: number): void;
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

/**
 * Places one subflow's bytes in the stream, by the peer's mappings (RFC 8684 section 3.3.1). Bytes that it cannot place
 * stay on hold, so that after a fault they are there for a fallback, and vanish with a reset.
 */
export class ReceivedMappings {
  /** Sorted, and never overlapping. */
  private readonly mappings: Mapping[] = [];
  /** Bytes that wait for the rest of their mapping, to be checked, or for the mapping itself. */
  private readonly held: PagedBuffer;
  private heldStart = 0;
  private heldEnd = 0;
  private unmappedSegments = 0;
  private contiguous = true;
  private finHeard = false;
  /** Data that came in the SYN, which subflow sequence numbers in mappings do not count (RFC 8684 appendix B.3). */
  private synBytes = 0;

  constructor(
    private readonly env: Pick<Environment, 'counters'>,
    private readonly memory: MemoryAccount,
    private readonly handshake: Pick<MpCapable, 'version' | 'checksums'>,
    private readonly receiver: DataReceiver,
    private readonly subflow: Pick<ReceiveStatus, 'next'>,
  ) {
    this.held = new PagedBuffer(memory);
  }

  get holdsUnmapped(): boolean {
    return this.unmappedSegments > 0;
  }

  /** Every byte that the subflow has brought was the stream's next. */
  get inOrder(): boolean {
    return this.contiguous;
  }

  /** After `bad-checksum`, the number of the mapping that failed. */
  get failedDsn(): WireDsn {
    const { stream, data } = this.mappings[0]!;
    return stream.space!.toWire(data);
  }

  get heldBytes(): number {
    return this.heldEnd - this.heldStart;
  }

  private get holding(): boolean {
    return this.heldStart < this.heldEnd;
  }

  skipSynData(length: number): void {
    this.synBytes = length;
  }

  /** True once for each DATA_FIN. A repeat needs an answer too, since it means that our Data ACK was lost. */
  takeFinHeard(): boolean {
    const { finHeard } = this;
    this.finHeard = false;
    return finHeard;
  }

  /** Whether the option maps the subflow's bytes elsewhere than plain TCP would put them. */
  isOutOfLine(dss: Dss): boolean {
    const { space, origin, next } = this.receiver;
    if (!dss.hasMapping || !space || dss.ssn === 0) return false;
    return ((space.toOffset(dss.dsn, next) - origin + 1 - dss.ssn) | 0) !== 0;
  }

  /** Notes the DSS mapping of a segment that starts at `offset`. */
  learn({ dss, payloadLength }: Segment, offset: number): Fault | undefined {
    const { receiver, handshake } = this;
    if (dss.length === 0) {
      if (this.isOutOfLine(dss)) this.contiguous = false;
      return 'peer-fell-back';
    }
    const length = dss.length - Number(dss.fin);
    const start = length === 0 ? offset : toOffset(dss.ssn, -this.synBytes, offset);
    const data = receiver.locate(dss.dsn, start - 1);
    if (data === undefined) return 'unusable';
    // Version 0 ignores a checksum that was not agreed (RFC 6824 section 3.3).
    const checksum = handshake.version === 0 && !handshake.checksums ? NO_CHECKSUM : dss.checksum;
    const mapping = { stream: receiver, start, end: start + length, data, fin: dss.fin, checksum };
    if (length > 0) return payloadLength > 0 ? this.add(mapping) : undefined;
    if (checksumMatches(mapping, 0, 0)) this.onFin(data);
    return undefined;
  }

  /** The same for a mapping with the S bit. */
  learnControl({ dss, payloadLength }: Segment, offset: number, stream: MappedStream): Fault | undefined {
    const { space } = stream;
    if (!space || dss.length === 0 || payloadLength === 0) return 'unusable';
    const start = toOffset(dss.ssn, -this.synBytes, offset);
    const data = space.toOffset(dss.dsn, stream.next);
    return this.add({ stream, start, end: start + dss.length, data, fin: false, checksum: dss.checksum });
  }

  /** MP_CAPABLE with a length maps the first bytes (RFC 8684 section 3.1). */
  learnFirst({ dataLength = 0, checksum = NO_CHECKSUM }: Capable): Fault | undefined {
    if (dataLength === 0) return undefined;
    const start = 1 + this.synBytes;
    return this.add({ stream: this.receiver, start, end: start + dataLength, data: start - 1, fin: false, checksum });
  }

  /** Takes the subflow's next bytes. While a fallback is safe, first bytes without a mapping are a fault at once. */
  place(offset: number, bytes: Uint8Array, start: number, end: number, mayFallBack: boolean): Fault | undefined {
    while (start < end) {
      const mapping = this.mappings[0];
      if (!mapping || mapping.start > offset || this.holding) {
        const neverMapped = !this.holding && !this.receiver.confirmed;
        this.hold(offset, bytes, start, end);
        return neverMapped && mayFallBack ? 'options-missing' : this.drain();
      }
      const count = Math.min(end - start, mapping.end - offset);
      const checked = mapping.checksum !== NO_CHECKSUM;
      let fault: Fault | undefined;
      if (checked && count < mapping.end - mapping.start) {
        this.hold(offset, bytes, start, start + count);
        fault = this.drain();
      } else if (checked && !this.verify(mapping, sumBytes(bytes, start, start + count))) {
        this.hold(offset, bytes, start, start + count);
        fault = 'bad-checksum';
      } else {
        mapping.stream.insert(mapping.data + offset - mapping.start, bytes, start, start + count);
        if (offset + count === mapping.end) this.finish(mapping);
      }
      start += count;
      offset += count;
      if (!fault) continue;
      this.hold(offset, bytes, start, end);
      return fault;
    }
    return undefined;
  }

  /** Keeps the subflow's next bytes without judging them. */
  hold(offset: number, bytes: Uint8Array, start: number, end: number): void {
    if (!this.holding) {
      this.heldStart = offset;
      this.held.release(offset);
    }
    this.held.write(offset, bytes, start, end);
    this.heldEnd = offset + end - start;
  }

  /**
   * Passes on the whole mappings that lie behind a gap in the subflow, so that another subflow need only fill the gap.
   * Whatever is doubtful waits for its turn, when `place` judges it.
   */
  placeEarly(bytes: StoredBytes, block: Readonly<Range>, from: number, to: number): void {
    const { mappings, receiver } = this;
    for (let index = firstEndingAfter(mappings, from); index < mappings.length; index++) {
      const mapping = mappings[index]!;
      const { start, end, data } = mapping;
      if (start >= to) return;
      if (start < block.start || end > block.end || mapping.stream !== receiver) continue;
      if (!receiver.wantsEarly(data + end - start)) continue;
      const sum = mapping.checksum === NO_CHECKSUM ? 0 : bytes.sum(start, end);
      if (!checksumMatches(mapping, this.ssnOf(mapping), sum)) continue;
      for (let at = start; at < end;) {
        const view = bytes.view(at, end);
        receiver.insert(data + at - start, view, 0, view.length);
        at += view.length;
      }
    }
  }

  /** The connection has become plain TCP: what is on hold is simply the stream's next bytes. */
  onFallback(): void {
    this.forget(this.mappings.length);
    this.unmappedSegments = 0;
    while (this.holding) {
      const view = this.held.view(this.heldStart, this.heldEnd);
      this.receiver.insertPlain(this.heldStart - 1, view, 0, view.length);
      this.heldStart += view.length;
    }
    this.held.release(this.heldEnd);
  }

  close(): void {
    this.held.clear();
    this.forget(this.mappings.length);
  }

  private add(mapping: Mapping): Fault | undefined {
    const { mappings } = this;
    if (mapping.end <= (this.holding ? this.heldStart : this.subflow.next)) return undefined;
    const index = firstEndingAfter(mappings, mapping.start);
    const known = mappings[index];
    const overlaps = known !== undefined && known.start < mapping.end;
    const repeated =
      overlaps && known.start === mapping.start && known.end === mapping.end && known.data === mapping.data;
    if (repeated) return undefined;
    if (overlaps || (mapping.checksum !== NO_CHECKSUM) !== this.handshake.checksums) {
      this.env.counters.mappingErrors++;
      return 'protocol-error';
    }
    if (index > 0 && (mappings.length >= MAX_MAPPINGS || !this.memory.hasCredit)) return 'unusable';
    if (mapping.data !== mapping.start - 1 || mapping.stream !== this.receiver) this.contiguous = false;
    mappings.splice(index, 0, mapping);
    this.memory.charge(RECORD_SIZE);
    return undefined;
  }

  /** Drops the first mappings. */
  private forget(count: number): void {
    for (let left = count; left > 0 && this.mappings.shift(); left--) this.memory.charge(-RECORD_SIZE);
  }

  private drain(): Fault | undefined {
    while (this.holding) {
      const mapping = this.mappings[0];
      if (!mapping || mapping.start >= this.heldEnd) {
        return ++this.unmappedSegments > MAX_UNMAPPED_SEGMENTS ? 'options-missing' : undefined;
      }
      this.unmappedSegments = 0;
      const checked = mapping.checksum !== NO_CHECKSUM;
      const end = Math.min(mapping.end, this.heldEnd);
      if (mapping.start > this.heldStart) {
        this.discard(mapping.start);
      } else if (checked && mapping.start < this.heldStart) {
        this.discard(end);
        if (end === mapping.end) this.forget(1);
      } else if (checked && end < mapping.end) {
        return undefined;
      } else if (checked && !this.verify(mapping, this.held.sum(mapping.start, end))) {
        return 'bad-checksum';
      } else {
        this.passOn(mapping, end);
        if (end === mapping.end) this.finish(mapping);
      }
    }
    return undefined;
  }

  /** The peer sends these bytes again once it misses their Data ACK. */
  private discard(end: number): void {
    this.env.counters.unmappedData++;
    this.contiguous = false;
    this.heldStart = end;
    this.held.release(end);
  }

  private passOn({ stream, data, start }: Mapping, end: number): void {
    while (this.heldStart < end) {
      const view = this.held.view(this.heldStart, end);
      stream.insert(data + this.heldStart - start, view, 0, view.length);
      this.heldStart += view.length;
    }
    this.held.release(end);
  }

  private finish(mapping: Mapping): void {
    this.forget(1);
    if (mapping.fin) this.onFin(mapping.data + mapping.end - mapping.start);
  }

  private onFin(offset: number): void {
    this.receiver.onFin(offset);
    this.finHeard = true;
  }

  private verify(mapping: Mapping, payloadSum: number): boolean {
    if (checksumMatches(mapping, this.ssnOf(mapping), payloadSum)) return true;
    this.env.counters.checksumFailures++;
    return false;
  }

  private ssnOf({ start }: Mapping): number {
    return (start - this.synBytes) >>> 0;
  }
}

function checksumMatches(mapping: Mapping, ssn: number, payloadSum: number): boolean {
  if (mapping.checksum === NO_CHECKSUM) return true;
  const dsn = mapping.stream.space!.toWire(mapping.data, scratch);
  const expected = dssChecksum(dsn, ssn, mapping.end - mapping.start + Number(mapping.fin), payloadSum);
  // One's complement has two zeros.
  return expected % 0xffff === mapping.checksum % 0xffff;
}
