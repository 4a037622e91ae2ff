// Joins the fragments of the large UDP datagrams that applications on this machine send (RFC 791, RFC 8200 section 4.5).
import { setIpLength } from './burst.ts';
import { u16 } from './bytes.ts';
import { PROTOCOL_UDP } from './udp.ts';

/** Packets that may be unfinished at once. The kernel sends each one's fragments together. */
const MAX_UNFINISHED = 16;
const MAX_PACKET = 65_535;
const IPV4 = { id: 4, fragment: 6, protocol: 9, addresses: 12, length: 20, more: 0x2000, offset: 0x1fff };
const IPV6 = { next: 6, addresses: 8, length: 40, fragmentHeader: 44, fragmentLength: 8, more: 1, offset: 0xfff8 };

interface Fragment {
  readonly key: string;
  readonly headerLength: number;
  readonly offset: number;
  readonly more: boolean;
  readonly data: Buffer;
}

/** It takes fragments only in order, which is how the local kernel makes them. */
export class Defragmenter {
  private readonly unfinished = new Map<string, { readonly parts: Buffer[]; length: number }>();

  /** Takes a packet that `IpHeader` has found to be a fragment. Returns the whole once this was its last. */
  add(packet: Buffer): Buffer | undefined {
    const fragment = packet[0]! >> 4 === 4 ? read4(packet) : read6(packet);
    if (!fragment) return undefined;
    const { key, headerLength, offset, more, data } = fragment;
    const known = offset === 0 ? { parts: [], length: 0 } : this.unfinished.get(key);
    this.unfinished.delete(key);
    if (
      known?.length !== offset ||
      offset + data.length > MAX_PACKET - (headerLength === IPV6.length ? 0 : headerLength)
    ) {
      return undefined;
    }
    known.parts.push(Buffer.from(data));
    known.length += data.length;
    if (!more) return join(packet.subarray(0, headerLength), known.parts);
    if (data.length > 0) this.unfinished.set(key, known);
    if (this.unfinished.size > MAX_UNFINISHED) this.unfinished.delete(this.unfinished.keys().next().value!);
    return undefined;
  }
}

function read4(packet: Buffer): Fragment | undefined {
  const headerLength = (packet[0]! & 15) * 4;
  if (packet[IPV4.protocol] !== PROTOCOL_UDP || headerLength !== IPV4.length) return undefined;
  const field = u16(packet, IPV4.fragment);
  return {
    key: packet.toString('hex', IPV4.addresses, IPV4.length) + u16(packet, IPV4.id),
    headerLength,
    offset: (field & IPV4.offset) * 8,
    more: (field & IPV4.more) !== 0,
    data: packet.subarray(headerLength, u16(packet, 2)),
  };
}

function read6(packet: Buffer): Fragment | undefined {
  const data = IPV6.length + IPV6.fragmentLength;
  const end = IPV6.length + u16(packet, 4);
  if (end < data || packet[IPV6.next] !== IPV6.fragmentHeader || packet[IPV6.length] !== PROTOCOL_UDP) return undefined;
  const field = u16(packet, IPV6.length + 2);
  return {
    key: packet.toString('hex', IPV6.addresses, IPV6.length) + packet.toString('hex', data - 4, data),
    headerLength: IPV6.length,
    offset: field & IPV6.offset,
    more: (field & IPV6.more) !== 0,
    data: packet.subarray(data, end),
  };
}

function join(header: Buffer, parts: readonly Buffer[]): Buffer {
  const whole = Buffer.concat([header, ...parts]);
  if (header.length === IPV6.length) whole[IPV6.next] = PROTOCOL_UDP;
  else whole.writeUInt16BE(0, IPV4.fragment);
  setIpLength(whole, 0, whole.length);
  return whole;
}
