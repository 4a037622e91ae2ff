// Each extension against a control with it off. TCP-AO has its own file.
import { describe, expect, test } from 'vitest';
import {
  answerExtensions,
  EXTENSIONS_TYPE,
  type ExtensionPolicy,
  offerExtensions,
} from '../../src/convert/extensions.ts';
import { EXTENSION_NAMES, type ExtensionName } from '../../src/mptcp/extensions/terms.ts';
import { deriveKey, sign } from '../../src/mptcp/handshake/keys.ts';
import type { Stream } from '../../src/mptcp/stream.ts';
import { headerTemplate } from '../../src/packet/segment-writer.ts';
import { drop, middlebox, stripOption, when } from './faults/middleboxes.ts';
import { ACK, RST, SYN, TcpPacket } from './faults/packet.ts';
import { laptopTopology, type Network, patternAt, simulate, type TopologyOptions, Traffic } from './network/index.ts';

const PORT = 5124;
const SECRET = Buffer.alloc(32, 7);
const NODE = 0x0a0b;
const [CAPABLE, JOIN, DSS, ADD_ADDR, REMOVE_ADDR, PRIO, EXPERIMENTAL] = [0, 1, 2, 3, 4, 5, 15];

function policy(on: readonly ExtensionName[], level: 'on' | 'required' = 'on') {
  return Object.fromEntries(
    EXTENSION_NAMES.map((name) => [name, on.includes(name) ? level : 'off']),
  ) as ExtensionPolicy;
}

interface Setting extends TopologyOptions {
  readonly converterPolicy?: ExtensionPolicy;
  readonly trustCell?: boolean;
  readonly grantedSeconds?: number;
}

/** A connection that agrees on extensions as Convert does, with a request in its SYN and a reply behind the SYN+ACK. */
function connect(network: Network, agentPolicy: ExtensionPolicy, setting: Setting = {}) {
  const topology = laptopTopology(network, setting);
  const { laptop, converter, wifi, cell, converterLink } = topology;
  const seen: TcpPacket[] = [];
  network.tap = (bytes) => void seen.push(TcpPacket.parse(bytes)!);
  const offer = offerExtensions(agentPolicy, true, {
    secret: SECRET,
    key: network.random.bytes(8),
    inactivitySeconds: 3600,
  });
  const state = {
    paths: [wifi.path(), cell.path()],
    lacking: [] as ExtensionName[],
    server: undefined as unknown as Traffic,
  };
  state.paths[1]!.trusted = setting.trustCell;
  let answer: ReturnType<typeof answerExtensions> | undefined;
  converter.stack.listen({
    port: PORT,
    keepAliveMs: 60_000,
    announce: () => [{ address: converterLink.address(6), port: 0 }],
    screen: () => 'hold',
    onConnection: (stream) => {
      const parameters = { secret: SECRET, node: NODE, inactivitySeconds: setting.grantedSeconds };
      answer = answerExtensions(setting.converterPolicy ?? agentPolicy, stream, offer.tlvs, parameters);
      state.server = new Traffic(stream).send(24);
      stream.accept();
    },
  });
  const remote = { address: converterLink.address(), port: PORT };
  const paths = () => state.paths;
  // The orphan timeout stands for the laptop's clock, which stops while it sleeps.
  const options = { paths, remote, extensions: offer.terms, synData: patternAt(0, 24), orphanTimeoutMs: 1e7 };
  const client = new Traffic(laptop.stack.connect({ path: wifi.path(), ...options }));
  client.sent = 24;
  client.send(24);
  const opened = network.runUntil(() => client.received > 0);
  state.lacking = offer.conclude(client.stream, new Map(answer?.reply && [[EXTENSIONS_TYPE, answer.reply]]));
  client.send(100);
  const setPaths = (next: typeof state.paths) => {
    state.paths = next;
    laptop.stack.pathsChanged();
  };
  return { ...topology, ...state, seen, client, remote, opened, setPaths, converterLacks: answer!.lacking };
}

type Session = ReturnType<typeof connect>;

function transfers(network: Network, { client, server }: Session): boolean {
  const before = client.received;
  server.send(50_000);
  client.send(100);
  network.run(10_000);
  return client.received === before + 50_000 && !client.closed;
}

