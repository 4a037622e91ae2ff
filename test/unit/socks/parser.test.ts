import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { addressBytes, canonicalAddress } from '../../../src/packet/address.ts';
import type { Credentials } from '../../../src/socks/api.ts';
import { canonicalHost } from '../../../src/socks/handshake.ts';
import { HandshakeParser, MAX_HANDSHAKE_BYTES } from '../../../src/socks/parser.ts';
import { datagramHeader, parseDatagram } from '../../../src/socks/socks5.ts';
import { run, seeds } from '../../fuzz/targets/socks.ts';

const bytes = (...parts: (string | number | Uint8Array)[]) =>
  Buffer.concat(parts.map((part) => (typeof part === 'number' ? Buffer.of(part) : Buffer.from(part))));
const portBytes = (port: number) => bytes(port >> 8, port & 0xff);
const counted = (text: string) => bytes(Buffer.byteLength(text), text);

function converse(input: Buffer, { credentials, cuts = [] }: { credentials?: Credentials; cuts?: number[] } = {}) {
  const sent: Uint8Array[] = [];
  const parser = new HandshakeParser({ credentials, udp: true }, (reply) => sent.push(reply));
  let start = 0;
  for (const end of [...cuts.map((cut) => cut % (input.length + 1)).toSorted((a, b) => a - b), input.length]) {
    const outcome = parser.push(input.subarray(start, end));
    start = end;
    if (outcome) return { outcome, sent: Buffer.concat(sent), rest: bytes(parser.rest, input.subarray(end)) };
  }
  return { sent: Buffer.concat(sent) };
}

function refusal(input: Buffer, credentials?: Credentials) {
  const { outcome } = converse(input, { credentials });
  if (outcome?.kind !== 'refuse') throw new Error(`expected a refusal, got ${outcome?.kind}`);
  return Buffer.from(outcome.reply);
}

const HANDSHAKES = {
  'SOCKS5 by name': (host: string, port: number) => bytes(5, 1, 0, 5, 1, 0, 3, counted(host), portBytes(port)),
  'SOCKS5 with a password that is not needed': (host: string, port: number) =>
    bytes(5, 1, 2, 1, counted('any'), counted(''), 5, 1, 0, 3, counted(host), portBytes(port)),
  SOCKS4a: (host: string, port: number) => bytes(4, 1, portBytes(port), 0, 0, 0, 1, 'me', 0, host, 0),
};
const anyPort = fc.integer({ min: 1, max: 65535 });
const anyAddress = fc
  .oneof(fc.ipV4(), fc.ipV6())
  .map((address) => canonicalAddress(address))
  .filter((a) => a !== undefined);
const anyHost = fc.oneof(anyAddress, fc.stringMatching(/^([a-z0-9]{1,10}\.){0,3}[a-z]{2,5}$/));

describe('a handshake reads the same however it is split, and keeps the data behind it', () => {
  test.each(Object.entries(HANDSHAKES))('%s', (_name, handshake) => {
    fc.assert(
      fc.property(anyHost, anyPort, fc.uint8Array(), fc.array(fc.nat()), (host, port, data, cuts) => {
        const { outcome, rest } = converse(bytes(handshake(host, port), data), { cuts });
        expect(outcome).toMatchObject({ kind: 'connect', destination: { host, port } });
        expect(rest).toEqual(Buffer.from(data));
      }),
    );
  });

  test('SOCKS5 by address', () => {
    fc.assert(
      fc.property(anyAddress, anyPort, fc.array(fc.nat()), (host, port, cuts) => {
        const request = bytes(5, 1, 0, 5, 1, 0, host.includes(':') ? 4 : 1, addressBytes(host), portBytes(port));
        expect(converse(request, { cuts }).outcome).toMatchObject({ destination: { host, port } });
      }),
    );
  });
});

