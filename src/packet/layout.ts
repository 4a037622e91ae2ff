// Where the fields of each header lie, in bytes from the header's start, and how long the fixed headers are.

/** RFC 791 section 3.1. */
export const Ipv4Field = {
  versionAndLength: 0,
  trafficClass: 1,
  totalLength: 2,
  fragment: 6,
  hopLimit: 8,
  protocol: 9,
  checksum: 10,
  source: 12,
  destination: 16,
} as const;
export const IPV4_HEADER_LENGTH = 20;

/** RFC 8200 section 3. The traffic class straddles the first two bytes. */
export const Ipv6Field = {
  version: 0,
  trafficClassLow: 1,
  payloadLength: 4,
  nextHeader: 6,
  hopLimit: 7,
  source: 8,
  destination: 24,
} as const;
export const IPV6_HEADER_LENGTH = 40;

/** RFC 9293 section 3.1. */
export const TcpField = {
  sourcePort: 0,
  destinationPort: 2,
  seq: 4,
  ack: 8,
  dataOffset: 12,
  flags: 13,
  window: 14,
  checksum: 16,
  urgentPointer: 18,
} as const;
export const TCP_HEADER_LENGTH = 20;
export const TcpFlag = {
  fin: 0x01,
  syn: 0x02,
  rst: 0x04,
  psh: 0x08,
  ack: 0x10,
  urg: 0x20,
  ece: 0x40,
  cwr: 0x80,
} as const;
/** The most that the window field holds. */
export const MAX_WINDOW_FIELD = 0xffff;

/** RFC 792, RFC 1191 section 4 and RFC 4443 section 3.2. */
export const IcmpField = { type: 0, code: 1, mtu6: 4, mtu4: 6 } as const;
export const ICMP_HEADER_LENGTH = 8;

/** The version of the IP packet that starts at `ip`. */
export function ipVersion(bytes: Uint8Array, ip: number): number {
  return bytes[ip]! >> 4;
}

/** With its options, as the IHL field gives it. */
export function ipv4HeaderLength(bytes: Uint8Array, ip: number): number {
  return (bytes[ip + Ipv4Field.versionAndLength]! & 0x0f) * 4;
}

/** With its options, as the Data Offset field gives it. */
export function tcpHeaderLength(bytes: Uint8Array, tcp: number): number {
  return (bytes[tcp + TcpField.dataOffset]! >> 4) * 4;
}
