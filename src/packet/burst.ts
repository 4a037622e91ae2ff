import { fold, sumBytes, sumPseudoHeader } from './checksum.ts';
import { IPV6_HEADER_LENGTH, Ipv4Field, ipv4HeaderLength, Ipv6Field, ipVersion, TcpField, TcpFlag } from './layout.ts';

/** Free bytes in front of every burst, for a transport's own header. */
export const HEADROOM = 64;
export const MAX_PACKET = 65535;
export const PROTOCOL_TCP = 6;

/**
 * One outgoing IP packet holding a TCP segment, possibly far larger than the MTU, in the form that segmentation
 * offload takes: the TCP checksum field holds only the pseudo-header's sum. It is valid only during `Link.send`.
 */
export interface Burst {
  /** The packet is `bytes[HEADROOM..end]`. */
  readonly bytes: Buffer;
  readonly end: number;
  readonly ipHeaderLength: number;
  /** The IP and TCP headers together. */
  readonly headerLength: number;
  /** The payload of each packet on the wire. A burst with no more payload than this is one packet. */
  readonly segmentSize: number;
}

/** The bytes that a burst takes on the wire once segmented, IP headers included. */
export function wireLength(burst: Burst): number {
  const payload = burst.end - HEADROOM - burst.headerLength;
  return payload + Math.max(1, Math.ceil(payload / burst.segmentSize)) * burst.headerLength;
}

/** Segmentation offload in software: fresh packets of wire size, with finished checksums. */
export function segmentBurst(burst: Burst): Buffer[] {
  const { bytes, end, ipHeaderLength: tcp, headerLength, segmentSize } = burst;
  const first = HEADROOM + headerLength;
  const sequence = bytes.readUInt32BE(HEADROOM + tcp + TcpField.seq);
  const packets: Buffer[] = [];
  let at = first;
  do {
    const next = Math.min(end, at + segmentSize);
    const packet = Buffer.allocUnsafe(headerLength + next - at);
    bytes.copy(packet, 0, HEADROOM, first);
    bytes.copy(packet, headerLength, at, next);
    packet.writeUInt32BE((sequence + at - first) >>> 0, tcp + TcpField.seq);
    if (at > first) packet[tcp + TcpField.flags]! &= ~TcpFlag.cwr;
    if (next < end) packet[tcp + TcpField.flags]! &= ~(TcpFlag.fin | TcpFlag.psh);
    finishPacket(packet, tcp);
    packets.push(packet);
    at = next;
  } while (at < end);
  return packets;
}

/** Sets the IP length and both checksums of a whole packet whose TCP header starts at `tcp`. */
export function finishPacket(packet: Buffer, tcp: number): void {
  setIpLength(packet, 0, packet.length);
  packet.writeUInt16BE(0, tcp + TcpField.checksum);
  const sum = sumPseudoHeader(packet, 0, PROTOCOL_TCP, packet.length - tcp) + sumBytes(packet, tcp, packet.length);
  packet.writeUInt16BE(~fold(sum) & 0xffff, tcp + TcpField.checksum);
}

/** Writes the packet's whole length into the IP header at `ip`, and renews IPv4's header checksum. */
export function setIpLength(bytes: Buffer, ip: number, length: number): void {
  if (ipVersion(bytes, ip) === 6) {
    bytes.writeUInt16BE(length - IPV6_HEADER_LENGTH, ip + Ipv6Field.payloadLength);
    return;
  }
  bytes.writeUInt16BE(length, ip + Ipv4Field.totalLength);
  bytes.writeUInt16BE(0, ip + Ipv4Field.checksum);
  bytes.writeUInt16BE(~sumBytes(bytes, ip, ip + ipv4HeaderLength(bytes, ip)) & 0xffff, ip + Ipv4Field.checksum);
}
