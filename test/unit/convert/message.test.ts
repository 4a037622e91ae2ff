import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { AddressCookies, COOKIE_PERIOD_MS } from '../../../src/convert/cookie.ts';
import { cookieBinding, decodeMessage, encodeMessage, ErrorCode, type Message } from '../../../src/convert/message.ts';
import { checkRequest, dialError, errorWith, SUPPORTED_OPTIONS } from '../../../src/convert/request.ts';
import { decodeOptions, multipathOffer } from '../../../src/convert/tcp-options.ts';
import { canonicalAddress } from '../../../src/packet/address.ts';
import { run } from '../../fuzz/targets/convert.ts';

const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const SERVER = { address: '203.0.113.2', port: 80 };
const CONNECT = '0a05 0050 00000000 00000000 0000ffff cb007102';
const option = (kind: number, length = 0) => ({ kind, value: new Uint8Array(length).fill(7) });

const padded = (offset: number) =>
  fc.nat(8).chain((words) => fc.uint8Array({ minLength: words * 4 + offset, maxLength: words * 4 + offset }));
const peers = fc.record({
  address: fc
    .oneof(fc.ipV4(), fc.ipV6())
    .map(canonicalAddress)
    .filter((address) => address !== undefined),
  port: fc.nat(65535),
});
const options = fc.array(
  fc.record({ kind: fc.integer({ min: 2, max: 255 }), value: fc.uint8Array({ maxLength: 18 }) }),
);
const messages: fc.Arbitrary<Message> = fc.record(
  {
    info: fc.constant(true as const),
    connect: fc.record({ peer: peers, options }),
    extendedHeader: padded(0),
    supportedExtensions: fc.array(fc.integer({ min: 1, max: 255 })),
    cookie: padded(0),
    error: fc.record({ code: fc.nat(255), value: padded(1) }),
    extensions: fc
      .array(fc.tuple(fc.integer({ min: 192, max: 255 }), padded(2)), { minLength: 1, maxLength: 3 })
      .map((entries) => new Map(entries)),
  },
  { requiredKeys: [] },
);

describe('the wire format', () => {
  it('lays each TLV out as its figure does', () => {
    const cases: [Message, string][] = [
      [{ info: true }, '01022263 01010000'],
      [{ connect: { peer: SERVER, options: [] } }, `01062263 ${CONNECT}`],
      [
        { connect: { peer: { address: '2001:db8::1', port: 443 }, options: [option(30), option(34, 4)] } },
        '01082263 0a0701bb 20010db8 00000000 00000000 00000001 1e022206 07070707',
      ],
      [{ extendedHeader: hex('020405b4 0402') }, '01042263 14030000 020405b4 04020000'],
      [{ supportedExtensions: [30] }, '01032263 15020000 1e000000'],
      [{ cookie: hex('01020304') }, '01032263 16020000 01020304'],
      [{ error: { code: 33, value: hex('1d45') } }, '01032263 1e02211d 45000000'],
    ];
    for (const [message, bytes] of cases) expect(encodeMessage(message)).toEqual(hex(bytes));
  });

  it('decodes what it encoded, whatever follows', () => {
    fc.assert(
      fc.property(messages, fc.uint8Array(), (message, tail) => {
        const bytes = encodeMessage(message);
        expect(decodeMessage(Buffer.concat([bytes, tail]))).toEqual({ kind: 'message', message, length: bytes.length });
      }),
    );
  });

  it('waits for the rest of a message that is cut anywhere', () => {
    fc.assert(
      fc.property(messages, fc.nat(), (message, cut) => {
        const bytes = encodeMessage(message);
        expect(decodeMessage(bytes.subarray(0, cut % bytes.length))).toEqual({ kind: 'incomplete' });
      }),
    );
  });

  it('survives any damage to a message', () => {
    const damaged = fc.tuple(messages, fc.array(fc.tuple(fc.nat(), fc.nat(255)))).map(([message, changes]) => {
      const bytes = encodeMessage(message);
      for (const [at, value] of changes) bytes[at % bytes.length] = value;
      return bytes;
    });
    fc.assert(fc.property(fc.oneof(damaged, fc.uint8Array()), run), { numRuns: 500 });
  });

  it.each([
    ['a wrong magic number', '01022264 01010000', 'foreign'],
    ['a total length of zero', '01002263', 'zeroLength'],
    ['version 0', '00022263 01010000', 'unsupportedVersion'],
    ['a TLV past the total length', `01022263 ${CONNECT}`, 'malformed'],
    ['a TLV of length zero', '01022263 01000000', 'malformed'],
    ['a TLV twice', '01032263 01010000 01010000', 'malformed'],
    ['a short Connect', '01032263 0a020050 00000000', 'malformed'],
    ['an option past its TLV', `01072263 ${CONNECT.replace('0a05', '0a06')} 22080000`, 'malformed'],
    ['type 0', '01022263 00010000', 'unsupported'],
    ['an unassigned type', '01022263 63010000', 'unsupported'],
  ])('names %s', (_, bytes, kind) => {
    expect(decodeMessage(hex(bytes)).kind).toBe(kind);
  });

  it('ignores the unassigned fields of a reply', () => {
    expect(decodeMessage(hex('01052263 1502ffff 1e000000 1402ffff 04020000'))).toMatchObject({
      message: { supportedExtensions: [30], extendedHeader: Uint8Array.of(4, 2, 0, 0) },
    });
  });

  it('refuses to encode more than 1,020 bytes, and cuts an echo to fit', () => {
    expect(() => encodeMessage({ cookie: new Uint8Array(1016) })).toThrow(RangeError);
    expect(encodeMessage({ error: errorWith(1, new Uint8Array(1020)) })).toHaveLength(1020);
  });

  it('gives both ends the same binding for a cookie', () => {
    fc.assert(
      fc.property(messages, (message) => {
        const decoded = decodeMessage(encodeMessage({ ...message, cookie: new Uint8Array(32) }));
        expect(decoded.kind === 'message' && cookieBinding(decoded.message)).toEqual(cookieBinding(message));
      }),
    );
  });

  it("finds MPTCP's version among a server's options", () => {
    const versionIn = (text: string) => multipathOffer(decodeOptions(hex(text))!)?.version;
    expect(versionIn('020405b4 0101 1e0c0101 0102030405060708')).toBe(1);
    expect(versionIn('1e0c0081 0102030405060708')).toBe(0);
    expect(versionIn('020405b4 0402')).toBeUndefined();
  });
});

