import fc from 'fast-check';
import ipaddr from 'ipaddr.js';
import { describe, expect, it } from 'vitest';
import { converterSchema } from '../../../src/config/converter-schema.ts';
import { checkDocument } from '../../../src/config/read.ts';
import { clientAt } from '../../../src/converter/access.ts';
import { joinOptions, publicAddresses } from '../../../src/converter/addresses.ts';
import { Networks } from '../../../src/converter/networks.ts';
import { relayPolicy } from '../../../src/converter/policy.ts';
import { AddressPool } from '../../../src/converter/pool.ts';
import { Sources } from '../../../src/converter/sources.ts';
import { canonicalAddress } from '../../../src/packet/address.ts';
import type { Path } from '../../../src/tcp/link.ts';

const BASE = { listen: [{ address: '11.0.0.1' }], clients: { allow: ['12.0.0.0/8'] } };
const configWith = (settings: object) =>
  checkDocument({ source: 'f', value: { ...BASE, ...settings } }, converterSchema);

describe('the ban on destinations', () => {
  const permits = (address: string, settings: object = {}, port = 443) =>
    relayPolicy(configWith(settings), undefined, () => ['11.0.0.9', '2a00::9']).destinations({
      address: canonicalAddress(address)!,
      port,
    });

  it.each(['11.1.1.1', '172.32.0.1', '2a00::1', '64:ff9b::11.1.1.1', '2002:b01:101::1'])(
    'lets %s through',
    (address) => {
      expect(permits(address)).toBe(true);
    },
  );

  it.each([
    '10.0.0.1',
    '100.64.0.1',
    '169.254.0.1',
    '172.31.0.1',
    '192.168.1.1',
    '198.19.0.1',
    '240.0.0.1',
    '0.1.2.3',
    'fd00::1',
    'fe80::1',
    'fec0::1',
    '2001:db8::1',
    '2001::1',
    '::a00:1',
    '::ffff:0:a00:1',
    '64:ff9b:1::1',
    '::ffff:10.0.0.1',
    '64:ff9b::10.0.0.1',
    '64:ff9b::127.0.0.1',
    '2002:c0a8:101::1',
    // Clouds' host agents. Only the policy function sees these addresses: nothing is dialled.
    '168.63.129.16',
    '64:ff9b::168.63.129.16',
    '2002:a83f:8110::1',
    '100.100.100.200',
    'fd00:ec2::254',
  ])('holds for %s', (address) => {
    expect(permits(address)).toBe(false);
  });

  it("holds for the converter's own addresses in any spelling, even if they are allowed", () => {
    const settings = { destinations: { allow: ['0.0.0.0/0', '::/0'] }, source: { pool: ['11.0.0.5'] } };
    for (const own of ['11.0.0.1', '11.0.0.5', '11.0.0.9', '2a00::9', '64:ff9b::11.0.0.1', '2002:b00:9::1']) {
      expect(permits(own, settings), own).toBe(false);
    }
  });

  it("looks inside the network's own NAT64 prefixes", () => {
    const destinations = { nat64: ['2a00:100::/40', '2a00:64::/96'] };
    expect(permits('2a00:100:c0:a801:1::', { destinations: { nat64: ['2a00:100::/40'] } })).toBe(false);
    expect(permits('2a00:100:b:101:1::', { destinations })).toBe(true);
    expect(permits('2a00:64::10.0.0.1', { destinations })).toBe(false);
  });

  it('yields to allow, which yields to deny', () => {
    const destinations = { allow: ['10.0.0.0/8'], deny: ['10.1.0.0/16'], denyPorts: [25] };
    expect(permits('10.0.0.1', { destinations })).toBe(true);
    expect(permits('10.1.0.1', { destinations })).toBe(false);
    expect(permits('11.1.1.1', { destinations }, 25)).toBe(false);
  });

  it('covers other clients when hairpinning is off', () => {
    expect(permits('12.0.0.1')).toBe(true);
    expect(permits('12.0.0.1', { destinations: { hairpin: false } })).toBe(false);
  });
});

it('matches networks as ipaddr.js does', () => {
  fc.assert(
    fc.property(fc.nat(0xffff), fc.nat(0xffff), fc.nat(32), (a, b, bits) => {
      const [base, address] = [a, b].map((value) => `10.${value >> 8}.${value & 255}.1`) as [string, string];
      const expected = ipaddr.parse(address).match(ipaddr.parse(base), bits);
      expect(new Networks([`${base}/${bits}`, '::/0']).has(address)).toBe(expected);
    }),
  );
});

