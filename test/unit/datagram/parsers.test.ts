import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { DATAGRAMS_TYPE, decodeOffer, encodeOffer } from '../../../src/convert/datagram-offer.ts';
import { Reassembler } from '../../../src/datagram/reassembler.ts';
import { Resequencer } from '../../../src/datagram/resequencer.ts';
import { STREAM_ID_LENGTH, StreamTunnel } from '../../../src/datagram/stream-tunnel.ts';
import { decodeFrame, DETACHMENTS, FAILURES, type Frame, MODES, ROLES } from '../../../src/datagram/wire.ts';
import { readAddress } from '../../../src/packet/address.ts';
import { Defragmenter } from '../../../src/packet/fragments.ts';
import { IpHeader } from '../../../src/packet/ip.ts';
import { encodeRefusal, encodeUdp, parseUdp } from '../../../src/packet/udp.ts';
import { be32, checksum } from '../tcp/script.ts';
import { dataFrame, encodeFrame, fragmentsOf } from './samples.ts';

const bytes = (minLength: number, maxLength: number) =>
  fc.uint8Array({ minLength, maxLength, size: 'max' }).map((array) => Buffer.from(array));
const [u16, u32] = [fc.nat(0xffff), fc.integer({ min: 0, max: 0xffffffff })];
const addresses = {
  4: bytes(4, 4).map((address) => readAddress(address, 0, 4)),
  6: bytes(15, 15).map((rest) => readAddress(Buffer.of(0x20, ...rest), 0, 6)),
};
const endpointIn = (family: 4 | 6) => fc.record({ address: addresses[family], port: u16 });
const peer = fc.oneof(endpointIn(4), endpointIn(6));
const plan = fc.record({
  serial: fc.nat(255),
  mode: fc.constantFrom(...MODES),
  paths: fc.uniqueArray(fc.record({ id: fc.nat(14), role: fc.constantFrom(...ROLES) }), { selector: ({ id }) => id }),
});
const ofType = (type: Frame['type'], fields = {}) => fc.record({ type: fc.constant(type), ...fields });
const frame = fc.oneof(
  fc.integer({ min: 1, max: 255 }).chain((count) =>
    ofType('data', {
      number: u16,
      flow: u32,
      sequence: u32,
      peer,
      payload: bytes(0, 100),
      copy: fc.boolean(),
      bulk: fc.boolean(),
      ordered: fc.boolean(),
      index: fc.nat(count - 1),
      count: fc.constant(count),
    }),
  ),
  ofType('attach', {
    path: fc.nat(15),
    generation: u16,
    session: bytes(12, 12),
    firstSequence: u32,
    plan,
    request: bytes(0, 60),
  }),
  ofType('ack', { number: u16, delayMs: u16.map((tenths) => tenths / 10), received: u16, saved: u32, plan }),
  ofType('ping', { number: u16, plan }),
  ofType('detached', { reason: fc.constantFrom(...DETACHMENTS) }),
  ofType('failure', { flow: u32, failure: fc.constantFrom(...FAILURES), peer }),
  ofType('close', { flow: u32 }),
  ofType('attached'),
  ofType('end'),
) as fc.Arbitrary<Frame>;

describe('frames', () => {
  test('come back as they were written, wherever they lie', () =>
    fc.assert(
      fc.property(frame, bytes(0, 9), (written, around) => {
        const encoded = encodeFrame(written);
        const read = decodeFrame(
          Buffer.concat([around, encoded, around]),
          around.length,
          around.length + encoded.length,
        );
        expect(read).toEqual(written);
      }),
      { numRuns: 500 },
    ));

  test('that are cut short or changed are read without regard to what follows them', () =>
    fc.assert(
      fc.property(frame, fc.nat(), fc.nat(), fc.nat(255), bytes(40, 40), (written, cut, at, value, after) => {
        const encoded = encodeFrame(written);
        encoded[at % encoded.length] = value;
        const part = encoded.subarray(0, cut % (encoded.length + 1));
        expect(decodeFrame(Buffer.concat([part, after]), 0, part.length)).toEqual(decodeFrame(part, 0, part.length));
      }),
      { numRuns: 1000 },
    ));

  test('cannot name an IPv4 host in the form of IPv6', () => {
    const encoded = encodeFrame(dataFrame({ peer: { address: '2001:db8::1', port: 1 } }));
    encoded.fill(0, 13, 23).set([255, 255, 127, 0, 0, 1], 23);
    expect(decodeFrame(encoded, 0, encoded.length)).toBeUndefined();
  });

  test('pass a stream whole, however it is cut up', () =>
    fc.assert(
      fc.property(fc.array(bytes(1, 300)), fc.integer({ min: 1, max: 400 }), (frames, step) => {
        const written: Uint8Array[] = [];
        let chunk: Buffer = Buffer.alloc(0);
        const stream = {
          state: 'open',
          writable: Infinity,
          handlers: { onReadable() {} },
          write: (part: Uint8Array) => written.push(part),
          read: () => chunk,
        };
        const tunnel = StreamTunnel.atConverter(stream as never, Buffer.alloc(STREAM_ID_LENGTH));
        const read: Buffer[] = [];
        const handleFrame = (_: unknown, all: Buffer, start: number, end: number) =>
          read.push(all.subarray(start, end));
        tunnel.start({ handleFrame, handleBatchEnd() {} }, () => {});
        for (const one of frames) tunnel.send(one);
        const all = Buffer.concat(written);
        for (let at = STREAM_ID_LENGTH; at < all.length; at += step) {
          chunk = all.subarray(at, at + step);
          stream.handlers.onReadable();
        }
        expect(read).toEqual(frames);
      }),
    ));
});

