// The real management server and client, with real TLS, on two simulated stacks.
import { describe, expect, onTestFinished, test } from 'vitest';
import { Administration } from '../../../src/management/admin.ts';
import type { TcpAoUse } from '../../../src/management/api.ts';
import { Registry } from '../../../src/management/registry.ts';
import { startManagementServer } from '../../../src/management/server.ts';
import type { Stream } from '../../../src/mptcp/stream.ts';
import { finishPacket } from '../../../src/packet/burst.ts';
import { AO_BYTES, findAoOption, SegmentAuthenticator } from '../../../src/tcp/ao/authenticator.ts';
import { KeyChain, type MasterKey } from '../../../src/tcp/ao/keys.ts';
import { QUIET, startLaptop, temporaryDirectory } from '../../unit/management/rig.ts';
import { type Direction, laptopTopology, type Middlebox, type Network, simulate } from '../network/index.ts';
import { type TopologyOptions, Traffic } from '../network/index.ts';

const TCP = 20;
const [SYN, RST, ACK] = [0x02, 0x04, 0x10];
const PORT = 5125;

/** A middlebox that changes each IPv4 packet in place. */
const rewriting =
  (change: (packet: Buffer, direction: Direction) => void): Middlebox =>
  (packet, direction) => {
    change(packet, direction);
    finishPacket(packet, TCP);
    return [packet];
  };

const stripAo = rewriting((packet) => {
  const at = findAoOption(packet, TCP);
  if (at) packet.fill(1, at, at + AO_BYTES);
});

const shiftSequence = rewriting((packet, direction) => {
  const [at, by] = direction === 'up' ? [TCP + 4, 1e6] : [TCP + 8, -1e6];
  packet.writeUInt32BE((packet.readUInt32BE(at) + by) >>> 0, at);
});

const clampMss = rewriting((packet) => {
  const at = packet.indexOf(Buffer.of(2, 4, 5, 180), TCP + 20);
  if (packet[TCP + 13]! & SYN && at > 0) packet.writeUInt16BE(1300, at + 2);
});

async function managed(
  network: Network,
  uses: [laptop: TcpAoUse, converter: TcpAoUse],
  options?: TopologyOptions,
  dialledLinks = 1,
) {
  const topology = laptopTopology(network, { nat: true, ...options });
  const { laptop, converter, wifi, cell, converterLink } = topology;
  const endpoints = [{ address: converterLink.address(), port: PORT }];
  const directory = temporaryDirectory();
  const addresses = { name: 'office', converters: endpoints, management: endpoints };
  const server = await startManagementServer({ directory, addresses, log: QUIET, tcpAo: uses[1], onRevoked() {} });
  onTestFinished(() => server.close());
  server.listen(converter.stack, { port: PORT, announce: () => [{ address: '2001:db8:c::2', port: 0 }] });
  const streams: Stream[] = [];
  const { client } = await startLaptop({
    tcpAo: () => uses[0],
    connect: (remote, wanted, rank) => {
      const paths = [wifi.path(), cell.path()];
      if (rank >= dialledLinks) return undefined;
      streams.push(laptop.stack.connect({ ...wanted, remote, path: paths[rank]!, paths: () => paths }));
      return streams.at(-1);
    },
    connectSocket: () => Promise.reject(new Error('the simulator has no ordinary sockets')),
  });
  /** Virtual time runs beside the real, in which TLS and the disk do their work. */
  const until = async (condition: () => boolean) => {
    const deadline = Date.now() + 60_000;
    while (!condition()) {
      if (Date.now() > deadline) throw new Error(`gave up on ${String(condition)}: ${JSON.stringify(client.status)}`);
      network.run(20);
      await new Promise((resolve) => setTimeout(resolve, 1));
    }
  };
  const admin = new Administration(new Registry(directory));
  let joined = false;
  const joining = client.join((await admin.invite('laptop')).link).finally(() => (joined = true));
  await Promise.all([joining, until(() => joined)]);
  return {
    ...topology,
    client,
    server,
    until,
    /** The session's stream, once it has settled. */
    async session() {
      await until(() => client.status?.state === 'connected');
      network.run(2000);
      return streams.findLast(({ state }) => state === 'open')!;
    },
    async expectPolicyToArrive() {
      const number = await admin.push({});
      await until(() => client.status?.policy === number);
      network.run(1000);
    },
  };
}

