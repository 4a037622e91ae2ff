import { expect, it } from 'vitest';
import { serveForeign } from '../../../src/converter/tunnels.ts';
import type { Stream } from '../../../src/mptcp/stream.ts';
import { STREAM_PREAMBLE } from '../../../src/transport/udp/packet-stream.ts';
import { TcpPacket } from '../faults/packet.ts';
import { type Middlebox, patternAt, Traffic } from '../network/index.ts';
import { type Bench, connectMessage, CONVERTER, onBench, SERVER, SYN } from './bench.ts';

const KIB = 1024;
const MIB = 1 << 20;

/** Turns each data segment into single bytes, one to a page, and never sends the byte that is due. */
const scatter: Middlebox = (bytes, direction) => {
  const packet = TcpPacket.parse(bytes)!;
  if (direction === 'down' || packet.payload.length === 0 || packet.has(SYN)) return [bytes];
  return Array.from({ length: 63 }, (_, page) =>
    packet.with({ seq: packet.seq + 1 + page * 16 * KIB, payload: Buffer.of(1) }).build(),
  );
};

const held = ({ topology }: Bench) => topology.converter.stack.usage().bufferBytes;

function strangers(bench: Bench, count: number): Stream[] {
  bench.topology.wifi.middlebox = scatter;
  return Array.from({ length: count }, () => {
    const stream = bench.connect({ multipath: false });
    stream.write(Buffer.of(1));
    return stream;
  });
}

it('offers 4 KiB until a request is authorised, and then the usual window', () =>
  onBench({}, (bench) => {
    bench.serve();
    let window = 0;
    bench.topology.wifi.middlebox = (bytes, direction) => {
      const packet = TcpPacket.parse(bytes)!;
      if (direction === 'down') window = packet.window << (packet.has(SYN) ? 0 : 9);
      return [bytes];
    };
    const stream = bench.connect({ multipath: false });
    bench.network.runUntil(() => stream.state === 'open');
    expect(window).toBe(4 * KIB);
    stream.write(connectMessage());
    bench.network.run(500);
    expect(window).toBeGreaterThan(MIB / 2);
  }));

it("opens the window of a tunnel's TCP connection once it has carried an authentic packet", () => {
  let authenticate: (() => void) | undefined;
  const udp: Parameters<typeof serveForeign>[0] = {
    deviceOf: () => undefined,
    acceptStream: (duplex, _tuple, onAuthentic) => void (duplex.on('error', () => {}), (authenticate = onAuthentic)),
  };
  const onForeign = (stream: Stream, bytes: Buffer) => serveForeign(udp, { acceptTunnelled() {} }, stream, bytes);
  onBench({ relay: { onForeign } }, (bench) => {
    const arrived = () => bench.wire.reduce((sum, { data }) => sum + data.length, 0);
    bench.connect({ multipath: false }).write(Buffer.concat([STREAM_PREAMBLE, Buffer.alloc(200_000)]));
    bench.network.run(500);
    expect(arrived()).toBeLessThan(16 * KIB);
    authenticate!();
    bench.network.run(500);
    expect(arrived()).toBeGreaterThan(200_000);
  });
});

it('carries an upload that follows a late request at once', () =>
  onBench({}, (bench) => {
    bench.serve();
    const { server } = bench.open({ destination: SERVER }, { late: true, after: patternAt(0, 400_000) });
    const traffic = new Traffic(server);
    expect(bench.network.runUntil(() => traffic.received === 400_000)).toBeLessThan(400);
  }));

it("holds one page for a stranger's scattered bytes", () =>
  onBench({}, (bench) => {
    strangers(bench, 1);
    bench.network.run(1000);
    expect(held(bench)).toBeLessThan(17 * KIB);
  }));

it('holds all strangers to a sixteenth of the budget, by resetting the oldest', () =>
  onBench({ hosts: { memoryBudget: 2 * MIB }, wifi: { rate: 1000 } }, (bench) => {
    const streams = strangers(bench, 12);
    bench.network.run(1000);
    expect(held(bench)).toBeLessThanOrEqual(128 * KIB);
    expect(streams[0]!.failure).toEqual({ kind: 'reset' });
    expect(streams.at(-1)!.state).toBe('open');
    expect(bench.leftOver()).toBe(0);
  }));

it("does not count requests that wait for their turn against the strangers' share", () =>
  onBench({ hosts: { memoryBudget: MIB / 8 } }, (bench) => {
    bench.serve();
    expect(bench.ask({ destination: SERVER }, { after: Buffer.of(1) }).outcome.kind).toBe('connected');
  }));

it.each([
  ['in a subflow', false, scatter],
  [
    'in the stream',
    1,
    // Moves each mapping a page further on, so that the subflow is in order and the stream is not.
    (
      (pages = 0): Middlebox =>
      (bytes, direction) => {
        const packet = TcpPacket.parse(bytes)!;
        const dss = packet.mptcp(2);
        if (direction === 'down' || !dss || packet.payload.length === 0) return [bytes];
        const at = dss.length - 10;
        dss.writeUInt32BE((dss.readUInt32BE(at) + (++pages % 60) * 16 * KIB) >>> 0, at);
        return [packet.build()];
      }
    )(),
  ],
] as const)("drops an authorised client's bytes that are scattered %s", (_, multipath, middlebox) =>
  onBench({}, (bench) => {
    bench.relay.listen({ ...CONVERTER, port: 5125 }, { checksums: 'off' });
    bench.serve();
    const { wifi, converter } = bench.topology;
    const remote = { ...CONVERTER, port: 5125 };
    const { laptop } = bench.open({ destination: SERVER }, { remote, multipath, checksums: 'off', paths: undefined });
    laptop.write(Buffer.of(1));
    bench.network.run(500);
    wifi.middlebox = middlebox;
    for (let count = 0; count < 59; count++) {
      laptop.write(Buffer.of(1));
      bench.network.run(2);
    }
    bench.network.run(100);
    const { dataTooScattered, reassemblyFull } = converter.stack.counters;
    expect(multipath ? dataTooScattered : reassemblyFull).toBeGreaterThan(0);
    expect(held(bench)).toBeLessThan(160 * KIB);
  }),
);
