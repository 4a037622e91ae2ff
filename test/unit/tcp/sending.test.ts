import { describe, expect, it, vi } from 'vitest';
import { ALGORITHMS } from '../../../src/congestion/algorithms.ts';
import { RttEstimator } from '../../../src/tcp/rtt.ts';
import {
  Bench,
  established,
  IPV6,
  Kind,
  listening,
  mss,
  NOTHING_HELD,
  Peer,
  PORT,
  RTT,
  SACK_PERMITTED,
} from './script.ts';
import { scale, stamp, SYN_OPTIONS } from './script.ts';

const RENO = { congestion: ALGORITHMS.newreno };
const NO_SACK = [mss(1000)];
const windowOf = (peer: Peer) => peer.stream.subflows()[0]!.window;
const total = (peer: Peer) => peer.take().reduce((sum, { payload }) => sum + payload.length, 0);
/** Where the data that was sent begins. */
const starts = (peer: Peer) =>
  peer.take().flatMap(({ seq, payload }) => (payload.length ? [(seq - peer.iss) | 0] : []));

/** Segments of 1,000 bytes are out, and a round trip has passed since the first. */
function inFlight(segments: number, synOptions = SYN_OPTIONS, peer = new Peer()) {
  established(RENO, synOptions, peer).write(segments * 1000, RTT);
  expect(total(peer)).toBe(segments * 1000);
  return peer;
}

describe('ESTABLISHED, sending', () => {
  it('sends at once, with PSH on the last segment', () => {
    expect(established().write(1500).heard()).toEqual(['ACK seq=1 len=1000 ack=1', 'PSH,ACK seq=1001 len=500 ack=1']);
  });

  it("holds small writes back only with Nagle's algorithm", () => {
    expect(established().write(1).write(1).heard()).toEqual(['PSH,ACK seq=1 len=1 ack=1', 'PSH,ACK seq=2 len=1 ack=1']);
    const peer = established({ nagle: true }).write(1).write(1).write(1);
    expect(peer.heard()).toEqual(['PSH,ACK seq=1 len=1 ack=1']);
    expect(peer.send('ACK').heard()).toEqual(['PSH,ACK seq=2 len=2 ack=1']);
  });

  it('starts slowly, and doubles each round', () => {
    const peer = established(RENO).write(100_000, RTT);
    expect(total(peer)).toBe(10_000);
    for (let ack = 2001; ack <= 10_001; ack += 2000) peer.send('ACK', { ack });
    peer.bench.wait(RTT);
    expect(total(peer)).toBe(20_000);
  });

  it('crosses the wrap of 32 bits, with a loss', () => {
    const iss = new Peer().dialled({ localPort: PORT }).one().seq;
    const peer = new Peer();
    peer.bench.now += Math.floor((2 ** 32 - 2500 - iss) / 250);
    established({ localPort: PORT }, SYN_OPTIONS, peer).write(6000, RTT).take();
    expect(2 ** 32 - peer.iss).toBeLessThan(3000);
    peer.send('ACK', { ack: 2001, options: [peer.sack(3001, 6001)] }).bench.wait(15);
    expect(peer.heard()).toEqual(['PSH,ACK seq=2001 len=1000 ack=1']);
    expect(peer.send('ACK').bench.stack.usage().bufferBytes).toBe(0);
  });
});

describe("the peer's window", () => {
  it('is unsigned', () => {
    expect(total(established().send('ACK', { window: 0xffff }).write(5000, RTT))).toBe(5000);
  });

  it('is not scaled in a SYN, and is afterwards', () => {
    const peer = new Peer();
    peer.window = 1000;
    expect(total(established({}, [mss(1000), scale(2)], peer).write(9000, RTT))).toBe(1000);
    peer.send('ACK').bench.wait(RTT);
    expect(total(peer)).toBe(4000);
  });

  it('is scaled by at most 14', () => {
    const peer = established(RENO, [mss(1024), scale(20)]).send('ACK', { window: 1 });
    peer.write(100_000);
    for (let round = 0; round < 4; round++) {
      peer.bench.wait(RTT);
      expect(total(peer)).toBeLessThanOrEqual(1 << 14);
      peer.send('ACK', { window: 1 });
    }
    expect(peer.received).toBeGreaterThan(50_000);
  });

  it('is not taken from an older segment', () => {
    const peer = established().send('ACK', { seq: 5, data: 'later', window: 0 }).send('ACK', { seq: 1, data: 'a' });
    expect(total(peer.write(1000))).toBe(0);
  });

  it('may shrink, even to nothing, and the transfer goes on', () => {
    const peer = inFlight(4).send('ACK', { ack: 1001, window: 0 }).write(2000);
    for (let probes = 0; probes < 12; probes++) {
      peer.silence();
      expect(Math.max(0, ...starts(peer))).toBeLessThan(4001);
      peer.send('ACK', { ack: 1001, window: 0 });
    }
    peer.send('ACK', { ack: 4001 }).bench.wait(RTT);
    expect(peer.heard()).toEqual(['ACK seq=4001 len=1000 ack=1', 'PSH,ACK seq=5001 len=1000 ack=1']);
  });

  it('is probed while closed, with back-off, for as long as the peer answers', () => {
    const peer = established().send('ACK', { window: 0 }).write(1000);
    const gaps: number[] = [];
    while (peer.bench.now < 1_000_000) {
      gaps.push(peer.silence());
      expect(peer.heard().at(-1)).toBe('ACK seq=0 ack=1');
      peer.send('ACK', { window: 0 });
    }
    expect([gaps[1]! / gaps[0]!, gaps[2]! / gaps[1]!, gaps.at(-1)]).toEqual([2, 2, 10_000]);
    expect(peer.send('ACK').heard()).toEqual(['PSH,ACK seq=1 len=1000 ack=1']);
  });

  it('is not filled with a sliver, until the wait has been too long', () => {
    const peer = established().send('ACK', { window: 100 }).write(5000);
    expect(peer.heard()).toEqual([]);
    peer.bench.wait(200);
    expect(peer.heard()).toContain('PSH,ACK seq=1 len=100 ack=1');
  });
});