/** What someone who watches a link can do: it knows the sequence numbers, MPTCP's keys and the default key. */
function watcher() {
  const last: Partial<Record<Direction, Buffer>> = {};
  const seen: Buffer[] = [];
  const middlebox: Middlebox = (packet, direction) => {
    seen.push((last[direction] = Buffer.from(packet)));
    return [packet];
  };
  /** A reset with exactly the number that the receiver expects. */
  const reset = (direction: Direction, options: Uint8Array = Buffer.alloc(0)) => {
    const packet = Buffer.concat([last[direction]!.subarray(0, TCP + 20), options]);
    packet.writeUInt32BE(last[direction === 'up' ? 'down' : 'up']!.readUInt32BE(TCP + 8), TCP + 4);
    packet.set([(5 + options.length / 4) << 4, RST | ACK], TCP + 12);
    return packet;
  };
  const signedWithDefaultKey = (direction: Direction) => {
    const [syn, synAck] = seen.filter((packet) => packet[TCP + 13]! & SYN).slice(-2);
    const forger = new SegmentAuthenticator(new KeyChain());
    forger.sign(Buffer.from(direction === 'up' ? syn! : synAck!), TCP, TCP + 20);
    forger.verify(direction === 'up' ? synAck! : syn!, TCP);
    const packet = reset(direction, Buffer.alloc(AO_BYTES));
    forger.sign(packet, TCP, TCP + 20);
    return packet;
  };
  /** MP_FASTCLOSE with the receiver's key from the third ACK, which ends all subflows at once. */
  const fastClose = (direction: Direction) => {
    const header = Buffer.of(30, 20, 0x01);
    const thirdAck = seen.findLast((packet) => packet.subarray(TCP + 20, TCP + 60).includes(header))!;
    const key = thirdAck.indexOf(header, TCP + 20) + (direction === 'up' ? 12 : 4);
    return reset(direction, Buffer.concat([Buffer.of(30, 12, 0x70, 0), thirdAck.subarray(key, key + 8)]));
  };
  return { middlebox, reset, signedWithDefaultKey, fastClose };
}

const send = (link: { inject(packet: Buffer, direction: Direction): void }, packet: Buffer, direction: Direction) => {
  finishPacket(packet, TCP);
  link.inject(packet, direction);
};

describe.each(['up', 'down'] as const)('a forged reset sent %s', (direction) => {
  test('ends the plain connection', () =>
    simulate(1, async (network) => {
      const { middlebox, fastClose } = watcher();
      const rig = await managed(network, ['off', 'off'], { wifi: { middlebox } });
      const stream = await rig.session();
      send(rig.wifi, fastClose(direction), direction);
      network.run(1000);
      if (direction === 'up') expect(rig.converter.stack.usage().subflows).toBe(0);
      else expect(stream.failure).toEqual({ kind: 'reset' });
    }));

  test('does not end the protected one, or any of its subflows', () =>
    simulate(1, async (network) => {
      const { middlebox, reset, fastClose, signedWithDefaultKey } = watcher();
      const rig = await managed(network, ['on', 'on'], { wifi: { middlebox } });
      const stream = await rig.session();
      const ports = stream.subflows().map(({ local }) => local.port);
      expect(rig.client.status?.channel).toEqual({ protocol: 'mptcp', tcpAo: true });
      for (const forge of [reset, fastClose, signedWithDefaultKey]) send(rig.wifi, forge(direction), direction);
      await rig.expectPolicyToArrive();
      expect((direction === 'up' ? rig.converter : rig.laptop).stack.counters.aoFailures).toBeGreaterThanOrEqual(3);
      expect(ports).toHaveLength(2);
      expect(stream.subflows().map(({ local }) => local.port)).toEqual(ports);
    }));
});

test('the protected connection outlives each of its links, behind NATs that clamp the MSS and forget', () =>
  simulate(2, async (network) => {
    const rig = await managed(network, ['required', 'required'], {
      wifi: { middlebox: clampMss },
      cell: { middlebox: clampMss },
    });
    const stream = await rig.session();
    rig.wifi.cut();
    await rig.expectPolicyToArrive();
    rig.wifi.nat!.forget();
    rig.wifi.restore();
    rig.laptop.stack.pathsChanged();
    rig.cell.cut();
    await rig.expectPolicyToArrive();
    expect(stream.state).toBe('open');
  }));