test('an offer comes back as it was written, and not when it is cut short', () =>
  fc.assert(
    fc.property(fc.array(peer, { maxLength: 4 }), fc.nat(), (node, cut) => {
      const value = encodeOffer({ node });
      expect(decodeOffer(new Map([[DATAGRAMS_TYPE, value]]))).toEqual({ node });
      expect(decodeOffer(new Map([[DATAGRAMS_TYPE, value.subarray(0, cut % value.length)]]))).toBeUndefined();
    }),
  ));

describe.each([4, 6] as const)('UDP over IPv%d', (family) => {
  const datagram = (payload: fc.Arbitrary<Buffer>) =>
    fc.record({ source: endpointIn(family), destination: endpointIn(family), payload });
  const ip = new IpHeader();
  const parse = (packet: Buffer) => (ip.parse(packet) ? undefined : parseUdp(packet, ip));
  const headerLength = family === 4 ? 20 : 40;
  const pseudoHeader = (packet: Buffer, protocol: number) => [
    packet.subarray(family === 4 ? 12 : 8, headerLength),
    be32(packet.length - headerLength),
    be32(protocol),
  ];

  test('comes back as it was written, with a right checksum', () =>
    fc.assert(
      fc.property(datagram(bytes(0, 200)), (written) => {
        const packet = encodeUdp(written);
        expect(parse(packet)).toEqual(written);
        expect(checksum(...pseudoHeader(packet, 17), packet.subarray(headerLength))).toBe(0);
      }),
    ));

  test('is refused unless its length lies within its packet', () =>
    fc.assert(
      fc.property(datagram(bytes(0, 20)), fc.nat(40), (written, length) => {
        const packet = encodeUdp(written);
        packet.writeUInt16BE(length, headerLength + 4);
        const fits = length >= 8 && length <= 8 + written.payload.length;
        expect(parse(packet)?.payload).toEqual(fits ? written.payload.subarray(0, length - 8) : undefined);
      }),
    ));

  test('is put together from its fragments, and never with one missing', () =>
    fc.assert(
      fc.property(datagram(bytes(100, 600)), fc.integer({ min: 1, max: 12 }), fc.nat(), (written, words, gap) => {
        const fragments = fragmentsOf(encodeUdp(written), 8 * words);
        const defragmenter = new Defragmenter();
        const join = (some: Buffer[]) => some.flatMap((fragment) => defragmenter.add(fragment) ?? []).map(parse);
        expect(join(fragments.toSpliced(gap % fragments.length, 1))).toEqual([]);
        expect(join(fragments)).toEqual([written]);
      }),
    ));

  test('is refused by an ICMP error that quotes it', () =>
    fc.assert(
      fc.property(datagram(bytes(0, 0)), (written) => {
        const packet = encodeRefusal(written.source, written.destination, 'refused');
        const icmp = packet.subarray(headerLength);
        expect([...icmp.subarray(0, 2)]).toEqual(family === 4 ? [3, 3] : [1, 4]);
        expect(checksum(...(family === 6 ? pseudoHeader(packet, 58) : []), icmp)).toBe(0);
        expect(parse(icmp.subarray(8))).toEqual(written);
      }),
    ));
});

test('a flow delivers each sequence number once, in order if it waits, and across the wrap', () =>
  fc.assert(
    fc.property(fc.array(fc.nat(40), { size: 'medium' }), fc.boolean(), (arrivals, ordered) => {
      const delivered: number[] = [];
      const resequencer = new Resequencer(({ number }) => delivered.push(number));
      for (const number of [0, ...arrivals]) {
        resequencer.receive(0, dataFrame({ number, sequence: (number - 20) >>> 0, ordered }), 0, true);
      }
      resequencer.release(100, [], 100);
      const distinct = [...new Set([0, ...arrivals])];
      expect(delivered).toEqual(ordered ? distinct.sort((a, b) => a - b) : distinct);
      expect(resequencer.holding).toBe(0);
    }),
  ));

test('fragments that never become whole are dropped by count and by age', () => {
  const reassembler = new Reassembler();
  const half = (sequence: number, index: number) => dataFrame({ sequence: sequence + index, index, count: 2 });
  for (let sequence = 0; sequence < 10_000; sequence += 2) reassembler.add(0, half(sequence, 0));
  expect(reassembler.add(0, half(0, 1))).toBeUndefined();
  expect(reassembler.add(0, half(9998, 1))).toEqual(Buffer.of(1, 1));
  expect([reassembler.expire(999), reassembler.expire(1000)]).toEqual([1000, Infinity]);
});