describe('the retransmission timer', () => {
  it('follows the formulas of RFC 6298', () => {
    const rtt = new RttEstimator();
    expect(rtt.rto).toBe(1000);
    rtt.sample(800);
    expect([rtt.smoothed, rtt.variation, rtt.rto]).toEqual([800, 400, 2400]);
    rtt.sample(1600);
    expect([rtt.smoothed, rtt.variation, rtt.rto]).toEqual([900, 500, 2900]);
    for (let i = 0; i < 500; i++) rtt.sample(900);
    expect(rtt.rto).toBe(1100);
  });

  it('doubles at each expiry, and resends only the first segment', () => {
    const peer = established(RENO, NO_SACK);
    peer.write(2000).take();
    peer.silence();
    expect([peer.bench.now - 1000 - RTT, peer.heard()]).toEqual([240, ['PSH,ACK seq=1 len=1000 ack=1']]);
    const gaps = [1, 2, 3].map(() => [peer.silence(), starts(peer)]);
    expect(gaps).toEqual([480, 960, 1920].map((gap) => [gap, [1]]));
  });

  it('takes no sample from a repeated segment, and one from each other', () => {
    const peer = established(RENO, NO_SACK).write(100, 300);
    const rtt = () => peer.stream.subflows()[0]!.rttMs;
    peer.take();
    peer.send('ACK');
    expect(rtt()).toBe(RTT);
    peer.write(100, RTT + 80).take();
    peer.send('ACK');
    expect(rtt()).toBe(RTT + 10);
  });

  it('tells the application of a stall, and gives up when it was told to', () => {
    const onStall = vi.fn();
    const peer = established({ orphanTimeoutMs: 20_000, observer: { onStall } }).write(100, 1000);
    expect([onStall.mock.calls.length, peer.stream.state]).toEqual([1, 'open']);
    expect(peer.bench.waitUntil(() => peer.stream.failure)).toBe(19_000);
    expect([peer.stream.failure, peer.bench.stack.usage()]).toEqual([{ kind: 'timeout' }, NOTHING_HELD]);
  });

  it('resends data that the peer had selectively acknowledged and then dropped', () => {
    const peer = inFlight(4);
    peer.send('ACK', { ack: 1, options: [peer.sack(1001, 4001)] }).take();
    peer.send('ACK', { ack: 1001 });
    peer.bench.wait(500);
    expect(starts(peer)[0]).toBe(1001);
  });
});