it('counts an IPv6 /64 as one client', () => {
  expect(clientAt('2001:db8::1')).toEqual(clientAt('2001:db8::ffff:1'));
  expect(clientAt('2001:db8::1')).not.toEqual(clientAt('2001:db8:0:1::1'));
});

describe('source addresses', () => {
  const clients = Array.from({ length: 1000 }, (_, index) => `12.0.${index >> 8}.${index & 255}`);
  const pool = ['11.0.1.1', '11.0.1.2', '11.0.1.3', '11.0.1.4'];

  it('are paired with clients, evenly, and mostly stay so when the pool grows', () => {
    const assign = (addresses: string[]) => clients.map((client) => new AddressPool(addresses).addressFor(client, 4));
    const before = assign([...pool, '2a00::1']);
    for (const address of pool) expect(before.filter((given) => given === address).length).toBeGreaterThan(200);
    const moved = assign([...pool, '11.0.1.5']).filter((address, index) => address !== before[index]);
    expect(new Set(moved)).toEqual(new Set(['11.0.1.5']));
  });

  const route = (source: object, from: string, to: string, routes = /\./) =>
    new Sources(configWith({ source })).route(
      {
        path: (address) => ({ address }) as Path,
        permits: () => true,
        sourceFor: (remote) => (routes.test(remote) ? '11.0.0.1' : undefined),
      },
      {
        client: clientAt(from),
        from: { address: from, port: 1 },
        destination: { address: to, port: 1 },
        verified: false,
      },
    );

  it("are the client's if preserved and listed, else the pool's, else the host's", () => {
    expect(route({ preserve: true }, '12.0.0.7', '11.1.1.1')).toEqual({ address: '12.0.0.7' });
    expect(route({ preserve: true, pool: [pool[0]] }, '13.0.0.7', '11.1.1.1')).toEqual({ address: pool[0] });
    expect(route({}, '12.0.0.7', '11.1.1.1')).toEqual({ address: '11.0.0.1' });
  });

  it('are wanting for one destination, or for all', () => {
    expect(route({}, '12.0.0.7', '2a00::1')).toEqual({ kind: 'unreachable', family: 6, code: 0 });
    expect(route({}, '12.0.0.7', '11.1.1.1', /^$/)).toEqual({ kind: 'offline' });
  });
});

describe('a balanced converter', () => {
  const { listen, management } = configWith({
    listen: [
      { address: '11.0.0.100', balanced: true },
      { address: '10.0.0.1', publicAddress: '11.0.0.1' },
    ],
    management: { name: 'office' },
  });

  it('sets the C flag at the shared address, and announces only its own', () => {
    const [shared, own] = listen.map((entry) => joinOptions(listen, entry));
    expect([shared!.denyJoinToFirst, shared!.announce!()]).toEqual([true, [{ address: '11.0.0.1', port: 5124 }]]);
    expect([own!.denyJoinToFirst, own!.announce!()]).toEqual([false, []]);
  });

  it('invites devices to the shared address', () => {
    expect(publicAddresses(listen, management!)).toEqual({
      name: 'office',
      converters: [{ address: '11.0.0.100', port: 5124 }],
      management: [{ address: '11.0.0.100', port: 5125 }],
    });
  });
});

describe('the settings', () => {
  it('may name management alone, and accept their own output', () => {
    const config = configWith({ clients: undefined, management: {} });
    expect(converterSchema.parse(config)).toEqual(config);
  });

  it.each([
    [{ clients: undefined }, /clients: .*never an open relay/],
    [{ listen: [] }, /listen: expected at least one address/],
    [{ listen: [{ address: '0.0.0.0' }] }, /listen\[0\]\.address: .*not a wildcard/],
    [{ listen: [...BASE.listen, ...BASE.listen] }, /listen\[1\]: .*only once/],
    [{ listen: [{ address: '11.0.0.1', balanced: true }] }, /listen\[0\]: .*at which clients can join/],
    [{ management: { port: 5124 } }, /listen\[0\]\.port: .*management\.port/],
    [{ incoming: { ports: { first: 5000, last: 6000 } } }, /incoming\.ports: .*without the ports/],
    [{ incoming: { ports: { first: 2, last: 1 } } }, /incoming\.ports: .*no greater/],
    [{ destinations: { nat64: ['2a00::/80'] } }, /nat64\[0\]: expected an IPv6/],
    [{ transports: { tun: false }, source: { preserve: true } }, /transports\.tun: /],
  ])('are refused with the place and the remedy: %j', (settings, message) => {
    expect(() => configWith(settings)).toThrow(message);
  });
});
