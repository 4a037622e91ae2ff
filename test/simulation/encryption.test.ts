import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { OPEN_HANDSHAKES, PROVEN_HANDSHAKES } from '../../src/session/responder.ts';
import { GRACE_MS, REKEY_AFTER_MS, REKEY_AFTER_PACKETS, REKEY_UNUSED_AFTER_MS } from '../../src/session/session.ts';
import { Session } from '../../src/session/session.ts';
import { initiationMac, converterKeyPair } from '../../src/session/keys.ts';
import { Initiation, PacketType, Retry, Sealed } from '../../src/session/wire.ts';
import { SEALING_OVERHEAD } from '../../src/transport/udp/wire.ts';
import { run, seeds } from '../fuzz/targets/session.ts';
import { CONVERTER, PUBLIC } from '../unit/transport/udp/fixture.ts';
import { simulate, type Traffic } from './network/index.ts';
import { patternAt } from './network/traffic.ts';
import { DELAY_MS, DEVICE, type Direction, environmentOf, Tunnels } from './tunnels.ts';

const RTT_MS = 2 * DELAY_MS;
const STRANGER = { address: '198.18.9.9', port: 9 };

function withTunnels(scenario: (tunnels: Tunnels) => void, seed = 1): void {
  simulate(seed, (network) => {
    const tunnels = new Tunnels(network);
    tunnels.prepare();
    scenario(tunnels);
  });
}

function flowing(tunnels: Tunnels): Traffic {
  const traffic = tunnels.download();
  tunnels.network.runUntil(() => traffic.received > 100_000);
  return traffic;
}

function longestStall({ network }: Tunnels, traffic: Traffic, durationMs: number): number {
  let [last, longest] = [network.now(), 0];
  traffic.onProgress = () => {
    longest = Math.max(longest, network.now() - last);
    last = network.now();
  };
  network.run(durationMs);
  traffic.onProgress();
  return longest;
}

function msToOpen(tunnels: Tunnels): number {
  const { stream } = tunnels.download();
  const tookMs = tunnels.network.runUntil(() => stream.state === 'open');
  stream.abort();
  tunnels.network.run(200);
  return tookMs;
}

test('the path sees neither content nor the device, and a packet grows by at most 32 bytes', () =>
  withTunnels((tunnels) => {
    flowing(tunnels);
    const heard = Buffer.concat(tunnels.wire.map(({ bytes }) => bytes));
    expect(heard.length).toBeGreaterThan(100_000);
    for (const secret of [patternAt(100, 16), DEVICE, Buffer.from(DEVICE, 'hex')])
      expect(heard.includes(secret)).toBe(false);
    expect(Math.max(SEALING_OVERHEAD, Sealed.overhead)).toBeLessThanOrEqual(32);
  }));

test('two sessions of one device have no bytes in common', () => {
  const [first, second] = [1, 2].map((seed) => {
    let heard = Buffer.alloc(0);
    withTunnels(({ wire }) => (heard = Buffer.concat(wire.map(({ bytes }) => bytes))), seed);
    return heard;
  });
  const runs = Array.from({ length: first!.length - 4 }, (_, at) => first!.subarray(at, at + 4));
  // An absent cookie and the high bytes of a count are zeros.
  expect(runs.filter((bytes) => bytes.filter(Boolean).length > 2 && second!.includes(bytes))).toEqual([]);
});

