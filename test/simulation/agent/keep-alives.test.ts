// A captured application's keep-alives find out about its server, not about the agent.
import { expect, test } from 'vitest';
import { type Bench, PORTS, SERVER, withBench } from './bench.ts';
import { stripOptions } from './middleboxes.ts';

/** It sends a keep-alive after each idle second, and gives up when they go unanswered for `toleranceMs`. */
async function idleApplication(bench: Bench, toleranceMs: number) {
  const traffic = bench.connect(PORTS.echo, SERVER, { keepAliveMs: 1000, orphanTimeoutMs: toleranceMs });
  traffic.send(100);
  await bench.until(() => traffic.received === 100);
  return traffic;
}

const ROUTES = [
  ['through the converter', {}],
  ['through the converter over UDP', { settings: { transport: 'udp' } }],
  ['in failover mode', { settings: { mode: 'failover' } }],
  ['as plain TCP to the converter', { settings: { transport: 'tun' }, prepare: stripOnBothLinks }],
  ['with no converter', { settings: { converters: [] } }],
] as const;

function stripOnBothLinks(bench: Bench) {
  bench.wifi.meddle = bench.cell.meddle = stripOptions;
}

test.each(ROUTES)('%s, a server that has gone is noticed', (_name, options) =>
  withBench(options, async (bench) => {
    const traffic = await idleApplication(bench, 2000);
    await bench.run(20_000);
    expect(traffic.closed).toBe(false);
    bench.serverLink.reshape({ cut: true });
    expect(await bench.until(() => traffic.closed)).toBeLessThan(5500);
    expect(traffic.failure).toEqual({ kind: 'timeout' });
  }),
);

test.each(ROUTES)('%s, an outage that the application would bear costs nothing', (_name, options) =>
  withBench(options, async (bench) => {
    const traffic = await idleApplication(bench, 60_000);
    bench.serverLink.reshape({ cut: true });
    await bench.run(20_000);
    bench.serverLink.reshape({ cut: false });
    await bench.run(90_000);
    traffic.send(100);
    await bench.until(() => traffic.received === 200);
    expect(traffic.closed).toBe(false);
  }),
);

test('a silent server puts no link in doubt', () =>
  withBench({}, async (bench) => {
    await idleApplication(bench, 60_000);
    bench.serverLink.reshape({ cut: true });
    await bench.run(10_000);
    expect(bench.status().links.map(({ state }) => state)).toEqual(['up', 'up']);
  }));

test('the loss of one link goes unnoticed, and the loss of both does not', () =>
  withBench({ settings: { mode: 'failover' } }, async (bench) => {
    const traffic = await idleApplication(bench, 2000);
    await bench.run(2000);
    bench.wifi.cut();
    await bench.run(20_000);
    expect(traffic.closed).toBe(false);
    bench.cell.cut();
    expect(await bench.until(() => traffic.closed)).toBeLessThan(6000);
  }));