/** Someone on the first path, who has seen the handshake and takes its two values for keys. */
function eavesdropper(network: Network, { seen, remote, server }: Session) {
  const third = seen.map((packet) => packet.mptcp(CAPABLE)).find((option) => option?.length === 20)!;
  const [keyA, keyB] = [deriveKey(1, third.subarray(4, 12)), deriveKey(1, third.subarray(12, 20))];
  const tokens = (third[3]! & 0x02) !== 0;
  const link = network.addHost('eavesdropper').addLink('eth', { addresses: ['192.0.2.66'] });
  const heard: TcpPacket[] = [];
  link.middlebox = (bytes) => (heard.push(TcpPacket.parse(bytes)!), []);
  const send = (fields: Partial<TcpPacket>, from = { address: link.address(), port: 4000 }) => {
    const head = Buffer.from(headerTemplate(from, remote));
    link.inject(new TcpPacket().with({ head, window: 65535, ...fields }).build(), 'up');
    network.run(100);
  };
  return {
    joins(): boolean {
      const nonce = Buffer.of(1, 2, 3, 4);
      const token = tokens ? keyB.bytes : keyB.joinToken;
      send({ seq: 100, flags: SYN, options: [Buffer.of(30, 8 + token.length, JOIN << 4, 9, ...token, ...nonce)] });
      const answer = heard.find((packet) => packet.has(SYN | ACK))!;
      const hmac = sign(1, keyA, keyB, nonce, answer.mptcp(JOIN)!.subarray(12)).subarray(0, 20);
      send({ seq: 101, ack: answer.seq + 1, flags: ACK, options: [Buffer.of(30, 24, JOIN << 4, 0, ...hmac)] });
      return server.stream
        .subflows()
        .some((subflow) => subflow.remote.address === link.address() && subflow.state !== 'connecting');
    },
    closes(): boolean {
      const { remote: victim } = server.stream;
      const last = seen.findLast((packet) => packet.destinationPort === victim.port)!;
      send({ seq: last.ack, flags: RST, options: [Buffer.of(30, 12, 7 << 4, 0, ...keyB.bytes)] }, victim);
      return server.closed;
    },
  };
}

describe('application-layer authentication', () => {
  test.each([
    [[], true],
    [['authentication'], false],
  ] as const)('with %j, a join forged from the handshake succeeds: %s', (on, succeeds) =>
    simulate(1, (network) => {
      const session = connect(network, policy(on));
      network.run(500);
      expect(eavesdropper(network, session).joins()).toBe(succeeds);
      expect(session.converter.stack.counters.joinsBadHmac).toBe(succeeds ? 0 : 1);
    }),
  );

  test.each([
    [[], true],
    [['authentication'], false],
  ] as const)('with %j, a fast close forged from the handshake succeeds: %s', (on, succeeds) =>
    simulate(2, (network) => {
      const session = connect(network, policy(on));
      network.run(500);
      expect(eavesdropper(network, session).closes()).toBe(succeeds);
      expect(transfers(network, session)).toBe(!succeeds);
    }),
  );

  test('it adds no round trip, to the reply or to the second subflow', () => {
    const times = [[], ['authentication'] as const].map((on) =>
      simulate(3, (network) => {
        const { client, opened } = connect(network, policy(on));
        return [opened, network.runUntil(() => client.stream.subflows()[1]?.state === 'active')].map(Math.round);
      }),
    );
    expect(times[1]).toEqual(times[0]);
  });

  test("a join's token starts with the converter's node, and the real owner can still close", () =>
    simulate(4, (network) => {
      const { seen, client, server } = connect(network, policy(['authentication']));
      network.run(500);
      const join = seen.find((packet) => packet.flags === SYN && packet.mptcp(JOIN))!.mptcp(JOIN)!;
      expect([join.length, join.readUInt16BE(4)]).toEqual([16, NODE]);
      client.stream.abort();
      network.run(100);
      expect(server.failure).toEqual({ kind: 'reset' });
    }));
});