describe('loss recovery', () => {
  it('without SACK, resends on the third duplicate, and again on a partial acknowledgment', () => {
    const peer = inFlight(8, NO_SACK).send('ACK', { ack: 1001 });
    expect(peer.send('ACK', { ack: 1001 }).send('ACK', { ack: 1001 }).heard()).toEqual([]);
    expect(starts(peer.send('ACK', { ack: 1001 }))).toEqual([1001]);
    expect(starts(peer.send('ACK', { ack: 5001 }))).toEqual([5001]);
  });

  it('resends only the hole once three later segments have arrived, and halves the window', () => {
    const peer = inFlight(10);
    peer.bench.wait(20);
    expect(starts(peer.send('ACK', { ack: 1, options: [peer.sack(1001, 10_001)] }))).toEqual([1]);
    peer.send('ACK');
    expect([windowOf(peer), peer.bench.counters.timeouts]).toEqual([5000, 0]);
  });

  it('waits a quarter of a round trip for a segment that may be only late', () => {
    const peer = inFlight(2);
    peer.send('ACK', { ack: 1, options: [peer.sack(1001, 2001)] });
    expect([peer.silence(), starts(peer)]).toEqual([RTT / 4, [1]]);
  });

  it('never waits for a late segment longer than a round trip', () => {
    const peer = established(RENO);
    const waits = Array.from({ length: 8 }, () => {
      const start = peer.received;
      peer.write(2000, RTT).take();
      const waited = peer.send('ACK', { ack: start, options: [peer.sack(start + 1000, start + 2000)] }).silence();
      peer.take();
      peer
        .send('ACK')
        .send('ACK', { options: [peer.sack(start, start + 1000)] })
        .bench.wait(RTT);
      return waited;
    });
    expect(waits.slice(0, 2)).toEqual([RTT / 4, RTT / 2]);
    expect(Math.max(...waits)).toBe(RTT);
  });

  it('notices a lost retransmission without a timeout, and slows down again', () => {
    const peer = inFlight(10);
    peer.write(20_000, 20);
    peer.send('ACK', { ack: 1, options: [peer.sack(1001, 10_001)] }).bench.wait(RTT + 20);
    expect(starts(peer)).toContain(1);
    const before = windowOf(peer);
    peer.send('ACK', { ack: 1, options: [peer.sack(1001, peer.received)] }).bench.wait(RTT / 2);
    expect([starts(peer)[0], peer.bench.counters.timeouts]).toEqual([1, 0]);
    expect(windowOf(peer)).toBeLessThan(before);
  });

  it('gives a repair of the first byte a whole timeout', () => {
    const peer = inFlight(10);
    peer.bench.wait(RTT + 20);
    expect(starts(peer.send('ACK', { ack: 1, options: [peer.sack(1001, 10_001)] }))).toContain(1);
    expect(peer.silence()).toBeGreaterThanOrEqual(200 + RTT);
  });

  it('sends no second probe until the round trip has been measured again', () => {
    const peer = established(RENO);
    for (let round = 0; round < 2; round++) {
      const start = peer.received;
      peer.write(1000, 200).take();
      peer.send('ACK').send('ACK', { options: [peer.sack(start, start + 1000)] });
    }
    expect(peer.bench.counters.lossProbes).toBe(1);
  });

  it('resends many losses no faster than the window allows', () => {
    const peer = inFlight(10);
    peer.bench.wait(20);
    peer.send('ACK', { ack: 1, options: [peer.sack(9001, 10_001)] }).bench.wait(RTT);
    expect(total(peer)).toBe(5000);
  });

  it('probes a lost tail once, and then waits for the timeout', () => {
    const peer = inFlight(2);
    expect([peer.silence(), starts(peer)]).toEqual([RTT, [1001]]);
    expect([peer.silence(), starts(peer)]).toEqual([240, [1]]);
    expect(peer.bench.counters).toMatchObject({ lossProbes: 1, timeouts: 1 });
  });

  it.each([
    ['slows down if the probe repaired a loss', false],
    ['keeps its window if the probe was needless', true],
  ])('%s', (_, duplicate) => {
    const peer = inFlight(2);
    peer.silence();
    peer.take();
    peer.send('ACK', { options: duplicate ? [peer.sack(1001, 2001)] : [] });
    peer.write(1000, RTT).take();
    expect(windowOf(peer.send('ACK')) >= 10_000).toBe(duplicate);
  });

  it('undoes a recovery that D-SACK shows was needless', () => {
    const peer = inFlight(10);
    peer.bench.wait(20);
    peer.send('ACK', { ack: 1, options: [peer.sack(1001, 10_001)] }).send('ACK');
    peer.send('ACK', { options: [peer.sack(1, 1001)] });
    expect(windowOf(peer)).toBeGreaterThanOrEqual(10_000);
    expect(peer.bench.counters).toMatchObject({ duplicateSacks: 1, spuriousRecoveries: 1 });
  });

  it('undoes a timeout that the timestamp shows was needless', () => {
    const peer = established(RENO, [mss(1012), SACK_PERMITTED, stamp(1000)]);
    const sentAt = peer.write(4000, RTT).take()[0]!.option(Kind.timestamp)!.readUInt32BE(2);
    peer.bench.waitUntil(() => peer.bench.counters.timeouts);
    peer.send('ACK', { ack: 1001, options: [stamp(5000, sentAt)] });
    expect([peer.bench.counters.spuriousRecoveries, windowOf(peer) >= 10_000]).toEqual([1, true]);
  });

  it('ignores a SACK of data that was never sent', () => {
    const peer = inFlight(4);
    expect(peer.send('ACK', { ack: 1, options: [peer.sack(2001, 9001)] }).heard()).toEqual([]);
    expect(peer.bench.counters.invalidSacks).toBe(1);
  });
});

