import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { orderServices } from '../../../src/agent/converters/converter-pool.ts';
import { interleave } from '../../../src/agent/dial/dialer.ts';
import { extract, findPrefix, synthesize } from '../../../src/packet/nat64.ts';
import { loginPage } from '../../../src/agent/dial/portal.ts';
import { isPublic, Rules } from '../../../src/agent/dial/rules.ts';
import { monthStart, usageStore } from '../../../src/agent/links/usage.ts';
import { addressBytes } from '../../../src/packet/address.ts';
import { run } from '../../fuzz/targets/portal-response.ts';
import { Random } from '../../simulation/network/random.ts';
import { scratchDirectory } from '../../support/scratch.ts';

describe('NAT64', () => {
  const base = addressBytes('2001:db8:122:344::');

  test.each([
    [4, '2001:db8:c000:221::'],
    [6, '2001:db8:122:c000:2:2100::'],
    [8, '2001:db8:122:344:c0:2:2100:0'],
    [12, '2001:db8:122:344::c000:221'],
  ])('a prefix of %i bytes gives the address of RFC 6052 section 2.4', (length, address) => {
    expect(synthesize(base.slice(0, length), '192.0.2.33')).toBe(address);
  });

  test('any prefix is found again, and gives each address back', () => {
    fc.assert(
      fc.property(fc.constantFrom(4, 5, 6, 7, 8, 12), fc.ipV4(), (length, address) => {
        const prefix = findPrefix(['2001:db8::1', synthesize(base.slice(0, length), '192.0.0.171')])!;
        expect(prefix).toHaveLength(length);
        expect(extract(prefix, synthesize(prefix, address))).toBe(address);
      }),
    );
  });
});

describe('rules', () => {
  const rules = new Rules([
    { domain: 'example.org', route: 'block' },
    { network: '2001:db8::/32', port: '80-90', route: 'direct' },
    { port: 80, route: 'converter' },
  ]);

  test.each([
    ['example.org', undefined, 1, 1],
    ['a.b.example.org', undefined, 1, 1],
    ['badexample.org', '192.0.2.1', 1, undefined],
    [undefined, '2001:db8::1', 90, 2],
    [undefined, '192.0.2.1', 80, 3],
    ['needs-its-address.example', undefined, 80, undefined],
  ])('%s at %s port %i matches rule %s', (name, address, port, number) => {
    expect(rules.match({ name, address, port })?.number).toBe(number);
  });

  test.each([
    ['127.0.0.53', false],
    ['::', false],
    ['169.254.1.1', false],
    ['100.100.1.1', false],
    ['fd00::1', false],
    ['203.0.113.9', true],
    ['2001:db8:2::9', true],
  ])('%s is public: %s', (address, expected) => {
    expect(isPublic(address)).toBe(expected);
  });
});

describe('captive portals', () => {
  const asked = new URL('http://192.0.2.1/');

  test.each([
    ['HTTP/1.1 302 Found\r\nLOCATION: http://login.example/a', false, 'http://login.example/a'],
    ['HTTP/1.1 511 Log in', false, asked.href],
    ['HTTP/1.1 301 Moved\r\nLocation: https://192.0.2.1/', false, undefined],
    ['HTTP/1.1 302 Found\r\nLocation: file:///etc/passwd', false, undefined],
    ['HTTP/1.1 200 OK', false, undefined],
    ['HTTP/1.1 200 OK', true, asked.href],
    ['HTTP/1.1 204 No Content', true, undefined],
    ['HTTP/1.1 503 Unavailable', true, undefined],
  ])('%j, with 204 expected: %s', (head, expectsNoContent, page) => {
    expect(loginPage(head, asked, expectsNoContent)?.href).toBe(page);
  });

  // Once optimised, URL.canParse accepts these bytes in Node 20 and 22, and the constructor does not.
  test('an address that is sound only as UTF-8 is no login page, however often it comes', () => {
    const head = 'HTTP/1.1 302 Found\r\nLocation: https:\xdc\x96';
    const pages = new Set(Array.from({ length: 100_000 }, () => loginPage(head, asked, false)));
    expect([...pages]).toEqual([undefined]);
  });

  test('no response throws, or yields anything but a web page', () => {
    const location = fc.oneof(fc.string({ unit: 'binary-ascii' }), fc.webUrl());
    fc.assert(
      fc.property(fc.integer({ min: 100, max: 599 }), location, (status, text) => {
        expect(() => run(Buffer.from(`HTTP/1.1 ${status} x\r\nLocation: ${text}`))).not.toThrow();
      }),
    );
  });
});

test('address families take turns', () => {
  expect(interleave(['1.1.1.1', '2.2.2.2', '3.3.3.3', '::1'], 6)).toEqual(['::1', '1.1.1.1', '2.2.2.2', '3.3.3.3']);
});

test('SRV records go by priority, then in proportion to weight', () => {
  const records = [
    { name: 'last', port: 1, priority: 2, weight: 1000 },
    { name: 'light', port: 1, priority: 1, weight: 10 },
    { name: 'heavy', port: 1, priority: 1, weight: 30 },
    { name: '', port: 1, priority: 0, weight: 0 },
  ];
  const { next } = new Random(1);
  const orders = Array.from({ length: 2000 }, () => orderServices(records, next).map(({ name }) => name));
  expect(orders.every((order) => order.length === 3 && order[2] === 'last')).toBe(true);
  expect(orders.filter(([first]) => first === 'heavy').length / 2000).toBeCloseTo(0.75, 1);
});

test.each([
  [[2030, 2, 15], 15, [2030, 2, 15]],
  [[2030, 0, 14], 15, [2029, 11, 15]],
  [[2030, 1, 28], 31, [2030, 1, 28]],
  [[2030, 2, 30], 31, [2030, 1, 28]],
] as const)('on %j a month that resets on day %i began on %j', ([year, month, day], resetDay, start) => {
  expect(monthStart(new Date(year, month, day, 9), resetDay)).toEqual(new Date(start[0], start[1], start[2]));
});

test('the first version of the usage file opens', () => {
  const directory = scratchDirectory();
  copyFileSync(new URL('../../fixtures/stored/usage-v1.json', import.meta.url), join(directory, 'usage.json'));
  expect(usageStore(directory).readOrSetAside(expect.unreachable)).toContainEqual({
    link: 'wwan0',
    day: '2026-03-01',
    bytes: 1_500_000,
  });
});