describe('the control stream', () => {
  const loseSignals = middlebox(
    when((packet) => [ADD_ADDR, REMOVE_ADDR, PRIO].some((subtype) => packet.mptcp(subtype)), drop),
  );

  test.each([
    [[], 'active'],
    [['controlStream'], 'backup'],
  ] as const)('with %j, a priority change whose options are all lost leaves the subflow %s', (on, state) =>
    simulate(5, (network) => {
      const { paths, setPaths, server, wifi, cell } = connect(network, policy(on));
      network.run(500);
      wifi.middlebox = cell.middlebox = loseSignals;
      paths[1]!.backup = true;
      setPaths(paths);
      network.run(5000);
      expect(server.stream.subflows()[1]!.state).toBe(state);
    }),
  );

  test.each([
    [[], 1],
    [['controlStream'], 2],
  ] as const)('with %j, an IPv6-only link that depends on a lost announcement makes %i subflows', (on, count) =>
    simulate(6, (network) => {
      const session = connect(network, policy(on), { wifi: { middlebox: loseSignals } });
      session.setPaths([session.wifi.path(), session.cell.path(6)]);
      network.run(5000);
      expect(session.client.stream.subflows()).toHaveLength(count);
      expect(transfers(network, session)).toBe(true);
    }),
  );

  test('its segments have the S bit, and one message is in flight at a time', () =>
    simulate(7, (network) => {
      const { seen, laptop, converter } = connect(network, policy(['authentication', 'controlStream']));
      network.run(5000);
      const control = seen.filter((packet) => (packet.mptcp(DSS)?.[3] ?? 0) & 0x20);
      const messages = control
        .filter(({ payload }) => payload.length > 0)
        .map(({ payload }) => payload.readUInt32BE(0));
      // Key select is type 1, here with the scheme's two bytes and a fingerprint of eight.
      expect(messages).toEqual([0x0001_000e, 0x0001_000e]);
      expect([laptop, converter].map(({ stack }) => stack.counters.keysSelected)).toEqual([1, 1]);
    }));

  test('without an enrolment, key selection replaces the keys that an eavesdropper saw, and joins go on', () =>
    simulate(8, (network) => {
      const session = connect(network, policy(['controlStream']));
      network.run(5000);
      expect(eavesdropper(network, session).joins()).toBe(false);
      session.setPaths([{ ...session.cell.path() }]);
      expect(transfers(network, session)).toBe(true);
    }));

  test.each([true, false])("the receiver's verdict on a bottleneck (shared: %s) reaches the sender", (shared) =>
    simulate(9, (network) => {
      const via = shared ? network.addBottleneck({ rate: 10, queueMs: 80 }) : undefined;
      const shape = { via, rate: shared ? 100 : 5 };
      const { server, seen, converter } = connect(network, policy(['controlStream']), { wifi: shape, cell: shape });
      server.send(Infinity);
      network.run(15_000);
      const reports = seen.filter((packet) => (packet.mptcp(DSS)?.[3] ?? 0) & 0x20 && packet.payload[1] === 3);
      expect([...reports.at(-1)!.payload.subarray(4)]).toEqual([0, 1, Number(shared)]);
      expect(converter.stack.counters.bottleneckReports).toBeGreaterThan(0);
    }),
  );
});

describe('the inactivity timer', () => {
  function sleep(network: Network, session: Session, minutes: number) {
    network.run(5000);
    session.setPaths([]);
    session.wifi.cut();
    session.cell.cut();
    network.run(minutes * 60_000);
    session.wifi.restore();
    session.setPaths([{ ...session.wifi.path() }]);
  }

  test.each([
    [[], false],
    [['inactivityTimer'], true],
  ] as const)('with %j, a connection survives half an hour of sleep: %s', (on, survives) =>
    simulate(10, (network) => {
      const session = connect(network, policy(on));
      sleep(network, session, 30);
      expect(transfers(network, session)).toBe(survives);
    }),
  );

  test('both ends keep to the time that the converter grants, and an abandoned connection is then freed', () =>
    simulate(11, (network) => {
      const { converter, laptop, setPaths, wifi, cell, client, server } = connect(
        network,
        policy(['inactivityTimer']),
        { grantedSeconds: 900 },
      );
      network.run(5000);
      setPaths([]);
      wifi.cut();
      cell.cut();
      network.run(880_000);
      expect([client.closed, server.closed]).toEqual([false, false]);
      network.run(120_000);
      expect([client.failure, server.failure]).toEqual([{ kind: 'timeout' }, { kind: 'timeout' }]);
      for (const { stack } of [laptop, converter])
        expect(stack.usage()).toEqual({ connections: 0, subflows: 0, timers: 0, bufferBytes: 0 });
    }));
});

