import { u16, u32 } from './bytes.ts';
import { fold } from './checksum.ts';
import { OptionKind, OptionLength } from './option-kind.ts';
import type { SegmentWriter } from './segment-writer.ts';

export const SUBTYPE_DSS = 2;

const FLAGS_AT = 3;
/** The lengths of the option's fields (RFC 8684 figure 9). The header runs up to the flags. */
const Length = { header: 4, shortDsn: 4, wideDsn: 8, ssn: 4, dataLength: 2, checksum: 2 } as const;

const HAS_ACK = 0x01;
const WIDE_ACK = 0x02;
const HAS_MAPPING = 0x04;
const WIDE_DSN = 0x08;
const DATA_FIN = 0x10;
const CONTROL_STREAM = 0x20;

/** In place of the checksum of a mapping that has none. */
export const NO_CHECKSUM: number = -1;

/** A 64-bit data sequence number in halves, so that no `bigint` is needed. Only `low` counts unless it is `wide`. */
export interface WireDsn {
  high: number;
  low: number;
  wide: boolean;
}

/** The Data Sequence Signal (RFC 8684 section 3.3). Nearly every segment has one, so the object is reused. */
export class Dss {
  present = false;
  hasAck = false;
  readonly ack: WireDsn = { high: 0, low: 0, wide: false };
  hasMapping = false;
  readonly dsn: WireDsn = { high: 0, low: 0, wide: false };
  ssn = 0;
  /** Includes the DATA_FIN. Zero is the infinite mapping. */
  length = 0;
  checksum = NO_CHECKSUM;
  fin = false;
  /** The S bit of draft-paasch-mptcp-control-stream. It means nothing unless that extension is agreed. */
  control = false;

  clear(): void {
    this.present = this.hasAck = this.hasMapping = this.fin = this.control = false;
    this.checksum = NO_CHECKSUM;
  }

  /** An option whose length does not match its flags leaves the signal absent. */
  parse(bytes: Uint8Array, start: number, length: number): void {
    const flags = length < Length.header ? 0 : bytes[start + FLAGS_AT]!;
    this.clear();
    this.hasAck = (flags & HAS_ACK) !== 0;
    this.ack.wide = (flags & WIDE_ACK) !== 0;
    this.hasMapping = (flags & HAS_MAPPING) !== 0;
    this.dsn.wide = (flags & WIDE_DSN) !== 0;
    const spare = length - this.size;
    if (spare !== 0 && !(spare === Length.checksum && this.hasMapping)) return this.clear();
    this.present = true;
    this.control = (flags & CONTROL_STREAM) !== 0;
    let at = start + Length.header;
    if (this.hasAck) at = readDsn(bytes, at, this.ack);
    if (!this.hasMapping) return;
    at = readDsn(bytes, at, this.dsn);
    this.fin = (flags & DATA_FIN) !== 0;
    this.ssn = u32(bytes, at);
    this.length = u16(bytes, at + Length.ssn);
    if (spare) this.checksum = u16(bytes, at + Length.ssn + Length.dataLength);
  }

  /** It maps the subflow to the stream from its first byte on, for good (RFC 8684 section 3.7). */
  get infinite(): boolean {
    return this.hasMapping && this.length === 0 && this.ssn === 1;
  }

  get size(): number {
    const ack = this.hasAck ? lengthOf(this.ack) : 0;
    const checksum = this.checksum === NO_CHECKSUM ? 0 : Length.checksum;
    const mapping = this.hasMapping ? lengthOf(this.dsn) + Length.ssn + Length.dataLength + checksum : 0;
    return Length.header + ack + mapping;
  }

  write(writer: SegmentWriter): void {
    const ack = this.hasAck ? HAS_ACK | (this.ack.wide ? WIDE_ACK : 0) : 0;
    const mapping = this.hasMapping ? HAS_MAPPING | (this.dsn.wide ? WIDE_DSN : 0) | (this.fin ? DATA_FIN : 0) : 0;
    writer.option(OptionKind.mptcp, this.size);
    writer.u16((SUBTYPE_DSS << 12) | ack | mapping | (this.control ? CONTROL_STREAM : 0));
    if (this.hasAck) writeDsn(writer, this.ack);
    if (!this.hasMapping) return;
    writeDsn(writer, this.dsn);
    writer.u32(this.ssn);
    writer.u16(this.length);
    if (this.checksum !== NO_CHECKSUM) writer.u16(this.checksum);
  }
}

/** A DSS option with only an infinite mapping, which starts at the subflow's first byte. */
export function encodeInfiniteMapping({ high, low }: WireDsn): Uint8Array {
  const fields = [high, low, 1].flatMap((value) => [value >>> 24, value >>> 16, value >>> 8, value]);
  const body = [SUBTYPE_DSS << 4, HAS_MAPPING | WIDE_DSN, ...fields, 0, 0];
  return Uint8Array.of(OptionKind.mptcp, OptionLength.header + body.length, ...body);
}

/** The DSS checksum (RFC 8684 figure 10), given the sum of the mapped bytes. */
export function dssChecksum(dsn: WireDsn, ssn: number, length: number, payloadSum: number): number {
  // 2^16 is 1 in one's-complement arithmetic, so 32-bit fields can be added whole.
  return ~fold(dsn.high + dsn.low + ssn + length + payloadSum) & 0xffff;
}

function lengthOf({ wide }: WireDsn): number {
  return wide ? Length.wideDsn : Length.shortDsn;
}

function readDsn(bytes: Uint8Array, at: number, into: WireDsn): number {
  into.high = into.wide ? u32(bytes, at) : 0;
  const end = at + lengthOf(into);
  into.low = u32(bytes, end - Length.shortDsn);
  return end;
}

function writeDsn(writer: SegmentWriter, dsn: WireDsn): void {
  if (dsn.wide) writer.u32(dsn.high);
  writer.u32(dsn.low);
}
