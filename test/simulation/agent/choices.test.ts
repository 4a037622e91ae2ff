import { describe, expect, test, vi } from 'vitest';
import { diagnose } from '../../../src/agent/diagnostics/doctor.ts';
import { speedTest } from '../../../src/agent/diagnostics/speed-test.ts';
import { PORTS, SERVER, withBench } from './bench.ts';

const DAY_MS = 86_400_000;

describe('modes and links', () => {
  test('a change of mode reaches an open download', () =>
    withBench({ settings: { mode: 'failover' } }, async (bench) => {
      await bench.stream();
      expect((await bench.carriedDuring(1000)).cell).toBeLessThan(1000);
      expect(bench.status().state).toBe('single');
      await bench.change({ mode: 'bond' });
      expect((await bench.carriedDuring(1500)).cell).toBeGreaterThan(300_000);
      expect(bench.status().state).toBe('bonded');
      await bench.change({ links: { wifi: { use: 'backup' } } });
      await bench.run(500);
      expect((await bench.carriedDuring(1000)).wifi).toBeLessThan(1000);
    }));

  test('in redundant mode an open download comes over each link whole, until the mode changes back', () =>
    withBench({}, async (bench) => {
      const download = await bench.stream();
      const copiesIn = async (mode: 'redundant' | 'bond') => {
        await bench.change({ mode });
        await bench.run(500);
        const before = download.received;
        const { wifi, cell } = await bench.carriedDuring(1000);
        return (wifi + cell) / (download.received - before);
      };
      expect(await copiesIn('redundant')).toBeGreaterThan(1.7);
      expect(await copiesIn('bond')).toBeLessThan(1.3);
    }));

  test('a link that is off sends no byte, even when it is the only one that works', () =>
    withBench(
      { settings: { links: { wifi: { use: 'off' } }, rules: [{ port: 7, route: 'direct' }] } },
      async (bench) => {
        bench.names.set('a.example', [SERVER]);
        await bench.dial('a.example');
        expect(await bench.dial(SERVER, PORTS.echo)).toMatchObject({ route: 'direct', link: 'cell' });
        await expect(bench.dial('10.0.1.7')).rejects.toThrow('switched off');
        await bench.settle(diagnose(bench.engine));
        bench.cell.cut();
        await expect(bench.dial()).rejects.toMatchObject({ kind: 'timeout' });
        expect(bench.wifi.sent).toBe(0);
        expect(bench.lookups).not.toContain('a.example wifi');
      },
    ));

  test('switching a link off takes it out of a download, and on puts it back', () =>
    withBench({}, async (bench) => {
      const download = await bench.stream();
      await bench.change({ links: { cell: { use: 'off' } } });
      expect(await bench.longestStall(download, 1000)).toBeLessThan(300);
      expect((await bench.carriedDuring(1000)).cell).toBe(0);
      await bench.change({ links: {} });
      expect((await bench.carriedDuring(1500)).cell).toBeGreaterThan(200_000);
    }));

  test('a pause sends new connections direct, and lets open ones finish', () =>
    withBench({}, async (bench) => {
      const download = await bench.stream();
      await bench.settle(bench.engine.setPaused(true));
      expect(await bench.dial()).toMatchObject({ route: 'direct', reason: 'Plait is paused.' });
      expect(await bench.longestStall(download, 500)).toBeLessThan(200);
      download.stream.abort();
      await bench.until(() => bench.captureSettings === undefined);
      await bench.settle(bench.engine.setPaused(false));
      expect(bench.status()).toMatchObject({ state: 'bonded', capture: true });
    }));
});