describe('a connection opens in one round trip', () => {
  test('in a prepared session, however long that has been idle', () =>
    withTunnels((tunnels) => {
      for (const idleMs of [0, 60_000, 1_800_000, 3 * REKEY_UNUSED_AFTER_MS]) {
        tunnels.network.run(idleMs);
        expect(msToOpen(tunnels)).toBeLessThan(RTT_MS + 3);
      }
      expect(tunnels.client.counters.udpHandshakes).toBeLessThan(10);
    }));

  test('after the NAT has forgotten an idle session', () =>
    withTunnels((tunnels) => {
      tunnels.network.run(60_000);
      tunnels.nat = { ...PUBLIC, port: 2222 };
      expect(msToOpen(tunnels)).toBeLessThan(RTT_MS + 3);
    }));

  test('and in three if the converter has lost its sessions, or in one again once prepared', () =>
    withTunnels((tunnels) => {
      tunnels.forgetSessions();
      tunnels.network.run(2000);
      expect(msToOpen(tunnels)).toBeLessThan(3 * RTT_MS + 5);
      tunnels.forgetSessions();
      tunnels.network.run(2000);
      tunnels.prepare();
      expect(msToOpen(tunnels)).toBeLessThan(RTT_MS + 3);
    }));
});

describe.for<Direction>(['up', 'down'])('packets on their way %s', (direction) => {
  const countsOf = ({ counters, client }: Tunnels) =>
    direction === 'up'
      ? { forged: counters.forged, replayed: counters.replayed, dropped: counters.dropped }
      : {
          forged: client.counters.udpForged,
          replayed: client.counters.udpReplayed,
          dropped: client.counters.udpDropped,
        };
  const altered = (bytes: Buffer, at: number) => Buffer.from(bytes.with(at, bytes[at]! ^ 4));

  test.for([
    ['altered', (bytes: Buffer) => altered(bytes, Sealed.ciphertext + 3), -1, 'forged'],
    ['renumbered', (bytes: Buffer) => altered(bytes, Sealed.count + 1), -1, 'forged'],
    ['cut', (bytes: Buffer) => bytes.subarray(0, -1), -1, 'forged'],
    ['cut to the header', (bytes: Buffer) => bytes.subarray(0, Sealed.overhead), -1, 'dropped'],
    ['replayed', (bytes: Buffer) => bytes, 30, 'replayed'],
  ] as const)('are dropped and counted when %s, and the true ones pass', ([, change, lateMs, counter]) =>
    withTunnels((tunnels) => {
      const traffic = flowing(tunnels);
      let made = 0;
      tunnels.tamper = (bytes, way) =>
        way === direction && made < 20 && ++made ? [{ bytes: change(bytes), lateMs }, { bytes }] : [{ bytes }];
      expect(longestStall(tunnels, traffic, 500)).toBeLessThan(RTT_MS);
      expect(countsOf(tunnels)).toEqual({ forged: 0, replayed: 0, dropped: 20, [counter]: 20 });
    }),
  );

  test('are taken when reordered', () =>
    withTunnels((tunnels) => {
      const traffic = flowing(tunnels);
      tunnels.tamper = (bytes, way) => [
        { bytes, lateMs: way === direction ? tunnels.network.random.between(0, 15) : 0 },
      ];
      tunnels.network.runUntil(() => traffic.received > 400_000, 5000);
      expect(countsOf(tunnels)).toEqual({ forged: 0, replayed: 0, dropped: 0 });
    }));
});

