// Encrypted tunnels on networks that block UDP.
import { describe, expect, test } from 'vitest';
import { REKEY_AFTER_MS } from '../../src/session/session.ts';
import { PacketType } from '../../src/session/wire.ts';
import { KEEP_ALIVE_MS } from '../../src/transport/udp/peer.ts';
import {
  MAX_UNAUTHENTICATED_PACKETS,
  MAX_UNAUTHENTICATED_STREAMS,
  UNAUTHENTICATED_STREAM_LIFE_MS,
} from '../../src/transport/udp/unauthenticated-streams.ts';
import { CONVERTER } from '../unit/transport/udp/fixture.ts';
import { simulate, type Traffic } from './network/index.ts';
import { DEVICE, Tunnels } from './tunnels.ts';

const BLOCKED = () => [];
const STRANGER = { address: '198.18.9.9', port: 9 };

const withTunnels = (tamper: Tunnels['tamper'], scenario: (tunnels: Tunnels) => Promise<void>) =>
  simulate(1, (network) => scenario(Object.assign(new Tunnels(network), { tamper, mayUseTcp: true })));
const carrier = ({ client }: Tunnels) => client.path.encryption!.carrier();
const open = ({ streams }: Tunnels) => streams.filter(({ converter }) => !converter.destroyed);

/** How long the next 200 kB take, of which the path's rate accounts for 400 ms. */
function msToGoOn(tunnels: Tunnels, traffic: Traffic): Promise<number> {
  const goal = traffic.received + 200_000;
  return tunnels.run(20_000, () => traffic.received > goal);
}

test('a download starts in TCP within a second where UDP is blocked, and never where TCP is not allowed', async () => {
  await withTunnels(BLOCKED, async (tunnels) => {
    const traffic = tunnels.download();
    expect(await tunnels.run(5000, () => traffic.received > 0)).toBeLessThan(600);
    expect(await msToGoOn(tunnels, traffic)).toBeLessThan(600);
    expect([carrier(tunnels), tunnels.streams]).toMatchObject(['tcp', [{ authentic: true }]]);
  });
  await withTunnels(BLOCKED, async (tunnels) => {
    tunnels.mayUseTcp = false;
    tunnels.download();
    await tunnels.run(10_000);
    expect([carrier(tunnels), tunnels.streams]).toEqual([undefined, []]);
  });
});

test('a firewall that passes the handshake and nothing after it leads to TCP too', () =>
  withTunnels(
    (bytes) => (bytes[0]! <= PacketType.response ? [{ bytes }] : []),
    async (tunnels) => {
      expect(await msToGoOn(tunnels, tunnels.download())).toBeLessThan(2500);
      expect(carrier(tunnels)).toBe('tcp');
    },
  ));

describe('an open download goes on', () => {
  test.for<[string, Tunnels['tamper'], (tunnels: Tunnels) => unknown, number]>([
    ['when UDP becomes blocked', undefined, (tunnels) => (tunnels.tamper = BLOCKED), 5000],
    ['when its carrier is reset', BLOCKED, ({ streams }) => streams[0]!.converter.destroy(), 1500],
    ['when its carrier falls silent', BLOCKED, ({ streams }) => (streams[0]!.cut = true), 5000],
  ])('%s', ([, tamper, fault, limitMs]) =>
    withTunnels(tamper, async (tunnels) => {
      const traffic = tunnels.download();
      await msToGoOn(tunnels, traffic);
      fault(tunnels);
      expect(await msToGoOn(tunnels, traffic)).toBeLessThan(limitMs);
      await tunnels.run(100);
      expect([carrier(tunnels), open(tunnels).length]).toEqual(['tcp', 1]);
    }),
  );

  test.for([
    ['in the same carrier', BLOCKED, 'tcp', 1],
    ['back in UDP, once that passes', undefined, 'udp', 0],
  ] as const)('after a change of keys, %s', ([, tamper, expected, streams]) =>
    withTunnels(BLOCKED, async (tunnels) => {
      const first = tunnels.download();
      await msToGoOn(tunnels, first);
      first.stream.abort();
      await tunnels.run(REKEY_AFTER_MS - 1500);
      tunnels.tamper = tamper;
      const traffic = tunnels.download();
      for (let i = 0; i < 5; i++) expect(await msToGoOn(tunnels, traffic)).toBeLessThan(700);
      expect(tunnels.client.counters).toMatchObject({ udpHandshakes: 2, udpStreams: 1 });
      expect([carrier(tunnels), open(tunnels).length]).toEqual([expected, streams]);
    }),
  );
});

describe('an idle connection still hears from its server', () => {
  async function expectToHear(tunnels: Tunnels, trouble: () => Promise<unknown>) {
    tunnels.bytesToServe = 1;
    const traffic = tunnels.download();
    await tunnels.run(REKEY_AFTER_MS + 10_000);
    await trouble();
    await tunnels.run(KEEP_ALIVE_MS + 3000);
    tunnels.served[0]!.send(1);
    expect(await tunnels.run(1000, () => traffic.received === 2)).toBeLessThan(50);
  }

  test('after UDP has become blocked', () =>
    withTunnels(undefined, (tunnels) => expectToHear(tunnels, async () => (tunnels.tamper = BLOCKED))));

  test('after an outage that took its carrier', () =>
    withTunnels(BLOCKED, (tunnels) =>
      expectToHear(tunnels, async () => {
        tunnels.tcpBlocked = true;
        tunnels.streams[0]!.converter.destroy();
        await tunnels.run(10_000);
        tunnels.tcpBlocked = false;
      }),
    ));
});

test('a revoked device loses its carrier, and is told why', () =>
  withTunnels(BLOCKED, async (tunnels) => {
    await msToGoOn(tunnels, tunnels.download());
    tunnels.standing = 'revoked';
    tunnels.listener.sealed!.revoke(DEVICE);
    await tunnels.run(2000);
    expect([tunnels.refusals, open(tunnels)]).toEqual([['revoked'], []]);
  }));

describe("a stranger's connection", () => {
  test.for([
    ['an overlong packet', Buffer.of(0xff, 0xff)],
    ['many packets', Buffer.alloc(2 * (MAX_UNAUTHENTICATED_PACKETS + 1))],
  ] as const)('is closed at %s', ([, bytes]) =>
    withTunnels(BLOCKED, async (tunnels) => {
      tunnels.connect(STRANGER).write(bytes);
      await tunnels.run(50);
      expect(open(tunnels)).toEqual([]);
    }),
  );

  test('gives way to newer ones and to time, and keeps no device out', () =>
    withTunnels(BLOCKED, async (tunnels) => {
      const { total, perSource } = MAX_UNAUTHENTICATED_STREAMS;
      const waiting = () => tunnels.listener.sealed!.usage().unauthenticatedStreams;
      for (let i = 0; i < 2 * perSource; i++) tunnels.connect(STRANGER);
      expect(waiting()).toBe(perSource);
      for (let i = 0; i < total; i++) tunnels.connect({ address: `198.18.10.${i % 100}`, port: 9 });
      expect(waiting()).toBe(total);
      tunnels.client.path.encryption!.prepare(CONVERTER);
      await tunnels.run(UNAUTHENTICATED_STREAM_LIFE_MS + 100);
      expect([waiting(), open(tunnels)]).toMatchObject([0, [{ authentic: true }]]);
    }));
});
