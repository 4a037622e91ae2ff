import { describe, expect, test } from 'vitest';
import { type Bench, PORTS, withBench } from './bench.ts';

const FAILOVER = { settings: { mode: 'failover' } } as const;
const GOOD = { rate: 4, delayMs: 10, queueMs: 50, loss: 0 };
const FADED = { rate: 0.3, delayMs: 75, queueMs: 1500, loss: 0.1 };

const states = (bench: Bench) => [bench.link(bench.wifi).state, bench.link(bench.cell).state];
const isWeak = (bench: Bench) => () => bench.engine.links.named('wifi')!.weak;

describe('a link that fades', () => {
  test.each([
    ['in every way', FADED],
    ['in rate alone', { rate: 0.6 }],
    ['in delay alone', { delayMs: 700, queueMs: 2000 }],
    ['in loss alone', { loss: 0.35 }],
  ])('%s hands an open download over, and gets it back', (_, shape) =>
    withBench(FAILOVER, async (bench) => {
      const download = await bench.stream();
      bench.wifi.link.reshape(shape);
      await bench.until(isWeak(bench), 8000);
      await bench.run(1000);
      const { received } = download;
      await bench.run(2000);
      expect(download.received - received).toBeGreaterThan(800_000);
      expect(states(bench)[1]).toBe('up');

      bench.wifi.link.reshape(GOOD);
      await bench.until(() => !isWeak(bench)(), 9000);
      await bench.run(1000);
      expect((await bench.carriedDuring(1000)).cell).toBeLessThan(1000);
      expect(states(bench)).toEqual(['up', 'standby']);
    }),
  );

  test('delays a new download only briefly, and says so', () =>
    withBench(FAILOVER, async (bench) => {
      bench.wifi.link.reshape(FADED);
      const download = bench.connect(PORTS.plain);
      expect(await bench.until(() => download.received > 200_000)).toBeLessThan(3000);
      expect(states(bench)).toEqual(['weak', 'up']);
      expect(bench.events()).toContain('wifi has become too slow. cell carries the traffic now.');
      expect((await bench.dial()).link).toBe('cell');

      await bench.change({ weakLinkMbps: 0 });
      await bench.run(4000);
      expect(bench.link(bench.wifi).state).not.toBe('weak');
    }));

  test('only on the way up hands an upload over, and still gets downloads', () =>
    withBench(FAILOVER, async (bench) => {
      bench.wifi.link.up.reshape({ rate: 0.4 });
      const upload = bench.connect(PORTS.plain + 1).send(Infinity);
      bench.server.stack.listen({
        port: PORTS.plain + 1,
        multipath: false,
        onConnection: (stream) => (stream.handlers = { onReadable: () => stream.consume(stream.readable) }),
      });
      await bench.until(isWeak(bench), 3000);
      await bench.run(5000);
      expect(states(bench)).toEqual(['weak', 'up']);
      upload.stream.abort();
      await bench.stream();
      await bench.until(() => !isWeak(bench)(), 9000);
    }));

  test('again and again is trusted ever more slowly', () =>
    withBench(FAILOVER, async (bench) => {
      await bench.stream();
      const fadeAndRecover = async () => {
        bench.wifi.link.reshape({ rate: 0.5 });
        await bench.until(isWeak(bench));
        bench.wifi.link.reshape(GOOD);
        return bench.until(() => !isWeak(bench)());
      };
      const first = await fadeAndRecover();
      expect(await fadeAndRecover()).toBeGreaterThan(1.5 * first);
    }));

  test('keeps the traffic if the other is no better', () =>
    withBench(FAILOVER, async (bench) => {
      await bench.stream();
      for (const { link } of [bench.wifi, bench.cell]) link.reshape({ rate: 0.5 });
      await bench.run(6000);
      expect((await bench.carriedDuring(10_000)).cell).toBeLessThan(5000);
    }));
});

test.each([
  ['a slow server', (bench: Bench) => bench.serverLink.reshape({ rate: 0.3 })],
  [
    'a slow server and a lossy link',
    (bench: Bench) => (bench.serverLink.reshape({ rate: 0.3 }), bench.wifi.link.reshape({ loss: 0.03 })),
  ],
  ['a deep queue that we fill', (bench: Bench) => bench.wifi.link.reshape({ rate: 1.5, queueMs: 3000 })],
  ['a long path', (bench: Bench) => bench.wifi.link.reshape({ delayMs: 150, queueMs: 300 })],
])('%s spends no cellular data', (_, prepare) =>
  withBench({ ...FAILOVER, prepare }, async (bench) => {
    bench.connect(PORTS.plain);
    expect((await bench.carriedDuring(12_000)).cell).toBeLessThan(5000);
    expect(bench.status().counters.weakLinks).toBeUndefined();
  }),
);

test('a link that is over its cap does not take over', () =>
  withBench({ settings: { mode: 'failover', links: { cell: { caps: { daily: '200 kB' } } } } }, async (bench) => {
    const download = await bench.stream();
    bench.wifi.link.reshape({ rate: 0.5 });
    await bench.run(6000);
    expect(states(bench)).toEqual(['up', 'capped']);
    const { received } = download;
    expect((await bench.carriedDuring(2000)).cell).toBeLessThan(1000);
    expect(download.received).toBeGreaterThan(received);
  }));
