import { describe, expect, it } from 'vitest';
import { type ExposedPort, exposePorts, type PortMapping } from '../../../src/convert/incoming.ts';
import { encodeMessage } from '../../../src/convert/message.ts';
import { decodeMapResponse, encodeMapRequest, type MapRequest } from '../../../src/convert/pcp.ts';
import { readMessage } from '../../../src/convert/read.ts';
import { Incoming } from '../../../src/converter/incoming/incoming.ts';
import { RESERVATION_MS } from '../../../src/converter/incoming/mappings.ts';
import type { Stream } from '../../../src/mptcp/stream.ts';
import type { Endpoint } from '../../../src/packet/address.ts';
import { Traffic } from '../network/index.ts';
import {
  type Bench,
  type BenchOptions,
  CONVERTER,
  deviceClient,
  DEVICES,
  onBench,
  SERVER,
  SLOW_LINKS,
} from './bench.ts';

const at = (port: number): Endpoint => ({ address: CONVERTER.address, port });
const CLOSED_PORT = 23;
const HANGING_PORT = 24;

function withIncoming(
  options: BenchOptions & { hairpin?: boolean },
  scenario: (bench: Bench, incoming: Incoming) => void,
) {
  let incoming: Incoming | undefined = undefined;
  onBench(
    { ...SLOW_LINKS, ...options, relay: { intercept: (destination) => incoming?.intercept(destination) } },
    (bench) => {
      incoming = new Incoming({
        stack: bench.topology.converter.stack,
        relay: bench.relay,
        fillRandom: bench.network.random.fork().fill,
        ports: { first: 60_000, last: 60_003 },
        perClient: 2,
        addressFor: () => CONVERTER.address,
        steer: () => () => {},
        pathTo: () => bench.topology.converterLink.path(),
        hairpin: () => options.hairpin ?? true,
      });
      scenario(bench, incoming);
    },
  );
}

function expose(bench: Bench, ports: ExposedPort[]) {
  const state = { mappings: [] as PortMapping[], callers: [] as { remote: Endpoint; stream: Stream }[], asked: 0 };
  const { client } = bench;
  const exposure = exposePorts({
    stack: bench.topology.laptop.stack,
    fillRandom: bench.network.random.fill,
    ports,
    open: (destination, done) => {
      const exchange = client.prepare({ destination }, 'any');
      const stream = bench.connect({ synData: exchange.bytes, connectTimeoutMs: 5000 });
      exchange.readReply(stream, ({ kind }) => done(kind === 'connected' ? stream : undefined));
    },
    serve: (port, remote, done) => {
      state.asked++;
      if (port === HANGING_PORT) return;
      done(port === CLOSED_PORT ? undefined : (stream) => stream && state.callers.push({ remote, stream }));
    },
    onChange: (mappings) => (state.mappings = mappings),
  });
  bench.network.run(500);
  return Object.assign(state, { exposure });
}

function call({ topology }: Bench, port: number, options = {}): Stream {
  return topology.server.stack.connect({
    path: topology.serverLink.path(),
    remote: at(port),
    multipath: false,
    ...options,
  });
}

