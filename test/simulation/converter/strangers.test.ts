// Loads each table that strangers can reach, in turn, while an enrolled laptop downloads. The memory budget and the
// connection table are scaled down, so that these loads would fill them if nothing held the strangers back.
import { expect, it, onTestFinished } from 'vitest';
import { ConvertClient } from '../../../src/convert/client.ts';
import { exposePorts } from '../../../src/convert/incoming.ts';
import { encodeMessage } from '../../../src/convert/message.ts';
import type { AccessSettings } from '../../../src/converter/access.ts';
import { Incoming } from '../../../src/converter/incoming/incoming.ts';
import { serveForeign } from '../../../src/converter/tunnels.ts';
import { deriveCookieKey, makeCookie } from '../../../src/management/cookie.ts';
import { MAX_STRANGERS } from '../../../src/management/handshake-queue.ts';
import { Registry } from '../../../src/management/registry.ts';
import { startManagementServer } from '../../../src/management/server.ts';
import type { ConnectOptions } from '../../../src/mptcp/options.ts';
import type { Stream } from '../../../src/mptcp/stream.ts';
import { encodePacket, Initiation, PacketType } from '../../../src/session/wire.ts';
import type { Path } from '../../../src/tcp/link.ts';
import { createCounters } from '../../../src/transport/udp/intake.ts';
import { STREAM_PREAMBLE } from '../../../src/transport/udp/packet-stream.ts';
import { UdpListener } from '../../../src/transport/udp/server.ts';
import { encode, Type } from '../../../src/transport/udp/wire.ts';
import { QUIET, temporaryDirectory } from '../../unit/management/rig.ts';
import { MemorySocket } from '../../unit/transport/udp/fixture.ts';
import { TcpPacket } from '../faults/packet.ts';
import { type Host, type Network, simulate, Traffic } from '../network/index.ts';
import { Bench, connectMessage, CONVERTER, SERVER, SYN } from './bench.ts';

const MEMORY_BUDGET = 16 << 20;
const MAX_CONNECTIONS = 8000;
const LOAD_MS = 2000;
const DEVICE = '0123456789abcdef';
const MANAGEMENT = { ...CONVERTER, port: 5125 };
/** Mapped ports: the laptop's service never answers, and a neighbour's never reads. */
const [HANGING, STALLED] = [60_000, 60_001];

async function enrolledBench(network: Network) {
  const directory = temporaryDirectory();
  const addresses = { name: 'office', converters: [CONVERTER], management: [MANAGEMENT] };
  const management = await startManagementServer({
    directory,
    addresses,
    log: QUIET,
    now: network.now,
    onRevoked() {},
  });
  onTestFinished(() => management.close());
  const registry = new Registry(directory);
  await registry.devices.create(DEVICE, {
    name: 'laptop',
    publicKey: '',
    exportedSecret: '',
    enrolled: 0,
    expires: 1e9,
  });
  const key = deriveCookieKey(Buffer.from(registry.keys().cookieSecret, 'base64'), DEVICE);

  let incoming: Incoming | undefined = undefined;
  const bench = new Bench(network, {
    wifi: { rate: 8, delayMs: 50 },
    cell: { rate: 6, delayMs: 70 },
    hosts: { memoryBudget: MEMORY_BUDGET, maxConnections: MAX_CONNECTIONS },
    access: { allow: [], devices: management } satisfies AccessSettings,
    relay: {
      intercept: (destination) => incoming?.intercept(destination),
      onForeign: (stream, bytes) => serveForeign(tunnels, management, stream, bytes),
    },
  });
  network.tap = undefined;
  const { stack } = bench.topology.converter;
  management.listen(stack, MANAGEMENT);
  const socket = new MemorySocket(CONVERTER);
  const udpCounters = createCounters();
  const udp = new UdpListener(socket, { stack, keys: management.sessionKeys }, udpCounters);
  onTestFinished(() => udp.close());
  const tunnels: Parameters<typeof serveForeign>[0] = {
    deviceOf: () => undefined,
    acceptStream: (duplex, { remote }, onAuthentic) => udp.sealed!.acceptStream(duplex, remote, onAuthentic),
  };
  bench.client = new ConvertClient({
    now: network.now,
    deviceCookie: (binding) => makeCookie(DEVICE, key, network.now(), binding()),
  });
  incoming = new Incoming({
    stack,
    relay: bench.relay,
    fillRandom: network.random.fork().fill,
    ports: { first: HANGING, last: STALLED },
    perClient: 3,
    addressFor: () => CONVERTER.address,
    steer: () => () => {},
    pathTo: () => undefined,
    hairpin: () => false,
  });
  const expose = ({ stack }: Host, path: Path, port: number) =>
    exposePorts({
      stack,
      fillRandom: network.random.fork().fill,
      ports: [{ port, externalPort: port }],
      open: (destination, done) => {
        const exchange = bench.client.prepare({ destination }, 'any');
        const stream = stack.connect({ path, remote: CONVERTER, synData: exchange.bytes });
        exchange.readReply(stream, ({ kind }) => done(kind === 'connected' ? stream : undefined));
      },
      serve: (_port, _remote, done) => port === STALLED && done(() => {}),
      onChange() {},
    });
  expose(bench.topology.laptop, bench.topology.wifi.path(), HANGING);
  // What callers send takes its share of the holder's links, like any traffic. So this load is another device's.
  const neighbour = network.addHost('neighbour', { memoryBudget: MEMORY_BUDGET });
  expose(neighbour, neighbour.addLink('eth', { addresses: ['192.0.2.250'], rate: 20 }).path(), STALLED);
  return { bench, management, neighbour, socket, udpCounters };
}

