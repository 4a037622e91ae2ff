import { addressBytes, type Endpoint, familyOf } from './address.ts';
import { type Burst, HEADROOM, MAX_PACKET, PROTOCOL_TCP, setIpLength } from './burst.ts';
import { sumPseudoHeader } from './checksum.ts';
import { ipHeaderLength } from './ip.ts';
import { IPV4_HEADER_LENGTH, Ipv4Field, Ipv6Field, TCP_HEADER_LENGTH, TcpField } from './layout.ts';
import { MAX_OPTION_BYTES, OptionKind, OptionLength } from './option-kind.ts';

const DONT_FRAGMENT = 0x40;
const PORTS_LENGTH = 4;

/** The IP header and the ports, which every segment of a connection starts with. */
export function headerTemplate(local: Endpoint, remote: Endpoint, hopLimit = 64, dscp = 0): Uint8Array {
  const family = familyOf(local.address);
  const length = ipHeaderLength(family);
  const bytes = new Uint8Array(length + PORTS_LENGTH);
  const field = family === 4 ? Ipv4Field : Ipv6Field;
  if (family === 4) {
    bytes[Ipv4Field.versionAndLength] = (family << 4) | (length / 4);
    bytes[Ipv4Field.trafficClass] = dscp << 2;
    bytes[Ipv4Field.fragment] = DONT_FRAGMENT;
    bytes[Ipv4Field.protocol] = PROTOCOL_TCP;
  } else {
    bytes[Ipv6Field.version] = (family << 4) | (dscp >> 2);
    bytes[Ipv6Field.trafficClassLow] = dscp << 6;
    bytes[Ipv6Field.nextHeader] = PROTOCOL_TCP;
  }
  bytes[field.hopLimit] = hopLimit;
  bytes.set(addressBytes(local.address), field.source);
  bytes.set(addressBytes(remote.address), field.destination);
  bytes.set([local.port >> 8, local.port, remote.port >> 8, remote.port], length);
  return bytes;
}

/** Builds one burst at a time in one buffer: `begin`, the options, `endOptions`, the payload, `finish`. */
export class SegmentWriter implements Burst {
  readonly bytes = Buffer.alloc(HEADROOM + MAX_PACKET);
  end = 0;
  ipHeaderLength = 0;
  headerLength = 0;
  segmentSize = 0;

  begin(template: Uint8Array, seq: number, ack: number, flags: number, window: number, ecn = 0): void {
    this.bytes.set(template, HEADROOM);
    this.ipHeaderLength = template.length - PORTS_LENGTH;
    if (this.ipHeaderLength === IPV4_HEADER_LENGTH) this.bytes[HEADROOM + Ipv4Field.trafficClass]! |= ecn;
    else this.bytes[HEADROOM + Ipv6Field.trafficClassLow]! |= ecn << 4;
    this.end = HEADROOM + template.length;
    this.u32(seq);
    this.u32(ack);
    this.u16(flags);
    this.u16(window);
    // The checksum and the urgent pointer.
    this.u32(0);
  }

  /** Bytes of option space left. */
  get room(): number {
    return HEADROOM + this.ipHeaderLength + TCP_HEADER_LENGTH + MAX_OPTION_BYTES - this.end;
  }

  option(kind: number, length: number): void {
    this.u16((kind << 8) | length);
  }

  timestamp(value: number, echo: number): void {
    this.option(OptionKind.timestamp, OptionLength.timestamp);
    this.u32(value);
    this.u32(echo);
  }

  u8(value: number): void {
    this.bytes[this.end++] = value;
  }

  u16(value: number): void {
    this.bytes[this.end++] = value >>> 8;
    this.bytes[this.end++] = value;
  }

  u32(value: number): void {
    this.u16(value >>> 16);
    this.u16(value);
  }

  put(bytes: Uint8Array): void {
    this.bytes.set(bytes, this.end);
    this.end += bytes.length;
  }

  endOptions(): void {
    while (this.end % 4) this.u8(OptionKind.end);
    this.headerLength = this.end - HEADROOM;
    this.bytes[HEADROOM + this.ipHeaderLength + TcpField.dataOffset] = (this.headerLength - this.ipHeaderLength) << 2;
  }

  finish(segmentSize = MAX_PACKET): Burst {
    const length = this.end - HEADROOM;
    this.segmentSize = segmentSize;
    setIpLength(this.bytes, HEADROOM, length);
    const sum = sumPseudoHeader(this.bytes, HEADROOM, PROTOCOL_TCP, length - this.ipHeaderLength);
    this.bytes.writeUInt16BE(sum, HEADROOM + this.ipHeaderLength + TcpField.checksum);
    return this;
  }
}
