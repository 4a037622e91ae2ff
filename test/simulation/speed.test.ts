// What the scheduler, the default congestion control and the buffers promise, on virtual time.
import { describe, expect, test } from 'vitest';
import { ALGORITHMS } from '../../src/congestion/algorithms.ts';
import { goodputs, PAYLOAD, startFlow, transferTime } from '../bench/simulated/flows.ts';
import { addStalls } from '../bench/simulated/stalls.ts';
import { jitter, overUnsteadyLink, wanderingDelay } from '../bench/simulated/unsteady.ts';
import { laptopTopology, type Network, simulate, type Topology, type TopologyOptions } from './network/index.ts';

const CAFE = {
  wifi: { rate: 6, delayMs: 15, queueMs: 40, loss: 0.009 },
  cell: { rate: 8, delayMs: 30, queueMs: 800 },
};

function bonded(options: TopologyOptions, scenario: (network: Network, topology: Topology) => void) {
  return () => simulate(1, (network) => scenario(network, laptopTopology(network, options)));
}

/** The longest time for which a flow delivers nothing. */
function longestPause(network: Network, flow: { received: number }, durationMs: number) {
  let longest = 0;
  for (const end = network.now() + durationMs; network.now() < end;) {
    const { received } = flow;
    longest = Math.max(
      longest,
      network.runUntil(() => flow.received > received),
    );
  }
  return longest;
}

describe('the default congestion control', () => {
  test(
    'fills lossy WiFi and a deep cellular buffer, and keeps both queues short',
    bonded(CAFE, (network, { wifi, cell, converterLink }) => {
      const flow = startFlow(network, [wifi, cell], converterLink);
      network.run(1000);
      expect(goodputs(network, [flow], 4000)[0]).toBeGreaterThan(0.96 * 14 * PAYLOAD);
      for (const { down } of [wifi, cell]) expect(down.stats.queuedMs / down.stats.packets).toBeLessThan(20);
    }),
  );

  test(
    'lets six connections share a link without overflowing it',
    bonded({ wifi: { rate: 12, delayMs: 15, queueMs: 60 } }, (network, { wifi, converterLink }) => {
      const flows = Array.from({ length: 6 }, () => startFlow(network, [wifi], converterLink));
      network.run(3000);
      const { overflowed } = wifi.down.stats;
      for (const rate of goodputs(network, flows, 3000)) expect(rate).toBeGreaterThan(0.6 * 2 * PAYLOAD);
      expect(wifi.down.stats.overflowed - overflowed).toBeLessThan(30);
    }),
  );

  test.each([
    ['jitter', { jitterMs: 20 }, 0.8],
    ['10% loss', { down: { loss: 0.1 } }, 0.75],
    ['a three-packet buffer', { queueMs: 0 }, 0.85],
  ])('keeps a link busy despite %s', (_, trouble, share) =>
    bonded({ wifi: { rate: 10, delayMs: 15, ...trouble } }, (network, { wifi, converterLink }) => {
      const flow = startFlow(network, [wifi], converterLink);
      network.run(1500);
      expect(goodputs(network, [flow], 4000)[0]).toBeGreaterThan(share * 10 * PAYLOAD);
    })(),
  );

  test.each([
    ['jitter', jitter(10)],
    ['delay that wanders fast', wanderingDelay(30, 5)],
    ['delay that wanders slowly', wanderingDelay(30, 50)],
  ])('does not take %s on a fast link for a queue', (_, unsteadiness) => {
    expect(overUnsteadyLink(1, unsteadiness, ALGORITHMS.auto, { rate: 100, seconds: 2 }).share).toBeGreaterThan(0.8);
  });

  test.each([
    [6, 10, 15],
    [10, 40, 10],
  ])('does not take %i of its own connections on %i Mbit/s for rivals', (count, rate, delayMs) =>
    bonded({ wifi: { rate, delayMs, queueMs: 500 }, hosts: { batchMs: 0.25 } }, (network, { wifi, converterLink }) => {
      for (let started = 0; started < count; started++) {
        startFlow(network, [wifi], converterLink);
        network.run(700);
      }
      network.run(10_000);
      expect(wifi.down.stats.queuedMs / wifi.down.stats.packets).toBeLessThan(50);
    })(),
  );

  test(
    'stops flooding a link that has turned eighty times slower',
    bonded({ wifi: { rate: 80, delayMs: 50, queueMs: 100 } }, (network, { wifi, converterLink }) => {
      startFlow(network, [wifi], converterLink);
      network.run(1200);
      wifi.reshape({ rate: 1, queueMs: 1000 });
      network.run(1500);
      const { overflowed } = wifi.down.stats;
      network.run(3000);
      expect(wifi.down.stats.overflowed - overflowed).toBeLessThan(100);
    }),
  );

  test.each([1, 2, 3, 4])(
    'takes neither a queue nor a rival for a lossy path that has grown longer (seed %i)',
    (seed) =>
      simulate(seed, (network) => {
        const { wifi, converterLink } = laptopTopology(network, { wifi: { rate: 30, delayMs: 20, loss: 0.003 } });
        const flow = startFlow(network, [wifi], converterLink);
        network.run(2000);
        wifi.reshape({ delayMs: 80 });
        network.run(700);
        expect(goodputs(network, [flow], 1500)[0]).toBeGreaterThan(0.75 * 30 * PAYLOAD);
      }),
  );

  test(
    'keeps a link busy between hosts that often lose the processor',
    bonded({ wifi: { rate: 10, delayMs: 15, loss: 0.009 } }, (network, { wifi, converterLink, laptop, converter }) => {
      for (const host of [laptop, converter]) addStalls(network, host, 20);
      const flow = startFlow(network, [wifi], converterLink);
      network.run(1500);
      expect(goodputs(network, [flow], 4000)[0]).toBeGreaterThan(0.85 * 10 * PAYLOAD);
    }),
  );

  test(
    'stops flooding a long link that has slowed forty times',
    bonded({ wifi: { rate: 20, delayMs: 100, queueMs: 200, loss: 0.02 } }, (network, { wifi, converterLink }) => {
      startFlow(network, [wifi], converterLink);
      network.run(4000);
      wifi.reshape({ rate: 0.5, queueMs: 1000 });
      network.run(7000);
      const { overflowed } = wifi.down.stats;
      network.run(3000);
      expect(wifi.down.stats.overflowed - overflowed).toBeLessThan(50);
    }),
  );

  test(
    'does not mistake a longer route for a queue',
    bonded({ wifi: { rate: 10, delayMs: 10, loss: 0.01 } }, (network, { wifi, converterLink }) => {
      const flow = startFlow(network, [wifi], converterLink);
      network.run(1500);
      wifi.reshape({ delayMs: 40 });
      network.run(2500);
      expect(goodputs(network, [flow], 2000)[0]).toBeGreaterThan(0.85 * 10 * PAYLOAD);
    }),
  );
});

