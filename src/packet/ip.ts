import { type Family, readAddress } from './address.ts';
import { u16 } from './bytes.ts';
import { sumBytes } from './checksum.ts';
import { IPV4_HEADER_LENGTH, IPV6_HEADER_LENGTH, Ipv4Field, ipv4HeaderLength, Ipv6Field, ipVersion } from './layout.ts';

export const PROTOCOL_ICMP = 1;
export const PROTOCOL_ICMP6 = 58;
export const ECN_CAPABLE = 2;
export const ECN_CONGESTED = 3;

const ECN_BITS = 3;
/** More Fragments, and the offset. */
const FRAGMENT_BITS = 0x3fff;
const FRAGMENT_HEADER = 44;
/** Hop-by-hop options, routing and destination options, which all have the same length field. */
const SKIPPED_HEADERS = new Set([0, 43, 60]);
/** An extension header's length counts units of eight bytes, after the first (RFC 8200 section 4.3). */
const ExtensionField = { nextHeader: 0, length: 1 } as const;
const EXTENSION_UNIT = 8;

export type PacketFault = 'malformed' | 'fragment' | 'badChecksum';

export function ipHeaderLength(family: Family): number {
  return family === 4 ? IPV4_HEADER_LENGTH : IPV6_HEADER_LENGTH;
}

/** The header of one IP packet. Reused from packet to packet. */
export class IpHeader {
  family: Family = 4;
  source = '';
  destination = '';
  protocol = 0;
  ecn = 0;
  /** Where the payload lies. */
  start = 0;
  end = 0;

  /** `quoted` is for the packet inside an ICMP error, which is cut short and may have been rewritten by a NAT. */
  parse(bytes: Uint8Array, quoted = false): PacketFault | undefined {
    const version = bytes.length < IPV4_HEADER_LENGTH ? 0 : ipVersion(bytes, 0);
    if (version !== 4 && version !== 6) return 'malformed';
    this.family = version;
    return version === 4 ? this.parse4(bytes, quoted) : this.parse6(bytes, quoted);
  }

  private parse4(bytes: Uint8Array, quoted: boolean): PacketFault | undefined {
    this.start = ipv4HeaderLength(bytes, 0);
    this.end = quoted ? bytes.length : u16(bytes, Ipv4Field.totalLength);
    if (this.start < IPV4_HEADER_LENGTH || this.start > this.end || this.end > bytes.length) return 'malformed';
    if (!quoted && sumBytes(bytes, 0, this.start) !== 0xffff) return 'badChecksum';
    if (u16(bytes, Ipv4Field.fragment) & FRAGMENT_BITS) return 'fragment';
    this.ecn = bytes[Ipv4Field.trafficClass]! & ECN_BITS;
    this.protocol = bytes[Ipv4Field.protocol]!;
    this.source = readAddress(bytes, Ipv4Field.source, 4);
    this.destination = readAddress(bytes, Ipv4Field.destination, 4);
    return undefined;
  }

  private parse6(bytes: Uint8Array, quoted: boolean): PacketFault | undefined {
    this.start = IPV6_HEADER_LENGTH;
    this.end = quoted ? bytes.length : IPV6_HEADER_LENGTH + u16(bytes, Ipv6Field.payloadLength);
    if (bytes.length < IPV6_HEADER_LENGTH || this.end > bytes.length) return 'malformed';
    this.protocol = bytes[Ipv6Field.nextHeader]!;
    while (SKIPPED_HEADERS.has(this.protocol)) {
      if (this.start + EXTENSION_UNIT > this.end) return 'malformed';
      this.protocol = bytes[this.start + ExtensionField.nextHeader]!;
      this.start += (bytes[this.start + ExtensionField.length]! + 1) * EXTENSION_UNIT;
    }
    if (this.start > this.end) return 'malformed';
    if (this.protocol === FRAGMENT_HEADER) return 'fragment';
    this.ecn = (bytes[Ipv6Field.trafficClassLow]! >> 4) & ECN_BITS;
    this.source = readAddress(bytes, Ipv6Field.source, 6);
    this.destination = readAddress(bytes, Ipv6Field.destination, 6);
    return undefined;
  }
}