/** A host with 200 addresses, and a link that is never the limit. */
function crowd(network: Network) {
  const host = network.addHost('strangers', { memoryBudget: 1 << 30 });
  const addresses = Array.from({ length: 200 }, (_, index) => `192.0.2.${index + 1}`);
  const link = host.addLink('eth', { addresses, delayMs: 1 });
  const paths = addresses.map((address) => ({ link, address, ports: { first: 1024, last: 65_535 } }));
  const streams: Stream[] = [];
  const connect = (options: Partial<ConnectOptions> = {}, bytes?: Uint8Array) => {
    const path = paths[streams.length % paths.length]!;
    const stream = host.stack.connect({ path, remote: CONVERTER, multipath: false, ...options });
    if (bytes) stream.write(bytes);
    streams.push(stream);
    return stream;
  };
  return {
    link,
    streams,
    paths,
    connect,
    /** A SYN from an address that never answers. */
    spoof(index: number, options: Partial<ConnectOptions>) {
      const path = { ...paths[0]!, address: `198.19.${index >> 8}.${index & 255}` };
      connect({ path, manualSynRetransmit: true, ...options });
    },
    leave() {
      link.middlebox = undefined;
      for (const stream of streams.splice(0)) stream.abort();
    },
  };
}

/** Turns each data segment into single bytes, one to a page, and never sends the byte that is due. */
function scatter(bytes: Buffer, direction: string): Buffer[] {
  const packet = TcpPacket.parse(bytes)!;
  if (direction === 'down' || packet.payload.length === 0 || packet.has(SYN)) return [bytes];
  return Array.from({ length: 16 }, (_, page) =>
    packet.with({ seq: packet.seq + 1 + page * 16_384, payload: Buffer.of(1) }).build(),
  );
}