describe('a download goes on', () => {
  test('with no stall while its keys are replaced', () =>
    withTunnels((tunnels) => {
      msToOpen(tunnels);
      tunnels.network.run(REKEY_AFTER_MS - 1500);
      const traffic = flowing(tunnels);
      expect(tunnels.client.counters.udpHandshakes).toBe(1);
      expect(longestStall(tunnels, traffic, 2000)).toBeLessThan(RTT_MS);
      expect(tunnels.client.counters).toMatchObject({ udpHandshakes: 2, udpDropped: 0 });
      expect(tunnels.counters.dropped).toBe(0);
    }));

  test.for([
    ['port', { ...PUBLIC, port: 2222 }],
    ['address', { address: '198.18.7.7', port: 7 }],
  ] as const)('when the NAT changes its %s', ([, nat]) =>
    withTunnels((tunnels) => {
      const traffic = flowing(tunnels);
      tunnels.nat = nat;
      expect(longestStall(tunnels, traffic, 2500)).toBeLessThan(1500);
      expect(tunnels.counters).toMatchObject({ rebindings: 1, handshakes: 1 });
    }),
  );

  test('when an onlooker sends copies from its own address, which gets no more than it sent', () =>
    withTunnels((tunnels) => {
      const traffic = flowing(tunnels);
      let copied = 0;
      tunnels.tamper = (bytes, direction) => {
        if (direction === 'up' && tunnels.network.random.chance(0.05)) {
          copied += bytes.length;
          tunnels.network.schedule(1, () => tunnels.converterSocket.receive([{ bytes }], STRANGER));
        }
        return [{ bytes }];
      };
      expect(longestStall(tunnels, traffic, 2000)).toBeLessThan(1000);
      const drawn = tunnels.wire.filter(({ to }) => to === STRANGER).reduce((sum, { bytes }) => sum + bytes.length, 0);
      expect(copied).toBeGreaterThan(0);
      expect(drawn).toBeLessThanOrEqual(copied);
    }));

  test('in its keys when told, without proof, that the converter has none', () =>
    withTunnels((tunnels) => {
      const traffic = flowing(tunnels);
      tunnels.tamper = (bytes, direction) => {
        if (bytes[0] === PacketType.initiation) return [];
        const unknown = Buffer.concat([Buffer.of(PacketType.unknown), bytes.subarray(1, 5)]);
        if (direction === 'up')
          tunnels.network.schedule(1, () => tunnels.agentSocket.receive([{ bytes: unknown }], CONVERTER));
        return [{ bytes }];
      };
      expect(longestStall(tunnels, traffic, 1000)).toBeLessThan(RTT_MS);
      expect(tunnels.wire.filter(({ bytes }) => bytes[0]! >> 4 !== 2)).toEqual([]);
    }));

  test.for([1, 2, 3, 4])('through random loss, damage, copies and rebinding, with seed %i', (seed) =>
    withTunnels((tunnels) => {
      const { network } = tunnels;
      const { random } = network;
      tunnels.tamper = (bytes) => {
        if (random.chance(0.002)) tunnels.nat = { ...PUBLIC, port: random.integer(1024, 65_535) };
        const at = random.integer(0, bytes.length - 1);
        const faults = [[], [bytes, bytes], [bytes.subarray(0, at)], [Buffer.from(bytes.with(at, ~bytes[at]!))]];
        const arriving = random.chance(0.05) ? random.pick(faults) : [bytes];
        return arriving.map((one) => ({ bytes: one, lateMs: random.chance(0.02) ? random.between(0, 200) : 0 }));
      };
      const traffic = tunnels.download();
      network.runUntil(() => traffic.received > 500_000, 60_000);
      traffic.stream.abort();
      tunnels.client.close();
      network.run(REKEY_UNUSED_AFTER_MS + GRACE_MS + 60_000);
      expect(tunnels.listener.sealed!.usage()).toEqual({ sealed: 0, sessions: 0, unauthenticatedStreams: 0 });
    }, seed),
  );
});

test('keys are due for replacement by count as well as by time', () =>
  simulate(1, (network) => {
    const keys = () => ({ send: Buffer.alloc(32), receive: Buffer.alloc(32), handshakeHash: Buffer.alloc(32) });
    const environment = {
      ...environmentOf(network),
      createAead: () => ({ seal() {}, open: () => true, destroy() {} }),
    };
    const session = new Session(environment, keys(), PacketType.sealedUp, 1, 2);
    const packet = Buffer.alloc(Sealed.overhead + 1);
    expect(session.isDue(network.now())).toBe(false);
    packet.writeUInt32BE(REKEY_AFTER_PACKETS, Sealed.count);
    session.open(packet, 0, packet.length, Buffer.alloc(1), 0);
    expect(session.isDue(network.now())).toBe(true);
  }));