describe('trusted paths', () => {
  test.each([
    [[], 'wifi'],
    [['trustedPaths'], 'cell'],
  ] as const)('with %j, a control message leaves by %s', (on, expected) =>
    simulate(12, (network) => {
      const session = connect(network, policy(on), { trustCell: true });
      const { laptop, paths, setPaths, seen, client, server } = session;
      const third = laptop.addLink('tether', { addresses: ['198.18.3.2'] });
      setPaths([...paths, third.path()]);
      network.run(1000);
      setPaths(paths);
      network.run(100);
      const port = seen.find((packet) => packet.mptcp(REMOVE_ADDR))!.sourcePort;
      expect(client.stream.subflows().find(({ local }) => local.port === port)!.link.name).toBe(expected);
      const trusted = (stream: Stream) =>
        stream
          .subflows()
          .slice(0, 2)
          .map((subflow) => subflow.trusted);
      for (const { stream } of [client, server]) expect(trusted(stream)).toEqual([false, on.length > 0]);
      expect(seen.some((packet) => (packet.mptcp(ADD_ADDR)?.[2] ?? 0) & 2)).toBe(on.length > 0);
    }),
  );

  test('a claim of trust with a wrong HMAC is ignored', () =>
    simulate(13, (network) => {
      const forge = when(
        (packet) => packet.mptcp(EXPERIMENTAL) !== undefined,
        (packet) => ((packet.mptcp(EXPERIMENTAL)![15]! ^= 1), [packet]),
      );
      const { server, converter } = connect(network, policy(['trustedPaths']), {
        trustCell: true,
        cell: { middlebox: middlebox(forge) },
      });
      network.run(1500);
      expect(server.stream.subflows().map(({ trusted }) => trusted)).toEqual([false, false]);
      expect(converter.stack.counters.addressesBadHmac).toBeGreaterThan(0);
    }));
});

describe('agreement', () => {
  const stripping = { wifi: { middlebox: middlebox(stripOption()) } };

  test('all four run together', () =>
    simulate(14, (network) => {
      const session = connect(network, policy(EXTENSION_NAMES, 'required'), { trustCell: true });
      expect(transfers(network, session)).toBe(true);
      for (const { stream } of [session.client, session.server]) expect(stream.extensions).toEqual(EXTENSION_NAMES);
    }));

  test.each([
    [[], false],
    [['controlStream'], true],
    [EXTENSION_NAMES, true],
  ] as const)('with %j, a connection whose first link dies with the third ACK on it goes on: %s', (on, survives) =>
    simulate(19, (network) => {
      const afterSyn = when((packet, direction) => direction === 'up' && !packet.has(SYN), drop);
      const session = connect(network, policy(on), { wifi: { middlebox: middlebox(afterSyn) } });
      session.wifi.cut();
      expect(transfers(network, session)).toBe(survives);
    }),
  );

  test('so does one whose first link returns, and resets the handshake, before the join has been answered', () =>
    simulate(20, (network) => {
      const afterSyn = when((packet, direction) => direction === 'up' && !packet.has(SYN) && !packet.has(RST), drop);
      const session = connect(network, policy(EXTENSION_NAMES), { wifi: { middlebox: middlebox(afterSyn) } });
      session.setPaths([session.cell.path()]);
      expect(transfers(network, session)).toBe(true);
      expect(session.converter.stack.counters.resetsIn).toBe(1);
    }));

  test('what the converter has turned off never appears on the wire', () =>
    simulate(15, (network) => {
      const session = connect(network, policy(EXTENSION_NAMES), { converterPolicy: policy([]), trustCell: true });
      expect(transfers(network, session)).toBe(true);
      const later = session.seen.filter((packet) => packet.flags !== SYN);
      expect(later.filter((packet) => packet.mptcp(EXPERIMENTAL) ?? (packet.mptcp(DSS)?.[3] ?? 0) & 0x20)).toEqual([]);
      expect(later.filter((packet) => (packet.mptcp(CAPABLE)?.[3] ?? 0) & 0x02)).toEqual([]);
    }));

  test('nothing is offered to a converter that is not known to be ours', () => {
    expect(offerExtensions(policy(EXTENSION_NAMES), false, { secret: SECRET })).toMatchObject({
      terms: undefined,
      tlvs: undefined,
    });
  });

  test('where options are stripped the connection goes on as plain TCP', () =>
    simulate(16, (network) => {
      const session = connect(network, policy(EXTENSION_NAMES), stripping);
      expect([session.lacking, session.converterLacks, session.client.stream.protocol]).toEqual([[], [], 'tcp']);
      expect(transfers(network, session)).toBe(true);
    }));

  test('unless they are required: then both ends know what is lacking', () =>
    simulate(17, (network) => {
      const { lacking, converterLacks } = connect(network, policy(['authentication'], 'required'), stripping);
      expect([lacking, converterLacks]).toEqual([['authentication'], ['authentication']]);
    }));

  test('a connection that requires them fails rather than fall back later', () =>
    simulate(18, (network) => {
      const afterSyn = when((packet, direction) => direction === 'up' && !packet.has(SYN), stripOption());
      const { server } = connect(network, policy(['authentication'], 'required'), {
        wifi: { middlebox: middlebox(afterSyn) },
      });
      network.run(1000);
      expect(server.failure).toEqual({ kind: 'meddled' });
    }));
});
