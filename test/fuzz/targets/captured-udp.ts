// A packet from the capture device, alone and in place of each fragment of a large datagram.
import assert from 'node:assert/strict';
import { setIpLength } from '../../../src/packet/burst.ts';
import { Defragmenter } from '../../../src/packet/fragments.ts';
import { IpHeader } from '../../../src/packet/ip.ts';
import { encodeRefusal, encodeUdp, parseUdp } from '../../../src/packet/udp.ts';
import { fragmentsOf } from '../../unit/datagram/samples.ts';

const ip = new IpHeader();
const packets = [
  ['192.168.1.2', '203.0.113.2'],
  ['2001:db8:1::2', '2001:db8:5::2'],
].map(([from, to]) =>
  encodeUdp({
    source: { address: from!, port: 1 },
    destination: { address: to!, port: 2 },
    payload: Buffer.alloc(40, 7),
  }),
);
const fragmented = packets.map((packet) => fragmentsOf(packet, 16));

export const seeds: Uint8Array[] = [...packets, ...fragmented.flat()];

function deliver(packet: Buffer, defragmenter: Defragmenter): void {
  const fault = ip.parse(packet);
  const whole = fault === 'fragment' && defragmenter.add(packet);
  if (whole) return deliver(whole, defragmenter);
  const datagram = fault ? undefined : parseUdp(packet, ip);
  if (!datagram) return;
  assert(datagram.payload.length <= packet.length - 28);
  assert.equal(ip.parse(encodeRefusal(datagram.source, datagram.destination, 'refused')), undefined);
}

export function run(input: Uint8Array): void {
  const mended = Buffer.from(input.subarray(0, 2000));
  // A wrong length or checksum would stop nearly every changed packet at the door.
  if (mended.length >= (mended[0]! >> 4 === 4 ? 20 : 40)) setIpLength(mended, 0, mended.length);
  deliver(Buffer.from(input), new Defragmenter());
  for (const fragments of fragmented) {
    const defragmenter = new Defragmenter();
    for (const at of fragments.keys()) for (const packet of fragments.with(at, mended)) deliver(packet, defragmenter);
  }
}
