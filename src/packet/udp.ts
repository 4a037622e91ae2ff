// UDP datagrams (RFC 768) in whole IP packets.
import { addressBytes, type Endpoint, familyOf } from './address.ts';
import { setIpLength } from './burst.ts';
import { u16 } from './bytes.ts';
import { fold, sumBytes, sumPseudoHeader } from './checksum.ts';
import { type IpHeader, ipHeaderLength } from './ip.ts';

export const PROTOCOL_UDP = 17;
export const UDP_HEADER_LENGTH = 8;

const AT = { sourcePort: 0, destinationPort: 2, length: 4, checksum: 6 };
const HOP_LIMIT = 64;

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
export function encodeUdp({ source, destination, payload }: UdpDatagram, headroom = 0): Buffer {
  const family = familyOf(source.address);
  const udp = headroom + ipHeaderLength(family);
  const length = UDP_HEADER_LENGTH + payload.length;
  const bytes = Buffer.allocUnsafe(udp + length).fill(0, 0, udp + UDP_HEADER_LENGTH);
  if (family === 4) bytes.set([0x45, 0, 0, 0, 0, 0, 0, 0, HOP_LIMIT, PROTOCOL_UDP], headroom);
  else bytes.set([0x60, 0, 0, 0, 0, 0, PROTOCOL_UDP, HOP_LIMIT], headroom);
  const to = addressBytes(destination.address);
  bytes.set(addressBytes(source.address), udp - 2 * to.length);
  bytes.set(to, udp - to.length);
  setIpLength(bytes, headroom, bytes.length - headroom);
  bytes.writeUInt16BE(source.port, udp + AT.sourcePort);
  bytes.writeUInt16BE(destination.port, udp + AT.destinationPort);
  bytes.writeUInt16BE(length, udp + AT.length);
  bytes.set(payload, udp + UDP_HEADER_LENGTH);
  const sum = fold(sumPseudoHeader(bytes, headroom, PROTOCOL_UDP, length) + sumBytes(bytes, udp, bytes.length));
  // Zero would mean that there is no checksum.
  bytes.writeUInt16BE(~sum & 0xffff || 0xffff, udp + AT.checksum);
  return bytes;
}
