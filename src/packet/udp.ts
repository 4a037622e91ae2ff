// UDP datagrams (RFC 768) in whole IP packets.
import { addressBytes, type Endpoint, familyOf } from './address.ts';
import { setIpLength } from './burst.ts';
import { u16 } from './bytes.ts';
import { fold, sumBytes, sumPseudoHeader } from './checksum.ts';
import { type IpHeader, ipHeaderLength, PROTOCOL_ICMP, PROTOCOL_ICMP6 } from './ip.ts';

export const PROTOCOL_UDP = 17;
export const UDP_HEADER_LENGTH = 8;

const AT = { sourcePort: 0, destinationPort: 2, length: 4, checksum: 6 };
export const UDP_CHECKSUM_AT = AT.checksum;
const HOP_LIMIT = 64;
/** Destination Unreachable and its codes (RFC 792, RFC 1812 section 5.2.7.1, RFC 4443 section 3.1). */
const UNREACHABLE = {
  4: { protocol: PROTOCOL_ICMP, type: 3, refused: 3, unreachable: 1, prohibited: 13 },
  6: { protocol: PROTOCOL_ICMP6, type: 1, refused: 4, unreachable: 3, prohibited: 1 },
};
const ICMP = { code: 1, checksum: 2, length: 8 };

/** Why a datagram did not arrive. `refused`: nothing listens on the port. */
export type UdpFailure = 'refused' | 'unreachable' | 'prohibited';

export interface UdpDatagram {
  readonly source: Endpoint;
  readonly destination: Endpoint;
  readonly payload: Uint8Array;
}

/** The payload is a view of `bytes`. The checksum is not read: a local device leaves it unfinished. */
export function parseUdp(bytes: Uint8Array, ip: IpHeader): UdpDatagram | undefined {
  const { start, end } = ip;
  if (ip.protocol !== PROTOCOL_UDP || end - start < UDP_HEADER_LENGTH) return undefined;
  const length = u16(bytes, start + AT.length);
  if (length < UDP_HEADER_LENGTH || start + length > end) return undefined;
  return {
    source: { address: ip.source, port: u16(bytes, start + AT.sourcePort) },
    destination: { address: ip.destination, port: u16(bytes, start + AT.destinationPort) },
    payload: bytes.subarray(start + UDP_HEADER_LENGTH, start + length),
  };
}

/** A whole IP packet behind `headroom` zero bytes. Both addresses must be of one family. */
export function encodeUdp(datagram: UdpDatagram, headroom = 0): Buffer {
  const bytes = encodeUnfinishedUdp(datagram, headroom);
  const udp = bytes.length - datagram.payload.length - UDP_HEADER_LENGTH;
  // Zero would mean that there is no checksum.
  bytes.writeUInt16BE(~sumBytes(bytes, udp, bytes.length) & 0xffff || 0xffff, udp + AT.checksum);
  return bytes;
}

/** The same for a device that finishes checksums: the field holds the pseudo-header's sum. */
export function encodeUnfinishedUdp({ source, destination, payload }: UdpDatagram, headroom: number): Buffer {
  const length = UDP_HEADER_LENGTH + payload.length;
  const bytes = allocate(source.address, destination.address, PROTOCOL_UDP, length, headroom);
  const udp = bytes.length - length;
  bytes.writeUInt16BE(source.port, udp + AT.sourcePort);
  bytes.writeUInt16BE(destination.port, udp + AT.destinationPort);
  bytes.writeUInt16BE(length, udp + AT.length);
  bytes.writeUInt16BE(sumPseudoHeader(bytes, headroom, PROTOCOL_UDP, length), udp + AT.checksum);
  bytes.set(payload, udp + UDP_HEADER_LENGTH);
  return bytes;
}

/** The ICMP error that tells the sender of a datagram from `source` to `destination` that it did not arrive. */
export function encodeRefusal(source: Endpoint, destination: Endpoint, failure: UdpFailure, headroom = 0): Buffer {
  const family = familyOf(source.address);
  const { protocol, type, [failure]: code } = UNREACHABLE[family];
  const quote = encodeUdp({ source, destination, payload: new Uint8Array() });
  const length = ICMP.length + quote.length;
  const bytes = allocate(destination.address, source.address, protocol, length, headroom);
  const icmp = bytes.length - length;
  bytes[icmp] = type;
  bytes[icmp + ICMP.code] = code;
  bytes.set(quote, icmp + ICMP.length);
  const pseudo = family === 6 ? sumPseudoHeader(bytes, headroom, protocol, length) : 0;
  bytes.writeUInt16BE(~fold(pseudo + sumBytes(bytes, icmp, bytes.length)) & 0xffff, icmp + ICMP.checksum);
  return bytes;
}

/** An IP header, and room behind it of which the first eight bytes are zero. */
function allocate(source: string, destination: string, protocol: number, length: number, headroom: number): Buffer {
  const family = familyOf(source);
  const body = headroom + ipHeaderLength(family);
  const bytes = Buffer.allocUnsafe(body + length).fill(0, 0, body + UDP_HEADER_LENGTH);
  if (family === 4) bytes.set([0x45, 0, 0, 0, 0, 0, 0, 0, HOP_LIMIT, protocol], headroom);
  else bytes.set([0x60, 0, 0, 0, 0, 0, protocol, HOP_LIMIT], headroom);
  const to = addressBytes(destination);
  bytes.set(addressBytes(source), body - 2 * to.length);
  bytes.set(to, body - to.length);
  setIpLength(bytes, headroom, bytes.length - headroom);
  return bytes;
}