describe('an agent behind NAT', () => {
  it('is reached on a mapped port, over both links, for as long as it renews', () => {
    withIncoming({ nat: true }, (bench, incoming) => {
      const laptop = expose(bench, [{ port: 22 }]);
      expect(laptop.mappings).toEqual([{ port: 22, external: at(60_000) }]);
      bench.network.run(600_000);
      const remote = new Traffic(call(bench, 60_000)).send(1000).end();
      bench.network.runUntil(() => laptop.callers.length > 0, 100);
      const [{ stream, remote: seen }] = laptop.callers as [(typeof laptop.callers)[0]];
      expect(seen).toEqual(remote.stream.local);
      const service = new Traffic(stream).send(1_000_000).end();
      bench.network.runUntil(() => remote.received > 900_000);
      expect(stream.subflows().filter(({ bytesOut }) => bytesOut > 50_000)).toHaveLength(2);
      bench.network.runUntil(() => remote.closed && service.closed);
      expect([remote.received, service.received]).toEqual([1_000_000, 1000]);

      laptop.exposure.close();
      bench.network.run(1000);
      expect(incoming.mappings.active).toEqual([]);
      bench.network.run(RESERVATION_MS);
      expect(bench.leftOver()).toBe(0);
    });
  });

  it('has a caller refused when nothing listens', () => {
    withIncoming({ nat: true }, (bench) => {
      expose(bench, [{ port: CLOSED_PORT }]);
      const remote = call(bench, 60_000);
      bench.network.run(200);
      expect(remote.failure).toEqual({ kind: 'refused' });
    });
  });

  it('serves no port but those it was given, whatever the converter says', () => {
    withIncoming({ nat: true }, (bench, incoming) => {
      const laptop = expose(bench, [{ port: 22 }]);
      Object.assign(incoming.mappings.active[0]!, { port: 631 });
      const remote = call(bench, 60_000);
      bench.network.run(200);
      expect([remote.failure, laptop.asked]).toEqual([{ kind: 'refused' }, 0]);
    });
  });

  it('gets the same port back after an outage', () => {
    withIncoming({ nat: true }, (bench) => {
      const first = expose(bench, [{ port: 80 }]);
      const laptop = expose(bench, [{ port: 22 }]);
      first.exposure.close();
      const links = [bench.topology.wifi, bench.topology.cell];
      for (const link of links) link.cut();
      bench.network.run(900_000);
      expect(laptop.mappings[0]!.problem).toMatch(/out of reach/);
      for (const link of links) link.restore();
      bench.network.run(70_000);
      expect(laptop.mappings).toEqual([{ port: 22, external: at(60_001) }]);
    });
  });

  it('is told why a port cannot be mapped', () => {
    withIncoming({ nat: true }, (bench) => {
      const { mappings } = expose(bench, [
        { port: 1, externalPort: 80 },
        { port: 2, externalPort: 60_002 },
        { port: 3 },
        { port: 4 },
      ]);
      expect(mappings.map(({ external, problem }) => external?.port ?? problem)).toEqual([
        expect.stringMatching(/outside the range/),
        60_002,
        60_000,
        expect.stringMatching(/as many ports/),
      ]);
    });
  });

  it('maps only if authorised, takes its port over after a restart, and loses it when revoked', () => {
    withIncoming({ nat: true, access: { allow: [], devices: DEVICES } }, (bench, incoming) => {
      expose(bench, [{ port: 22 }]).exposure.close();
      expect(incoming.mappings.active).toEqual([]);
      bench.client = deviceClient(bench.network, 1);
      expose(bench, [{ port: 22 }]);
      const restarted = expose(bench, [{ port: 22 }]);
      call(bench, 60_000);
      bench.network.run(200);
      expect(restarted.callers).toHaveLength(1);
      bench.relay.revoke('1');
      bench.network.run(200);
      expect([incoming.mappings.active, restarted.callers[0]!.stream.state]).toEqual([[], 'closed']);
    });
  });

  it('hears of only a few SYNs of a flood', () => {
    withIncoming({ nat: true, serverLink: { down: { cut: true } } }, (bench) => {
      const laptop = expose(bench, [{ port: 22 }]);
      for (let i = 0; i < 200; i++) call(bench, 60_000, { manualSynRetransmit: true });
      bench.network.run(500);
      expect(laptop.asked).toBe(10);
    });
  });

  it.each([
    [true, 'connected'],
    [false, 'notAuthorized'],
  ])('is reached by another client if hairpin is %s', (hairpin, kind) => {
    withIncoming({ nat: true, hairpin }, (bench) => {
      const laptop = expose(bench, [{ port: 22 }]);
      expect(bench.ask({ destination: at(60_000) }).outcome.kind).toBe(kind);
      bench.network.run(200);
      expect(laptop.callers.map(({ remote }) => remote.address)).toEqual(hairpin ? [CONVERTER.address] : []);
    });
  });
});

