// A live connection whose peer knows the keys and the numbers, and abuses them. The input's first byte chooses the
// connection; each further eight are one step, mostly a segment that is nearly right, so that it gets past the checks.
import assert from 'node:assert/strict';
import { CAPABLE, Flag, JOIN, mptcp, Session, SYN_OPTIONS } from '../../unit/mptcp/script.ts';
import { be32, type Flags, NOTHING_HELD, type Peer } from '../../unit/tcp/script.ts';

const STEP = 8;
const MAX_STEPS = 48;
const FLAGS: Flags[] = [
  ...Array<Flags>(9).fill('ACK'),
  'FIN,ACK',
  'FIN,ACK',
  'RST',
  'SYN',
  'SYN,ACK',
  'ACK,ECE,CWR',
  'ACK,URG',
];
const SHIFTS = [0, 0, 0, 0, 0, 0, 1, -1, 10, -10, 1000, -1000, 3000, -3000, 70_000, 2 ** 31];
const SIZES = [0, 0, 0, 1, 10, 10, 1000, 1000];
const WINDOWS = [60_000, 60_000, 0, 1, 1500, 0xffff];
const TIMEOUTS = { orphanTimeoutMs: 20_000, connectTimeoutMs: 20_000 };

const pick = <T>(choices: readonly T[], byte: number) => choices[byte % choices.length]!;

export const seeds: Uint8Array[] = Array.from({ length: 64 }, (_, kind) => {
  const steps = Array.from({ length: 24 }, (_, at) => [
    (at * 7 + kind) % 16,
    0,
    0,
    at + kind,
    at % 3 ? 0 : (at + kind) % 14,
    0,
    0,
    at,
  ]);
  return Uint8Array.from([kind, ...steps.flat()]);
});

function open(kind: number) {
  const session = new Session(kind & 1);
  const options = { ...TIMEOUTS, checksums: pick(['strict', 'fallback', 'off'] as const, kind >> 4), ecn: true };
  if (options.checksums === 'off') session.flags = Flag.H;
  if (kind & 2) session.dialled({ ...options, ...(kind & 4 ? { multipath: false } : {}) });
  else if (!(kind & 4)) session.accepted(options);
  else {
    session.listening({ ...options, screen: () => 'hold' });
    session.first.send('SYN', {
      options: [...SYN_OPTIONS, session.capable(...(kind & 1 ? [] : [session.key]))],
      data: 'early',
    });
    session.adopt().stream.accept();
    session.stackKey = session.first.one().mptcp(CAPABLE)!.subarray(4);
  }
  const peers = [session.first];
  if (kind & 8 && !(kind & 4))
    peers.push(kind & 2 ? session.answerJoin(session.addPath({ port: 4000 })) : session.joined());
  return { session, peers };
}

function optionsFor(session: Session, peer: Peer, step: Uint8Array, dsn: number, ssn: number, data: string) {
  const [, , , , kind = 0, a = 0, b = 0] = step;
  const sent = session.stream.subflows().reduce((sum, { bytesOut }) => sum + bytesOut, 1);
  const signal = { ack: sent + pick(SHIFTS, a), dsn: dsn + pick(SHIFTS, a >> 4), ssn: ssn + pick(SHIFTS, b), data };
  const edge = (byte: number) => peer.received - 250 * (byte & 31);
  return pick(
    [
      () => [session.dss(data ? signal : { ack: signal.ack })],
      () => [session.dss({ ...signal, fin: true })],
      () => [session.dss({ ...signal, short: true })],
      () => [session.dss({ ...signal, length: b * 8 })],
      () => [session.dss({ ack: signal.ack }), peer.sack(edge(a), edge(b), edge(a >> 3), edge(b >> 3))],
      () => [],
      () => [session.capableWith(data)],
      () => [session.addAddress(a & 7, `198.51.100.${b}`, a & 8 ? 4000 : 0)],
      () => [mptcp(4, 0, Buffer.of(a & 3))],
      () => [mptcp(5, a & 1)],
      () => [mptcp(6, 0, Buffer.of(0), session.stackNumber(signal.ack))],
      () => [mptcp(8, a & 15, Buffer.of(b & 7))],
      () => [mptcp(JOIN, a & 1, Buffer.of(b), session.token, be32(a))],
      () => [mptcp(a >> 4, a & 15, Buffer.alloc(b % 28, session.stackKey))],
    ],
    kind,
  )();
}

export function run(input: Uint8Array): void {
  const { session, peers } = open(input[0] ?? 0);
  const { bench, stream } = session;
  let dsn = 1;
  for (let at = 1; at + STEP <= Math.min(input.length, 1 + STEP * MAX_STEPS); at += STEP) {
    const step = input.subarray(at, at + STEP);
    const [action = 0, flags = 0, shifts = 0, size = 0, , a = 0, , choice = 0] = step;
    const peer = pick(peers, choice);
    const last = peer.take().at(-1);
    switch (action % 16) {
      case 0:
      case 1:
        stream.write(Buffer.alloc(1 + size * 60));
        break;
      case 2:
      case 3:
        bench.wait(size * (a & 1 ? 20 : 1));
        break;
      case 4:
        stream.read(size * 20);
        if (a & 1) stream.end();
        break;
      case 5:
        if (last) peer.icmp(3, a & 1 ? 1 : 4, last, 500 + size * 4);
        break;
      default: {
        const seq = peer.next + pick(SHIFTS, shifts);
        const data = 'x'.repeat(pick(SIZES, size));
        const options = optionsFor(session, peer, step, dsn, seq, data);
        const ack = peer.received + pick(SHIFTS, shifts >> 4);
        peer.send(pick(FLAGS, flags), { seq, ack, data, options, window: pick(WINDOWS, flags >> 4), ecn: choice >> 6 });
        dsn += data.length;
      }
    }
    bench.stack.poll();
    for (const packet of peer.wire.sent)
      assert(packet.head.length + 16 + Buffer.concat(packet.options).length + packet.payload.length <= 1500);
    assert(bench.stack.usage().bufferBytes < 8 << 20, 'the buffers are unbounded');
  }
  // The peer falls silent. Nothing may spin, and nothing may be left.
  bench.wait(3000);
  for (const each of [stream, ...bench.accepted]) each.abort();
  bench.wait(200_000);
  assert.deepEqual(bench.stack.usage(), NOTHING_HELD);
}