describe.each([
  ['strips the option', 'on', stripAo],
  ['rewrites sequence numbers', 'on', shiftSequence],
  ['is fine but the converter has it off', 'off', undefined],
] as const)('when the network %s', (_, converter, middlebox) => {
  const options = { wifi: { middlebox }, cell: { middlebox } };

  test('the connection goes on as MPTCP without it', () =>
    simulate(3, async (network) => {
      const rig = await managed(network, ['on', converter], options);
      await rig.session();
      await rig.expectPolicyToArrive();
      expect(rig.client.status?.channel).toEqual({ protocol: 'mptcp', tcpAo: false });
    }));

  test('a laptop that requires it says so', () =>
    simulate(3, async (network) => {
      const { client, until } = await managed(network, ['required', converter], options);
      await until(() => client.status!.notices.some((notice) => notice.includes('TCP-AO is required')));
      expect(client.status?.state).toBe('connecting');
    }));
});

test('a laptop whose best link is dead dials on the next', () =>
  simulate(5, async (network) => {
    const rig = await managed(network, ['on', 'on'], { wifi: { cut: true } }, 2);
    expect((await rig.session()).link).toBe(rig.cell);
    expect(rig.client.status?.channel).toEqual({ protocol: 'mptcp', tcpAo: true });
  }));

test.each([
  [1, true],
  [Infinity, false],
])('after %d SYNs with the option are refused, TCP-AO is %s', (refusals, tcpAo) =>
  simulate(6, async (network) => {
    let left = refusals;
    // A SYN is refused by turning it to a closed port.
    const middlebox = rewriting((packet, direction) => {
      const isOffer = direction === 'up' && packet[TCP + 13] === SYN && findAoOption(packet, TCP);
      if (isOffer && left-- > 0) packet.writeUInt16BE(PORT + 1, TCP + 2);
      if (direction === 'down') packet.writeUInt16BE(PORT, TCP);
    });
    const rig = await managed(network, ['on', 'on'], { wifi: { middlebox }, cell: { middlebox } });
    await rig.session();
    expect(rig.client.status?.channel).toEqual({ protocol: 'mptcp', tcpAo });
  }),
);

test('a converter that requires it enrols a laptop without it, and gives that no session', () =>
  simulate(4, async (network) => {
    const { client, until } = await managed(network, ['off', 'required']);
    await until(() => client.status!.notices.some((notice) => notice.includes('requires TCP-AO')));
    expect(client.status?.state).toBe('connecting');
  }));

test.each([1, 2, 3, 4])('a change of keys under loss, reordering and duplication harms no byte (seed %i)', (seed) =>
  simulate(seed, (network) => {
    const faults = { loss: 0.03, reorder: 0.05, duplicate: 0.02 };
    const { laptop, converter, wifi, cell, converterLink } = laptopTopology(network, {
      nat: true,
      wifi: faults,
      cell: faults,
    });
    const secret = Buffer.alloc(32, seed);
    const key: MasterKey = {
      algorithm: 'hmac-sha-1-96',
      sendId: 1,
      receiveId: 1,
      sendSecret: secret,
      receiveSecret: secret,
      options: 'afterSyn',
      nat: true,
    };
    const streams: Stream[] = [];
    const start = (stream: Stream) => {
      streams.push(stream);
      new Traffic(stream).send(100_000).end();
      network.schedule(100 * seed * streams.length, () => stream.aoKeys!.install(key));
    };
    converter.stack.listen({ port: PORT, tcpAo: () => true, onConnection: start });
    const family = seed % 2 ? 4 : 6;
    const paths = [wifi.path(family), cell.path(family)];
    const remote = { address: converterLink.address(family), port: PORT };
    start(laptop.stack.connect({ remote, path: paths[0]!, paths: () => paths, tcpAo: () => true }));
    network.runUntil(() => streams.length === 2 && streams.every(({ state }) => state === 'closed'));
    expect(streams.map(({ failure }) => failure)).toEqual([undefined, undefined]);
  }),
);

test('a device at a familiar address gets TCP-AO while the management port is flooded', () =>
  simulate(1, async (network) => {
    const { serverLink, laptop, wifi, converter, converterLink, ...rest } = await managed(network, ['on', 'on']);
    await rest.session();
    const remote = { address: converterLink.address(), port: PORT };
    const spoofed = { ...serverLink.path(), address: '198.19.0.1' };
    for (let count = 0; count < 1100; count++)
      serverLink.host.stack.connect({ path: spoofed, remote, multipath: false });
    network.run(100);
    expect(converter.stack.counters.synCookiesSent).toBeGreaterThan(0);
    const stream = laptop.stack.connect({ path: wifi.path(), remote, tcpAo: () => true });
    network.run(100);
    expect([stream.state, stream.aoKeys !== undefined]).toEqual(['open', true]);
  }));