describe('after an outage', () => {
  test.each([60, 150, 700, 3000])('of %i ms, a lone link is soon back at its rate', (outageMs) =>
    bonded({ wifi: { rate: 10, delayMs: 10 } }, (network, { wifi, converterLink }) => {
      const flow = startFlow(network, [wifi], converterLink);
      network.run(1000);
      wifi.cut();
      network.run(outageMs);
      wifi.restore();
      longestPause(network, flow, 30);
      network.run(300);
      expect(goodputs(network, [flow], 300)[0]).toBeGreaterThan(0.85 * 10 * PAYLOAD);
    })(),
  );
});

describe('the scheduler', () => {
  const LOPSIDED = { wifi: { rate: 20, delayMs: 5 }, cell: { rate: 1, delayMs: 100, queueMs: 1000 } };

  test.each([30_000, 300_000, 2_000_000])('finishes %i bytes no later for having a slow path', (bytes) => {
    const time = (both: boolean) =>
      simulate(1, (network) => {
        const { wifi, cell, converterLink } = laptopTopology(network, LOPSIDED);
        return transferTime(network, both ? [wifi, cell] : [wifi], converterLink, { bytes });
      });
    expect(time(true)).toBeLessThan(1.02 * time(false));
  });

  test(
    'benches a link that is throttled, and takes it back when it recovers',
    bonded({ wifi: { rate: 8, delayMs: 10 }, cell: { rate: 8, delayMs: 20 } }, (network, topology) => {
      const { wifi, cell, converterLink } = topology;
      const flow = startFlow(network, [wifi, cell], converterLink);
      network.run(1500);
      cell.reshape({ rate: 0.1, queueMs: 5000 });
      expect(longestPause(network, flow, 3000)).toBeLessThan(400);
      expect(goodputs(network, [flow], 2000)[0]).toBeGreaterThan(0.93 * 8 * PAYLOAD);
      cell.reshape({ rate: 8 });
      network.run(3000);
      expect(goodputs(network, [flow], 1000)[0]).toBeGreaterThan(0.9 * 16 * PAYLOAD);
    }),
  );

  test(
    'moves a dialogue to the quicker link, though that was slow when it was first measured',
    bonded({ wifi: { delayMs: 60 }, cell: { delayMs: 30 } }, (network, { wifi, cell, converterLink }) => {
      const flow = startFlow(network, [wifi, cell], converterLink, { way: 'up', bytes: 100, open: true });
      network.run(1000);
      wifi.reshape({ delayMs: 10 });
      const times = Array.from({ length: 40 }, () => {
        const { received } = flow;
        network.run(100);
        flow.sender!.send(100);
        return network.runUntil(() => flow.received > received);
      });
      expect(times[0]).toBeGreaterThan(29);
      expect(times.at(-1)).toBeLessThan(11);
    }),
  );

  test(
    'keeps the fast path busy when memory is too short for the slow one',
    bonded({ ...LOPSIDED, hosts: { memoryBudget: 600_000 } }, (network, { wifi, cell, converter, converterLink }) => {
      const flow = startFlow(network, [wifi, cell], converterLink);
      network.run(1500);
      expect(goodputs(network, [flow], 1500)[0]).toBeGreaterThan(0.95 * 20 * PAYLOAD);
      expect(converter.stack.usage().bufferBytes).toBeLessThan(600_000);
    }),
  );

  test(
    'when redundant, sends a trickle on both links, so that losing either causes no pause',
    bonded({}, (network, { wifi, cell, converterLink }) => {
      const flow = startFlow(network, [wifi, cell], converterLink, { redundant: () => true, bytes: 0, open: true });
      network.run(500);
      const send = () => {
        flow.sender!.send(1000);
        network.schedule(10, send);
      };
      send();
      network.run(1000);
      for (const { down } of [wifi, cell]) expect(down.stats.bytes).toBeGreaterThan(100_000);
      wifi.cut();
      expect(longestPause(network, flow, 1000)).toBeLessThan(30);
    }),
  );
});

