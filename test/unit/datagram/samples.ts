// Frames and packets for the property tests and the fuzzer.
import { type DataFrame, encodeControl, encodeDataHeader, type Frame } from '../../../src/datagram/wire.ts';
import { setIpLength } from '../../../src/packet/burst.ts';

export function encodeFrame(frame: Frame): Buffer {
  return frame.type === 'data' ? Buffer.concat([encodeDataHeader(frame), frame.payload]) : encodeControl(frame);
}

export function dataFrame(fields: Partial<DataFrame> = {}): DataFrame {
  const flags = { copy: false, bulk: false, ordered: false };
  const peer = { address: '203.0.113.2', port: 3478 };
  return {
    type: 'data',
    number: 0,
    flow: 1,
    sequence: 0,
    peer,
    ...flags,
    index: 0,
    count: 1,
    payload: Buffer.of(1),
    ...fields,
  };
}

/** Cuts a UDP packet up as a kernel would. `size` is a multiple of 8. */
export function fragmentsOf(packet: Buffer, size: number, id = 7): Buffer[] {
  const headerLength = packet[0]! >> 4 === 4 ? 20 : 40;
  const fragments: Buffer[] = [];
  for (let offset = 0; headerLength + offset < packet.length; offset += size) {
    const data = packet.subarray(headerLength + offset, headerLength + offset + size);
    const more = Number(headerLength + offset + size < packet.length);
    const header = Buffer.concat([packet.subarray(0, headerLength), Buffer.alloc(headerLength === 40 ? 8 : 0)]);
    if (headerLength === 20) header.writeUInt32BE(id * 0x10000 + (more << 13) + offset / 8, 4);
    else {
      header[6] = 44;
      header[40] = 17;
      header.writeUInt16BE(offset | more, 42);
      header.writeUInt32BE(id, 44);
    }
    const fragment = Buffer.concat([header, data]);
    setIpLength(fragment, 0, fragment.length);
    fragments.push(fragment);
  }
  return fragments;
}
