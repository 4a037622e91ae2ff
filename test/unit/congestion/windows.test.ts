import { describe, expect, it } from 'vitest';
import { ALGORITHM_NAMES, ALGORITHMS, type AlgorithmName } from '../../../src/congestion/algorithms.ts';
import { type CongestionController, type WarmStart } from '../../../src/congestion/controller.ts';

const MSS = 1000;
const RTT = 50;

/** Subflows of one connection on an ideal path, driven a round trip at a time. */
function connection(name: AlgorithmName, count = 1, warm?: WarmStart) {
  const group = ALGORITHMS[name](() => 0.5);
  const flows = Array.from({ length: count }, () => group.add({ now: 0, segmentSize: MSS, rtt: RTT, warm }));
  const delivered = new Map<CongestionController, number>();
  let now = 0;
  const round = (flow: CongestionController, bytes = flow.window) => {
    const priorDelivered = delivered.get(flow) ?? 0;
    flow.onSend(now, bytes, 0, false);
    for (let acked = MSS; acked <= bytes; acked += MSS) {
      delivered.set(flow, priorDelivered + acked);
      flow.onAck({
        now: now + RTT,
        ackedBytes: MSS,
        lostBytes: 0,
        inFlight: bytes - acked,
        rtt: RTT,
        returnDelay: 0,
        smoothedRtt: RTT,
        deliveryRate: bytes / RTT,
        appLimited: true,
        delivered: priorDelivered + acked,
        priorDelivered,
        inRecovery: false,
      });
    }
  };
  return {
    flows,
    flow: flows[0]!,
    total: () => flows.reduce((sum, flow) => sum + flow.window, 0),
    rounds: (number: number, { bytes, of = flows }: { bytes?: number; of?: CongestionController[] } = {}) => {
      for (let i = 0; i < number; i++, now += RTT) for (const flow of of) round(flow, bytes);
    },
    lose: () => flows.forEach((flow) => flow.onCongestion(now, 'loss', flow.window)),
    sendAfter: (idleMs: number, starved: boolean) => flows[0]!.onSend(now + idleMs, MSS, 0, starved),
  };
}

describe.each(ALGORITHM_NAMES)('%s', (name) => {
  it('starts with ten segments, paced', () => {
    const { flow } = connection(name);
    expect(flow.window).toBe(10 * MSS);
    expect(flow.pacingRate).toBeGreaterThan(flow.window / RTT);
    expect(flow.pacingRate).toBeLessThan((3 * flow.window) / RTT);
  });

  it('starts warm, at little more than the rate that it was told', () => {
    const { flow } = connection(name, 1, { bandwidth: 5000, minRtt: RTT });
    expect(flow.window).toBeGreaterThanOrEqual((5000 * RTT) / 2);
    expect(flow.pacingRate).toBeLessThanOrEqual(1.25 * 5000);
  });

  it('falls to one segment at a timeout, and comes back if that was spurious', () => {
    const { flow, rounds } = connection(name);
    rounds(3);
    const { window } = flow;
    flow.onTimeout(1000, window);
    expect(flow.window).toBe(MSS);
    flow.onUndo();
    expect(flow.window).toBe(window);
  });

  it('does not grow a window that goes unused', () => {
    const { flow, rounds } = connection(name);
    rounds(50, { bytes: 2 * MSS });
    expect(flow.window).toBeLessThan(30 * MSS);
  });
});

describe('NewReno', () => {
  it('doubles each round, halves at a loss, then adds a segment a round', () => {
    const { flow, rounds, lose } = connection('newreno');
    rounds(3);
    expect(flow.window).toBe(80 * MSS);
    lose();
    rounds(10);
    expect(flow.window / MSS).toBeCloseTo(50, 0);
  });

  it.each([
    ['restarts after the application was idle', false, 10],
    ['keeps its window after the scheduler starved it', true, 80],
  ])('%s', (_, starved, segments) => {
    const { flow, rounds, sendAfter } = connection('newreno');
    rounds(3);
    sendAfter(3000, starved);
    expect(flow.window).toBe(segments * MSS);
  });
});

describe('CUBIC', () => {
  it('backs off to 0.7, and is back at the old window after K seconds', () => {
    const { flow, rounds, lose } = connection('cubic');
    rounds(6);
    lose();
    expect(flow.window).toBeCloseTo(0.7 * 640 * MSS);
    rounds(Math.round((Math.cbrt((640 * 0.3) / 0.4) * 1000) / RTT));
    expect(flow.window / (640 * MSS)).toBeCloseTo(1, 1);
  });
});

describe.each(['lia', 'olia', 'balia'] as const)('%s, coupled', (name) => {
  const growth = (count: number, active = count) => {
    const { flows, rounds, lose, total } = connection(name, count);
    rounds(3);
    lose();
    rounds(30, { of: flows.slice(0, active) });
    const before = total();
    rounds(20, { of: flows.slice(0, active) });
    return (total() - before) / 20 / MSS;
  };

  it('grows as NewReno does when alone', () => expect(growth(1)).toBeCloseTo(1, 1));
  it('grows no faster than one flow over two subflows', () => expect(growth(2)).toBeLessThan(1));
  it('is not held back by a subflow that has gone silent', () => expect(growth(2, 1)).toBeCloseTo(1, 1));
});
