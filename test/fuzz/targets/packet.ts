import assert from 'node:assert/strict';
import { parseIcmpError } from '../../../src/packet/icmp.ts';
import { IpHeader } from '../../../src/packet/ip.ts';
import { Segment } from '../../../src/packet/segment.ts';
import {
  be32,
  Bench,
  checksum,
  icmpPacket,
  ipPacket,
  IPV6,
  OURS,
  Peer,
  SYN_OPTIONS,
  THEIRS,
} from '../../unit/tcp/script.ts';

const [ip, segment] = [new IpHeader(), new Segment()];
const four = new Peer().build('SYN', { options: SYN_OPTIONS, data: 'abc' });
const six = new Peer(new Bench(), IPV6).build('ACK', { options: SYN_OPTIONS, data: 'abc' });

export const seeds: Uint8Array[] = [
  four,
  six,
  ipPacket(
    IPV6.address,
    IPV6.ours,
    0,
    Buffer.concat([Buffer.of(60, 0, 1, 4, 0, 0, 0, 0, 6, 0, 1, 4, 0, 0, 0, 0), six.subarray(40)]),
  ),
  icmpPacket(THEIRS, OURS, 3, 4, Buffer.concat([be32(1300), four.subarray(0, 28)])),
  icmpPacket(IPV6.address, IPV6.ours, 2, 0, Buffer.concat([be32(1300), six])),
];

/** Sets the length and checksums, which would otherwise stop nearly every changed packet at the door. */
function mend(input: Uint8Array) {
  const bytes = Buffer.from(input.subarray(0, 2000));
  const isSix = bytes[0]! >> 4 === 6;
  const start = isSix ? 40 : (bytes[0]! & 15) * 4;
  if (bytes.length < Math.max(20, start) + 4) return bytes;
  if (isSix) bytes.writeUInt16BE(bytes.length - 40, 4);
  else {
    bytes.writeUInt16BE(bytes.length, 2);
    bytes.writeUInt16BE(checksum(bytes.fill(0, 10, 12).subarray(0, start)), 10);
  }
  if (bytes[isSix ? 6 : 9] !== (isSix ? 58 : 1)) return bytes;
  const pseudo = isSix ? [bytes.subarray(8, 40), be32(bytes.length - 40), be32(58)] : [];
  bytes.writeUInt16BE(checksum(...pseudo, bytes.fill(0, start + 2, start + 4).subarray(start)), start + 2);
  return bytes;
}

export function run(input: Uint8Array): void {
  for (const bytes of [input, mend(input)]) {
    if (ip.parse(bytes)) continue;
    assert(ip.start >= 20 && ip.start <= ip.end && ip.end <= bytes.length);
    const error = parseIcmpError(bytes, ip);
    if (error) assert([error.seq, error.mtu, error.local.port, error.remote.port].every(Number.isInteger));
    if (segment.parse(bytes, ip, bytes !== input)) continue;
    assert(segment.start >= ip.start + 20 && segment.start <= segment.end && segment.end === ip.end);
  }
}
