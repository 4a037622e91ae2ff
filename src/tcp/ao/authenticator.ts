// Signs and verifies the segments of one TCP connection (RFC 5925). It works on whole IP packets, below TCP.
import { timingSafeEqual } from 'node:crypto';
import { PROTOCOL_TCP } from '../../packet/burst.ts';
import { IPV4_HEADER_LENGTH, IPV6_HEADER_LENGTH, Ipv4Field, Ipv6Field, ipVersion } from '../../packet/layout.ts';
import { TCP_HEADER_LENGTH, TcpField, tcpHeaderLength } from '../../packet/layout.ts';
import { OptionKind, OptionLength } from '../../packet/option-kind.ts';
import { ACK, SYN } from '../../packet/segment.ts';
import { computeMac, deriveTrafficKey, MAC_BYTES } from './algorithms.ts';
import type { KeyChain, MasterKey } from './keys.ts';

/** RFC 5925 section 2.2. */
const AoField = { keyId: 2, nextKeyId: 3, mac: 4 } as const;
export const AO_KIND: number = OptionKind.authentication;
export const AO_BYTES = AoField.mac + MAC_BYTES;

/** One direction's sequence numbers, widened so that a segment cannot be replayed after a wrap (section 6.2). */
class Sequence {
  private highest: number;

  constructor(readonly initial: number) {
    this.highest = initial;
  }

  widen(sequence: number): number {
    return this.highest + ((sequence - this.highest) | 0);
  }

  advance(sequence: number): void {
    this.highest = Math.max(this.highest, this.widen(sequence));
  }
}

/** Both methods take exactly one IP packet, whose TCP header starts at `tcp` and lies within it. */
export class SegmentAuthenticator {
  private sent: Sequence | undefined;
  private received: Sequence | undefined;

  constructor(readonly keys: KeyChain) {}

  /** Fills in the option, for which the packet has `AO_BYTES` of room at `at`. The TCP checksum comes afterwards. */
  sign(packet: Buffer, tcp: number, at: number): void {
    const { current, next } = this.keys;
    const sequence = packet.readUInt32BE(tcp + TcpField.seq);
    this.sent ??= new Sequence(sequence);
    this.sent.advance(sequence);
    packet.set([AO_KIND, AO_BYTES, current.sendId, next.receiveId], at);
    packet.set(macOf(packet, tcp, at, current, current.sendSecret, this.sent, this.received), at + AoField.mac);
  }

  /** A segment that fails changes nothing here. */
  verify(packet: Buffer, tcp: number): boolean {
    const at = findAoOption(packet, tcp);
    const key = at === undefined ? undefined : this.keys.find(packet[at + AoField.keyId]!);
    if (at === undefined || !key) return false;
    const sequence = packet.readUInt32BE(tcp + TcpField.seq);
    // Before the peer's SYN+ACK only a reset can come, and that has no sequence space of its own.
    const received = this.received ?? new Sequence(sequence);
    const mac = macOf(packet, tcp, at, key, key.receiveSecret, received, this.sent);
    if (!timingSafeEqual(mac, packet.subarray(at + AoField.mac, at + AO_BYTES))) return false;
    if (packet[tcp + TcpField.flags]! & SYN) this.received = received;
    received.advance(sequence);
    this.keys.verified(key, packet[at + AoField.nextKeyId]!);
    return true;
  }
}

/** Where the option starts. Undefined unless there is exactly one, of the right length (section 2.2). */
export function findAoOption(packet: Uint8Array, tcp: number): number | undefined {
  const end = Math.min(packet.length, tcp + tcpHeaderLength(packet, tcp));
  let found: number | undefined;
  for (let at = tcp + TCP_HEADER_LENGTH; at < end && packet[at] !== OptionKind.end;) {
    const padding = packet[at] === OptionKind.noOperation;
    const length = padding ? 1 : (packet[at + 1] ?? 0);
    if ((!padding && length < OptionLength.header) || at + length > end) return undefined;
    if (packet[at] === AO_KIND) {
      if (found !== undefined || length !== AO_BYTES) return undefined;
      found = at;
    }
    at += length;
  }
  return found;
}

/** Sections 5.1 and 5.2. The traffic key is derived each time: a protected connection carries few segments. */
function macOf(
  packet: Buffer,
  tcp: number,
  at: number,
  key: MasterKey,
  secret: Uint8Array,
  source: Sequence,
  destination: Sequence | undefined,
): Buffer {
  const flags = packet[tcp + TcpField.flags]!;
  const headerLength = tcpHeaderLength(packet, tcp);
  // NAT64 changes the family too, so behind a NAT the addresses count as IPv4's.
  const isIpv6 = !key.nat && ipVersion(packet, 0) === 6;
  const addresses = Buffer.from(
    isIpv6
      ? packet.subarray(Ipv6Field.source, IPV6_HEADER_LENGTH)
      : packet.subarray(Ipv4Field.source, IPV4_HEADER_LENGTH),
  );

  const header = Buffer.from(packet.subarray(tcp, tcp + headerLength));
  const ports = header.subarray(TcpField.sourcePort, TcpField.seq);
  if (key.nat) for (const translated of [addresses, ports]) translated.fill(0);
  header.fill(0, TcpField.checksum, TcpField.urgentPointer).fill(0, at - tcp + AoField.mac, at - tcp + AO_BYTES);
  const coversOptions = key.options === 'all' || (key.options === 'afterSyn' && !(flags & SYN));

  const peerInitial = (flags & (SYN | ACK)) === SYN ? 0 : (destination?.initial ?? 0);
  const context = Buffer.concat([addresses, ports, word(source.initial), word(peerInitial)]);
  const length = packet.length - tcp;
  const message = Buffer.concat([
    word(Math.floor(source.widen(packet.readUInt32BE(tcp + TcpField.seq)) / 2 ** 32)),
    addresses,
    ...(isIpv6 ? [word(length), word(PROTOCOL_TCP)] : [word((PROTOCOL_TCP << 16) | length)]),
    ...(coversOptions
      ? [header]
      : [header.subarray(0, TCP_HEADER_LENGTH), header.subarray(at - tcp, at - tcp + AO_BYTES)]),
    packet.subarray(tcp + headerLength),
  ]);
  return computeMac(key.algorithm, deriveTrafficKey(key.algorithm, secret, context), message);
}

function word(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value >>> 0);
  return bytes;
}