describe('a request', () => {
  const check = (address: string, asked = [option(30)], port = 80) =>
    checkRequest({ connect: { peer: { address, port }, options: asked } }, hex('01012263'));

  it.each(['127.0.0.1', '127.9.9.9', '224.0.0.1', '255.255.255.255', '0.0.0.0', '::1', '::', 'ff02::1'])(
    'is malformed, and echoed, if it names %s',
    (address) => {
      expect(check(address)).toEqual({ code: ErrorCode.malformedMessage, value: hex('00 01012263') });
    },
  );

  it('may hold options 2, 3 and 5, which are ignored', () => {
    expect(check(SERVER.address, [option(2, 2), option(3, 1), option(5, 8), option(4), option(8)])).toBeUndefined();
  });

  it('may hold options 0 and 1, which hide nothing after them', () => {
    expect(decodeOptions(hex('0100 1d02 0000'))?.map(({ kind }) => kind)).toEqual([29]);
  });

  it('has each option that cannot be sent listed in its error', () => {
    const asked = [option(29), option(30), option(69), option(8, 8), option(34, 3)];
    expect(check(SERVER.address, asked)).toEqual({ code: 33, value: Uint8Array.of(29, 69, 8, 34) });
  });

  it('is told of MPTCP, and never of kinds 0 to 3, 5 or 29', () => {
    expect(SUPPORTED_OPTIONS).toEqual([4, 8, 30, 34]);
  });

  it('gets the error that names why its server was not reached', () => {
    const error = (failure: Parameters<typeof dialError>[0], address = SERVER.address) => {
      const { code, value } = dialError(failure, { address, port: 80 });
      return [code, ...value];
    };
    expect(error({ kind: 'refused' })).toEqual([96, 0]);
    expect(error({ kind: 'unreachable', family: 4, code: 13 })).toEqual([97, 13]);
    expect(error({ kind: 'timeout' })).toEqual([97, 1]);
    expect(error({ kind: 'timeout' }, '2001:db8::1')).toEqual([97, 3]);
    expect(error({ kind: 'exhausted' })).toEqual([64, 1]);
    expect(error({ kind: 'offline' })).toEqual([65, 10]);
  });
});

it('an address cookie is good for one address and key, and expires', () => {
  let now = 0;
  const cookies = new AddressCookies(hex('01'), () => now);
  const cookie = cookies.issue('192.0.2.1');
  expect(cookies.isValid(cookie, '192.0.2.2')).toBe(false);
  expect(cookies.isValid(cookie.subarray(4), '192.0.2.1')).toBe(false);
  expect(new AddressCookies(hex('02'), () => now).isValid(cookie, '192.0.2.1')).toBe(false);
  now = 2 * COOKIE_PERIOD_MS - 1;
  expect(cookies.isValid(cookie, '192.0.2.1')).toBe(true);
  now++;
  expect(cookies.isValid(cookie, '192.0.2.1')).toBe(false);
});