describe('keep-alive', () => {
  it('is off by default', () => {
    expect(established().bench.stack.poll()).toBe(Infinity);
  });

  it('probes only after the idle time that was set', () => {
    const peer = established({ keepAliveMs: 7_200_000 });
    peer.bench.wait(7_000_000);
    peer.send('ACK', { data: 'x' }).take();
    expect([peer.silence(), peer.heard()]).toEqual([7_200_000, ['ACK seq=0 ack=2']]);
    expect(peer.send('ACK').silence()).toBe(7_200_000);
  });

  it('outlasts lost probes, but not a dead peer', () => {
    const peer = established({ keepAliveMs: 10_000 });
    peer.bench.wait(60_000);
    expect(peer.heard().length).toBeGreaterThan(3);
    expect(peer.send('ACK').stream.state).toBe('open');
    peer.bench.waitUntil(() => peer.stream.failure);
    expect(peer.stream.failure).toEqual({ kind: 'timeout' });
  });

  it("answers the peer's probe", () => {
    expect(established().send('ACK', { seq: 0 }).heard()).toEqual(['ACK seq=1 ack=1']);
  });
});

describe('ECN, sending', () => {
  it('is granted when asked for, and not asked for in a repeated SYN', () => {
    expect(listening().send('SYN,ECE,CWR').heard()).toEqual(['SYN,ACK,ECE seq=0 ack=1']);
    expect(listening({ ecn: false }).send('SYN,ECE,CWR').heard()).toEqual(['SYN,ACK seq=0 ack=1']);
    const peer = new Peer().dialled({ ecn: true });
    peer.bench.wait(1000);
    expect(peer.heard()).toEqual(['SYN,ECE,CWR seq=0', 'SYN seq=0']);
  });

  it('marks new data as capable, and neither acknowledgments nor repeats', () => {
    const peer = established({ ecn: true }).send('ACK', { data: 'x' }).write(100, 150);
    expect(peer.take().map(({ head }) => head[1])).toEqual([0, 2, 0]);
  });

  it('slows down once for a window of echoes, and says so', () => {
    const peer = established({ ...RENO, ecn: true }).write(10_000, RTT);
    peer.take();
    peer.send('ACK,ECE', { ack: 2001 }).send('ACK,ECE', { ack: 4001 }).send('ACK,ECE');
    expect([peer.bench.counters.congestionMarks, windowOf(peer) < 7000]).toEqual([1, true]);
    expect(peer.write(2000, RTT).heard()).toEqual([
      'PSH,ACK,CWR seq=10001 len=1000 ack=1',
      'PSH,ACK seq=11001 len=1000 ack=1',
    ]);
  });
});

describe('ICMP', () => {
  it('ends the one dial that an error names', () => {
    const peer = new Peer().dialled();
    const other = new Peer(peer.bench, { port: 4001 }).dialled();
    peer.icmp(3, 1, peer.one());
    expect([peer.stream.failure, other.stream.failure]).toEqual([
      { kind: 'unreachable', family: 4, code: 1 },
      undefined,
    ]);
  });

  it('does not end an open connection, but explains its timeout', () => {
    const peer = established().write(100);
    peer.icmp(3, 0, peer.one());
    expect(peer.bench.waitUntil(() => peer.stream.failure)).toBe(300_000);
    expect(peer.stream.failure).toEqual({ kind: 'unreachable', family: 4, code: 0 });
  });

  it('forgets an error once the peer has answered', () => {
    const peer = established().write(100);
    peer.icmp(3, 0, peer.one());
    peer
      .send('ACK')
      .write(100)
      .bench.waitUntil(() => peer.stream.failure);
    expect(peer.stream.failure).toEqual({ kind: 'timeout' });
  });

  it('discards Source Quench, and errors about data that is not in flight', () => {
    const peer = established().write(100);
    const sent = peer.one();
    peer.icmp(4, 0, sent);
    peer.icmp(3, 4, sent.with({ seq: sent.seq + 5000 }), 600);
    expect([peer.bench.counters.icmpErrors, peer.heard()]).toEqual([0, []]);
  });

  it.each([
    ['IPv4', {}, 3, 4, 1300, 1260],
    ['IPv6', IPV6, 2, 0, 1300, 1240],
    ['IPv4, not below 576', {}, 3, 4, 68, 536],
    ['IPv6, not below 1280', IPV6, 2, 0, 600, 1220],
  ])('lowers the path MTU and resends at once: %s', (_, addresses, type, code, mtu, size) => {
    const peer = established(RENO, [mss(1440)], new Peer(new Bench(), addresses)).write(1440);
    peer.icmp(type, code, peer.one(), mtu);
    expect([peer.take()[0]!.payload.length, peer.bench.counters.mtuReductions]).toEqual([size, 1]);
    expect(peer.bench.counters.fastRecoveries).toBe(0);
  });
});