describe('caps', () => {
  test('a daily cap warns, stops the link, outlives a crash, and lifts the next day', async () => {
    const options = { disk: {}, settings: { links: { cell: { caps: { daily: '1 MB', warnPercent: 50 } } } } };
    await withBench(options, async (bench) => {
      const download = await bench.stream();
      expect(await bench.longestStall(download, 4000)).toBeLessThan(300);
      expect(bench.link(bench.cell).state).toBe('capped');
      expect(bench.cell.carried).toBeLessThan(1_250_000);
      expect(bench.events().filter((text) => text.includes('daily cap'))).toHaveLength(2);
    });
    await withBench(options, async (bench) => {
      await bench.download(100_000);
      expect(bench.link(bench.cell).state).toBe('capped');
      expect(bench.cell.sent).toBe(0);
      bench.sleptMs += DAY_MS;
      await bench.download(300_000);
      const { state, usage } = bench.link(bench.cell);
      expect(state).toBe('up');
      expect(usage.month - usage.day).toBeGreaterThanOrEqual(1_000_000);
    });
  });

  test('a monthly cap lifts on its reset day', () => {
    const disk = { usage: [{ link: 'cell', day: '2029-12-20', bytes: 2e9 }] };
    return withBench(
      { disk, settings: { links: { cell: { caps: { monthly: '2 GB', resetDay: 20 } } } } },
      async (bench) => {
        bench.sleptMs = 4 * DAY_MS;
        expect(bench.link(bench.cell).state).toBe('capped');
        bench.sleptMs = 5 * DAY_MS;
        expect(bench.link(bench.cell).state).toBe('up');
      },
    );
  });
});

describe('what the user is shown', () => {
  test("each link's round trip and loss, and each connection's subflows", () =>
    withBench({}, async (bench) => {
      bench.wifi.link.reshape({ down: { loss: 0.03 } });
      const download = await bench.stream();
      await bench.run(3000);
      const { links, connections } = bench.status();
      expect(links[0]!.loss).toBeGreaterThan(0.01);
      expect(links[0]!.loss).toBeLessThan(0.1);
      expect(links[1]!.rttMs).toBeGreaterThanOrEqual(50);
      expect(connections).toMatchObject([
        {
          destination: `${SERVER}:443`,
          route: 'converter',
          source: 'capture',
          subflows: [{ link: 'wifi' }, { link: 'cell' }],
        },
      ]);
      expect(connections[0]!.bytesIn).toBeGreaterThanOrEqual(download.received);
    }));

  test('a status without connections reads only a sample of them', () =>
    withBench({}, async (bench) => {
      const chats = Array.from({ length: 200 }, () => bench.connect(PORTS.echo));
      await bench.until(() => chats.every(({ stream }) => stream.state === 'open'));
      const reads = [...bench.engine.connections.open].flatMap(({ outbound: { carrier } }) =>
        'stream' in carrier ? [vi.spyOn(carrier.stream, 'subflows')] : [],
      );
      expect(bench.status(false).connectionCount).toBe(200);
      expect(reads.filter(({ mock }) => mock.calls.length > 0)).toHaveLength(64);
    }));

  test('the speed test measures each link beside the bond, whatever the mode', () =>
    withBench({ settings: { mode: 'failover' } }, async (bench) => {
      const results = await bench.settle(speedTest(bench.engine, 2));
      expect(results.map(({ link }) => link)).toEqual(['wifi', 'cell', undefined]);
      const [wifi, cell, bond] = results.map(({ downMbps }) => downMbps!);
      for (const alone of [wifi, cell]) expect(alone).toBeCloseTo(3.7, 0);
      expect(bond).toBeGreaterThan(6.5);
    }));

  test('the speed test blames a missing converter, and not the links', () =>
    withBench({ settings: { converters: [] } }, async (bench) => {
      const errors = (await bench.settle(speedTest(bench.engine, 1))).map(({ error }) => error);
      expect([...new Set(errors)]).toEqual(['The speed test needs a converter. No converter is configured.']);
    }));

  test('the doctor tells a dead link from a dead converter', () =>
    withBench({}, async (bench) => {
      const results = async () =>
        Object.fromEntries(
          (await bench.settle(diagnose(bench.engine))).map(({ subject, result }) => [subject, result]),
        );
      expect(await results()).toEqual({
        helper: 'ok',
        capture: 'ok',
        wifi: 'ok',
        cell: 'ok',
        '198.51.100.2:5124': 'ok',
        UDP: 'skipped',
      });
      bench.wifi.cut();
      expect(await results()).toMatchObject({ wifi: 'failed', cell: 'ok', '198.51.100.2:5124': 'ok' });
      bench.wifi.cut(false);
      bench.relay.close();
      expect((await bench.settle(diagnose(bench.engine)))[0]).toMatchObject({
        result: 'failed',
        text: expect.stringContaining('no converter runs there'),
      });
    }));
});
