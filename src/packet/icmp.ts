import type { Endpoint, Family } from './address.ts';
import { PROTOCOL_TCP } from './burst.ts';
import { u16, u32 } from './bytes.ts';
import { fold, sumBytes, sumPseudoHeader } from './checksum.ts';
import { IpHeader, PROTOCOL_ICMP6 } from './ip.ts';
import { ICMP_HEADER_LENGTH, IcmpField, TcpField } from './layout.ts';

/** An ICMP error about a TCP segment that we sent. */
export interface IcmpError {
  /** `transient` is Time Exceeded or Parameter Problem. */
  readonly kind: 'unreachable' | 'tooBig' | 'transient';
  readonly family: Family;
  readonly code: number;
  /** The next hop's, for `tooBig`. */
  readonly mtu: number;
  readonly local: Endpoint;
  readonly remote: Endpoint;
  readonly seq: number;
}

const KINDS: Record<Family, Partial<Record<number, IcmpError['kind']>>> = {
  // Source Quench is absent on purpose (RFC 9293 MUST-55).
  4: { 3: 'unreachable', 11: 'transient', 12: 'transient' },
  6: { 1: 'unreachable', 2: 'tooBig', 3: 'transient', 4: 'transient' },
};
const FRAGMENTATION_NEEDED = 4;
/** The ports and the sequence number, which every error quotes (RFC 792). */
const MIN_QUOTED_TCP = 8;

/** Undefined for anything but a sound error that quotes a TCP segment. */
export function parseIcmpError(bytes: Uint8Array, ip: IpHeader): IcmpError | undefined {
  const { start, end, family } = ip;
  if (end - start < ICMP_HEADER_LENGTH) return undefined;
  const pseudo = family === 6 ? sumPseudoHeader(bytes, 0, PROTOCOL_ICMP6, end - start) : 0;
  const kind = KINDS[family][bytes[start + IcmpField.type]!];
  if (!kind || fold(pseudo + sumBytes(bytes, start, end)) !== 0xffff) return undefined;

  const quote = bytes.subarray(start + ICMP_HEADER_LENGTH, end);
  const inner = new IpHeader();
  if (inner.parse(quote, true) || inner.family !== family) return undefined;
  if (inner.protocol !== PROTOCOL_TCP || inner.start + MIN_QUOTED_TCP > inner.end) return undefined;
  const code = bytes[start + IcmpField.code]!;
  return {
    kind: family === 4 && kind === 'unreachable' && code === FRAGMENTATION_NEEDED ? 'tooBig' : kind,
    family,
    code,
    mtu: family === 4 ? u16(bytes, start + IcmpField.mtu4) : u32(bytes, start + IcmpField.mtu6),
    local: { address: inner.source, port: u16(quote, inner.start + TcpField.sourcePort) },
    remote: { address: inner.destination, port: u16(quote, inner.start + TcpField.destinationPort) },
    seq: u32(quote, inner.start + TcpField.seq),
  };
}