test.for(['revoked', 'expired'] as const)('a device that is %s loses its session, and is told why', (refusal) =>
  withTunnels((tunnels) => {
    const traffic = flowing(tunnels);
    tunnels.standing = refusal;
    tunnels.listener.sealed!.revoke(DEVICE);
    tunnels.network.run(100);
    const { received } = traffic;
    tunnels.network.run(3000);
    expect([traffic.received, tunnels.refusals]).toEqual([received, [refusal]]);
    expect(tunnels.listener.sealed!.usage()).toMatchObject({ sealed: 0, sessions: 0 });
  }),
);

describe('a stranger', () => {
  const { publicKey } = converterKeyPair(Buffer.alloc(32, 1));

  /** As a laptop that was once enrolled could. */
  function forgeInitiation({ network, converterSocket }: Tunnels, from: typeof STRANGER): Buffer {
    const bytes = network.random.bytes(Initiation.length).fill(PacketType.initiation, 0, 1);
    initiationMac(publicKey, bytes.subarray(0, Initiation.mac)).copy(bytes, Initiation.mac);
    converterSocket.receive([{ bytes }], from);
    return bytes;
  }

  test("who knows a device's id and the converter's key gets no answer", () =>
    simulate(1, (network) => {
      const tunnels = new Tunnels(network, Buffer.alloc(32, 9));
      tunnels.prepare();
      expect(tunnels.wire.map(({ direction }) => direction)).toEqual(['up']);
      expect(tunnels.counters).toMatchObject({ forged: 1, handshakes: 0 });
    }));

  test('who replays a handshake costs no work, and does not disturb the session', () =>
    withTunnels((tunnels) => {
      const traffic = flowing(tunnels);
      const { bytes } = tunnels.wire[0]!;
      for (let i = 0; i < 10; i++) tunnels.converterSocket.receive([{ bytes }], STRANGER);
      expect(longestStall(tunnels, traffic, 300)).toBeLessThan(RTT_MS);
      expect(tunnels.counters).toMatchObject({ handshakes: 1, rebindings: 0 });
      for (const reply of tunnels.wire.filter(({ to }) => to === STRANGER))
        expect(reply.bytes.length).toBeLessThan(bytes.length);
    }));

  test('who spends every open handshake delays a device by one round trip', () =>
    simulate(1, (network) => {
      const tunnels = new Tunnels(network);
      for (let i = 0; i < OPEN_HANDSHAKES + 100; i++) forgeInitiation(tunnels, STRANGER);
      expect(tunnels.counters).toMatchObject({ forged: OPEN_HANDSHAKES, handshakesDeferred: 100 });
      expect(msToOpen(tunnels)).toBeLessThan(3 * RTT_MS + 15);
    }));

  test('who also returns cookies from many addresses delays it no more, and costs limited work', () =>
    simulate(1, (network) => {
      const tunnels = new Tunnels(network);
      for (let i = 0; i < OPEN_HANDSHAKES + 2 * PROVEN_HANDSHAKES.total; i++) {
        const from = { address: `198.18.9.${i % 40}`, port: 9 };
        const bytes = forgeInitiation(tunnels, from);
        const retry = tunnels.wire.pop()?.bytes;
        retry?.copy(bytes, Initiation.cookie, Retry.cookie);
        if (retry) tunnels.converterSocket.receive([{ bytes }], from);
      }
      expect(tunnels.counters.forged).toBeLessThan(PROVEN_HANDSHAKES.total);
      expect(msToOpen(tunnels)).toBeLessThan(3 * RTT_MS + 15);
    }));
});

test('no packet breaks either end, moves a tunnel, or draws a larger answer', () => {
  const changed = fc
    .tuple(fc.constantFrom(...seeds), fc.nat(), fc.uint8Array({ maxLength: 4 }))
    .map(([seed, at, bytes]) =>
      Buffer.concat([seed.subarray(0, at % seed.length), bytes, seed.subarray((at % seed.length) + 2)]),
    );
  for (const seed of seeds) run(seed);
  fc.assert(fc.property(fc.oneof(fc.uint8Array({ maxLength: 200 }), changed), run), { numRuns: 300 });
});
