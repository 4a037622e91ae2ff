// Everyday work, and the rules of the default congestion control that it rests on. `npm run experiments` has the figures.
import { describe, expect, test } from 'vitest';
import { ALGORITHMS } from '../../src/congestion/algorithms.ts';
import { bothWays, busyWifi, manyDownloads, pageLoad, policed, withTick } from '../bench/simulated/everyday.ts';
import { goodputs, PAYLOAD, startFlow, transferTime } from '../bench/simulated/flows.ts';
import { laptopTopology, type Network, simulate, type Topology, type TwoWayShape } from './network/index.ts';

function overWifi(wifi: TwoWayShape, scenario: (network: Network, topology: Topology) => void) {
  return () => simulate(1, (network) => scenario(network, laptopTopology(network, { wifi })));
}

describe('connections that share a link', () => {
  test('load a page at the rate that earlier ones found', () => {
    expect(pageLoad(1, 4).laterMs).toBeLessThan(740);
  });

  test('fill it, share it evenly, and let a small request go first', () => {
    const { use, least, p90Ms } = manyDownloads(1, 50, 2000);
    expect(use).toBeGreaterThan(0.97);
    expect(least).toBeGreaterThan(0.9);
    expect(p90Ms).toBeLessThan(45);
  });

  test('do not take the queue that their acknowledgments meet for their own', () => {
    const { down, up } = bothWays(1, 30, 3000);
    expect(Math.min(down, up)).toBeGreaterThan(0.92);
  });

  test(
    'are not held up by one whose packets vanish',
    overWifi({ rate: 10, delayMs: 15 }, (network, { wifi, laptop, converterLink }) => {
      const flow = startFlow(network, [wifi], converterLink);
      const doomed = startFlow(network, [wifi], converterLink);
      network.run(1000);
      const { port } = doomed.receiver!.stream.subflows()[0]!.local;
      const receive = laptop.receive.bind(laptop);
      laptop.receive = (link, packet) => {
        if (packet.readUInt16BE(22) !== port) receive(link, packet);
      };
      network.run(700);
      expect(goodputs(network, [flow], 1000)[0]).toBeGreaterThan(0.93 * 10 * PAYLOAD);
    }),
  );
});

describe('the default congestion control', () => {
  test.each([60, 300])('gets its share of a %i ms queue that a CUBIC download fills', (queueMs) => {
    const share = busyWifi(1, queueMs, { rate: 20, leadMs: 3000 });
    expect(share).toBeGreaterThan(0.38);
    expect(share).toBeLessThan(0.65);
  });

  test(
    'goes back to a short queue once a rival has left',
    overWifi({ rate: 8, delayMs: 15, queueMs: 200 }, (network, { wifi, converterLink }) => {
      startFlow(network, [wifi], converterLink);
      const rival = startFlow(network, [wifi], converterLink, { congestion: ALGORITHMS.cubic });
      network.run(8000);
      rival.receiver!.stream.abort();
      network.run(10_000);
      const { queuedMs, packets } = wifi.down.stats;
      network.run(2000);
      expect((wifi.down.stats.queuedMs - queuedMs) / (wifi.down.stats.packets - packets)).toBeLessThan(20);
    }),
  );

  test("keeps to a policer's rate", () => {
    const { use, dropped } = policed(1, 10, 100_000);
    expect(use).toBeGreaterThan(0.95);
    expect(dropped).toBeLessThan(0.13);
  });

  test(
    'speeds up within a few round trips when the link does',
    overWifi({ rate: 3, delayMs: 20 }, (network, { wifi, converterLink }) => {
      const flow = startFlow(network, [wifi], converterLink);
      network.run(2000);
      wifi.reshape({ rate: 30 });
      network.run(500);
      expect(goodputs(network, [flow], 300)[0]).toBeGreaterThan(0.9 * 30 * PAYLOAD);
    }),
  );

  test(
    'does not flood a link that slowed while it was idle for minutes',
    overWifi({ rate: 40, delayMs: 20, queueMs: 40 }, (network, { wifi, converterLink }) => {
      transferTime(network, [wifi], converterLink, { bytes: 2_000_000 });
      const flow = startFlow(network, [wifi], converterLink, { bytes: 100, open: true });
      network.run(240_000);
      wifi.reshape({ rate: 4 });
      const { overflowed } = wifi.down.stats;
      flow.sender!.send(300_000);
      network.run(1000);
      expect(wifi.down.stats.overflowed - overflowed).toBeLessThan(60);
    }),
  );
});

test('timers that fire up to 15.6 ms late, as on Windows, do not slow a sender', () => {
  expect(withTick(1, 15.6)).toBeLessThan(1.05 * withTick(1, 1));
});