it(
  'an enrolled laptop keeps 90% of its speed, and memory its budget, whatever strangers load',
  { timeout: 600_000 },
  () =>
    simulate(1, async (network) => {
      const { bench, management, neighbour, socket, udpCounters } = await enrolledBench(network);
      const { converter, laptop } = bench.topology;
      const strangers = crowd(network);
      const { connect, paths } = strangers;

      const forged = encodeMessage({ connect: { peer: SERVER, options: [] }, cookie: Buffer.alloc(32, 1) });
      const call = (port: number) => connect({ remote: { ...CONVERTER, port } });
      const tunnelledSyn = Buffer.from('9c4014040000000000000000' + '5002ffff00000000', 'hex');
      const { counters } = converter.stack;
      /** How many times to take each step, and a sign that the load has met a limit. */
      type Load = [count: number, step: (index: number) => unknown, limited: () => number];
      const loads: Record<string, Load> = {
        'the backlog': [2000, (index) => strangers.spoof(index, {}), () => counters.synCookiesSent],
        'errors for forged cookies': [
          2000,
          (index) => strangers.spoof(index, { synData: forged }),
          () => bench.relay.counters.errorsSuppressed,
        ],
        'errors after a handshake': [
          1500,
          () => connect({}, connectMessage()),
          () => bench.relay.counters.errorsSuppressed,
        ],
        'the wait for a request': [4500, () => connect(), () => bench.relay.counters.requestsMissing],
        'subflows before a request': [
          200,
          () => connect({ multipath: 1, mesh: true, paths: () => paths.slice(0, 8) }, Buffer.of(1)),
          () => counters.joinsProhibited,
        ],
        'scattered bytes': [
          300,
          () => ((strangers.link.middlebox = scatter), connect({}, Buffer.of(1))),
          () => counters.strangersEvicted,
        ],
        "the management port's backlog": [
          1500,
          (index) => strangers.spoof(index, { remote: MANAGEMENT }),
          () => counters.synCookiesSent,
        ],
        'management handshakes': [
          1000,
          () => connect({ remote: MANAGEMENT }, Buffer.of(22, 3, 1)),
          () => management.counters.strangersTurnedAway!,
        ],
        'unproven UDP tunnels': [
          5000,
          (index) => {
            const bytes = encode(Type.segmentUp, network.random.bytes(8), tunnelledSyn);
            socket.receive([{ bytes }], { address: `198.19.${index >> 8}.${index & 255}`, port: 1 });
          },
          () => counters.synCookiesSent,
        ],
        'forged handshakes for encrypted tunnels': [
          2000,
          (index) => {
            const bytes = encodePacket(
              PacketType.initiation,
              index,
              network.random.bytes(Initiation.length - Initiation.message),
            );
            socket.receive([{ bytes }], { address: `198.19.${index >> 8}.${index & 255}`, port: 1 });
          },
          () => udpCounters.forged,
        ],
        'silent tunnels in TCP': [
          1200,
          () => connect({}, STREAM_PREAMBLE),
          () => strangers.streams.filter(({ failure }) => failure).length,
        ],
        'callers that wait': [1500, () => call(HANGING), () => bench.relay.counters.limitedCallers],
        'callers that send to a stalled service': [
          60,
          () => new Traffic(call(STALLED)).send(Infinity),
          () => counters.strangersEvicted,
        ],
      };

      bench.serve();
      const ends = bench.open();
      new Traffic(ends.server).send(Infinity);
      const download = new Traffic(ends.laptop);
      network.run(4000);
      const during = async (count: number, step: (index: number) => unknown) => {
        const before = download.received;
        let memory = 0;
        for (let ms = 0, index = 0; ms < LOAD_MS; ms += 20) {
          // The load is whole by half time.
          while (index < Math.min(count, (count * (ms + 20)) / (LOAD_MS / 2))) step(index++);
          network.run(20);
          await new Promise(setImmediate);
          memory = Math.max(memory, ...[converter, laptop, neighbour].map(({ stack }) => stack.usage().bufferBytes));
        }
        return { bytes: download.received - before, memory };
      };
      const alone = await during(0, () => {});
      expect((alone.bytes * 8) / LOAD_MS / 1000).toBeGreaterThan(12);

      for (const [name, [count, step, limited]] of Object.entries(loads)) {
        const before = limited();
        const { bytes, memory } = await during(count, step);
        expect.soft(bytes / alone.bytes, name).toBeGreaterThan(0.9);
        expect.soft(memory, name).toBeLessThan(MEMORY_BUDGET);
        expect.soft(limited(), name).toBeGreaterThan(before);
        expect.soft(counters.connectionTableFull, name).toBe(0);
        expect.soft(management.usage().handshakes, name).toBeLessThanOrEqual(MAX_STRANGERS);
        const { outcome, stream } = bench.ask({ destination: SERVER });
        expect.soft(outcome.kind, name).toBe('connected');
        stream.abort();
        strangers.leave();
        network.run(500);
      }
    }),
);