describe('the receiver', () => {
  test(
    'keeps a loss-based sender from filling a deep buffer, at no cost in speed',
    bonded({ cell: { rate: 5, delayMs: 30, queueMs: 3000 } }, (network, { cell, converterLink }) => {
      const flow = startFlow(network, [cell], converterLink, { congestion: ALGORITHMS.cubic });
      network.run(15_000);
      expect(goodputs(network, [flow], 10_000)[0]).toBeGreaterThan(0.97 * 5 * PAYLOAD);
      expect(cell.down.stats.queuedMs / cell.down.stats.packets).toBeLessThan(200);
    }),
  );
});

describe('a new connection', () => {
  const LONG = { wifi: { rate: 20, delayMs: 40, queueMs: 40 } };
  const after = (between: (network: Network, topology: Topology) => void) =>
    simulate(1, (network) => {
      const topology = laptopTopology(network, LONG);
      const { wifi, converterLink } = topology;
      transferTime(network, [wifi], converterLink, { bytes: 3_000_000 });
      network.run(500);
      between(network, topology);
      const { overflowed } = wifi.down.stats;
      const time = transferTime(network, [wifi], converterLink, { bytes: 300_000 });
      return { time, dropped: wifi.down.stats.overflowed - overflowed };
    });
  const forget = (_: Network, { converter, converterLink }: Topology) => converter.stack.forgetLink(converterLink);

  test('starts warm, without overflowing the queue', () => {
    const warm = after(() => {});
    expect(warm.time).toBeLessThan(0.7 * after(forget).time);
    expect(warm.dropped).toBe(0);
  });

  test('starts cold once what was learned is old', () => {
    expect(after((network) => network.run(400_000)).time).toBeCloseTo(after(forget).time, -1);
  });

  test('is little the worse for a warm start on a link that has slowed', () => {
    const slow = (_: Network, { wifi }: Topology) => wifi.reshape({ rate: 2 });
    const cold = after((network, topology) => (slow(network, topology), forget(network, topology)));
    expect(after(slow).time).toBeLessThan(1.25 * cold.time);
  });
});