describe('with a password set', () => {
  const credentials = { username: 'ann', password: 'pä:ss' };
  const connect = bytes(5, 1, 0, 1, 192, 0, 2, 1, 0, 80);

  test('the right one is accepted', () => {
    const socks = converse(bytes(5, 2, 0, 2, 1, counted('ann'), counted('pä:ss'), connect), { credentials });
    expect(socks).toMatchObject({ outcome: { kind: 'connect' }, sent: bytes(5, 2, 1, 0) });
  });

  test('every other way in is refused', () => {
    expect(refusal(bytes(5, 1, 0, connect), credentials)).toEqual(bytes(5, 0xff));
    expect(refusal(bytes(5, 1, 2, 1, counted('ann'), counted('no'), connect), credentials)).toEqual(bytes(1, 1));
    expect(refusal(bytes(5, 1, 2, 1, counted('bo'), counted('pä:ss'), connect), credentials)).toEqual(bytes(1, 1));
    expect(refusal(bytes(5, 1, 2, connect), credentials)).toEqual(bytes(1, 1));
    expect(refusal(bytes(4, 1, 0, 80, 192, 0, 2, 1, 'ann', 0), credentials)[1]).toBe(93);
  });
});

test.each([
  ['BIND', bytes(5, 2, 0, 1, 192, 0, 2, 1, 0, 80), 7],
  ['an unknown address type', bytes(5, 1, 0, 9), 8],
  ['an empty name', bytes(5, 1, 0, 3, 0, 0, 80), 4],
  ['a name with a line break', bytes(5, 1, 0, 3, counted('a\nb'), 0, 80), 4],
  ['port 0', bytes(5, 1, 0, 1, 192, 0, 2, 1, 0, 0), 5],
  ['another version', bytes(4, 1, 0, 1), 1],
])('SOCKS5 answers %s with a whole reply and its code', (_name, request, code) => {
  expect(refusal(bytes(5, 1, 0, request))).toEqual(bytes(5, code, 0, 1, 0, 0, 0, 0, 0, 0));
});

test.each([
  ['Example.ORG.', 'example.org'],
  ['bücher.example', 'xn--bcher-kva.example'],
  ['0x7f.1', '127.0.0.1'],
  ['2130706433', '127.0.0.1'],
  ['[::FFFF:10.0.0.1]', '10.0.0.1'],
  ['2001:DB8:0::1', '2001:db8::1'],
  ['user@example.org', undefined],
  ['example.org/path', undefined],
  ['a..b', undefined],
  ['.', undefined],
])('the host %j is %j', (written, host) => {
  expect(canonicalHost(written)).toBe(host);
});

test('a handshake that never ends is refused at the limit', () => {
  const filler = 'a'.repeat(MAX_HANDSHAKE_BYTES);
  expect(refusal(bytes(4, 1, 0, 80, 1, 2, 3, 4, filler))).toHaveLength(0);
});

test("a datagram's header reads back, and a fragment is dropped", () => {
  fc.assert(
    fc.property(anyAddress, anyPort, fc.uint8Array(), (address, port, payload) => {
      const datagram = bytes(datagramHeader({ address, port }), payload);
      expect(parseDatagram(datagram)).toEqual({ destination: { host: address, port }, payload: Buffer.from(payload) });
      expect(parseDatagram(datagram.fill(1, 2, 3))).toBeUndefined();
    }),
  );
});

test('no damaged handshake throws or names an unfit destination', () => {
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 4 });
  fc.assert(
    fc.property(fc.constantFrom(...seeds), edits, fc.nat(), (seed, edits, length) => {
      const input = Uint8Array.from(seed);
      for (const [at, value] of edits) input[at % input.length] = value;
      expect(() => run(input.subarray(0, length % (2 * input.length)))).not.toThrow();
    }),
    { numRuns: 1000 },
  );
});

// Once optimised, URL.canParse misreads Latin-1 in Node 20 and 22. A name must be short to take that path.
test('an international name is still a host after many others', () => {
  const hosts = new Set(Array.from({ length: 100_000 }, (_, at) => canonicalHost(at % 10 ? 'a.de' : 'ü.de')));
  expect([...hosts]).toEqual(['xn--tda.de', 'a.de']);
});