describe('plain PCP', () => {
  function map(incoming: Incoming, clientAddress: string, changes: Partial<MapRequest> = {}) {
    const external = { address: '0.0.0.0', port: 0 };
    const request = { nonce: new Uint8Array(12), lifetime: 1, clientAddress, port: 22, external, preferFailure: false };
    return decodeMapResponse(incoming.answerDatagram(encodeMapRequest({ ...request, ...changes }), clientAddress)!)!;
  }

  it('brings the client a SYN with a Connect TLV that names the remote host', () => {
    withIncoming({}, (bench, incoming) => {
      expect(map(incoming, '198.18.1.2')).toMatchObject({ result: 0, lifetime: 120, external: at(60_000) });
      const remote = new Traffic(call(bench, 60_000)).end();
      bench.topology.laptop.stack.listen({
        port: 22,
        announce: () => [{ address: '198.18.2.2', port: 0 }],
        screen: () => 'hold',
        onConnection: (stream) =>
          readMessage(stream, {
            onClose: () => {},
            onMessage: (decoded) => {
              expect(decoded).toHaveProperty('message.connect.peer', remote.stream.local);
              stream.write(encodeMessage({}));
              stream.accept();
              new Traffic(stream).send(1_000_000).end();
            },
          }),
      });
      bench.network.runUntil(() => remote.closed);
      expect(remote.received).toBe(1_000_000);
      expect(bench.wire.filter(({ from, data }) => from === '198.18.2.2' && data.length > 0).length).toBeGreaterThan(
        50,
      );
    });
  });

  it('guards a mapping by its nonce, lets it expire, and keeps its port from others for a time', () => {
    withIncoming({}, (bench, incoming) => {
      const nonce = new Uint8Array(12).fill(1);
      const wanted = { nonce, external: at(60_000), preferFailure: true };
      map(incoming, '198.18.1.2');
      bench.network.run(20_000);
      expect(map(incoming, '198.18.1.2', { nonce, lifetime: 0 })).toMatchObject({ result: 2, lifetime: 100 });
      bench.network.run(101_000);
      expect(incoming.mappings.active).toEqual([]);
      expect(map(incoming, '198.18.2.2', wanted).result).toBe(11);
      bench.network.run(RESERVATION_MS);
      expect(map(incoming, '198.18.2.2', wanted).result).toBe(0);
      expect(map(incoming, '198.18.2.2', { nonce, lifetime: 0 })).toMatchObject({ result: 0, lifetime: 0 });
      expect(incoming.mappings.active).toEqual([]);
    });
  });

  it('does not let one client keep the whole range by mapping and deleting', () => {
    withIncoming({}, (_, incoming) => {
      for (let port = 1; port < 20; port++) {
        map(incoming, '198.18.1.2', { port, external: at(60_000 + (port % 4)) });
        map(incoming, '198.18.1.2', { port, lifetime: 0 });
      }
      const nonce = new Uint8Array(12).fill(1);
      expect([1, 2].map((port) => map(incoming, '198.18.2.2', { nonce, port }).result)).toEqual([0, 0]);
      expect(map(incoming, '198.18.3.2', { nonce: new Uint8Array(12).fill(2) }).result).toBe(8);
    });
  });
});

describe('remote hosts', () => {
  it("that wait on a mapped port leave its holder's own requests alone", () => {
    withIncoming({ limits: { pendingPerClient: 40, pending: 10 } }, (bench) => {
      bench.serve();
      expose(bench, [{ port: HANGING_PORT }]);
      const callers = Array.from({ length: 60 }, () => call(bench, 60_000));
      bench.network.run(500);
      expect(bench.ask({ destination: SERVER }).outcome.kind).toBe('connected');
      expect(callers.filter(({ failure }) => !failure)).toHaveLength(10);
      expect(bench.relay.counters.limitedCallers).toBe(50);
    });
  });

  it.each([{ connectionsPerClient: 40 }, { connections: 40 }, { requestsPerSecondPerClient: 40 }])(
    'get a quarter of %o',
    (limits) => {
      withIncoming({ limits }, (bench) => {
        bench.serve();
        const laptop = expose(bench, [{ port: 22 }]);
        for (let count = 0; count < 60; count++) call(bench, 60_000);
        bench.network.run(200);
        expect(laptop.callers).toHaveLength(10);
        expect(bench.ask({ destination: SERVER }).outcome.kind).toBe('connected');
      });
    },
  );
});
