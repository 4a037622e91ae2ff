import { describe, expect, test } from 'vitest';
import { CONVERTER, PORTS, SERVER, withBench } from './bench.ts';

const FAILOVER = { settings: { mode: 'failover' } } as const;

describe('a link that is up but passes nothing', () => {
  test('holds a download up only briefly, is shown as stalled, and is used again soon after it returns', () =>
    withBench(FAILOVER, async (bench) => {
      const download = await bench.stream();
      bench.wifi.cut();
      expect(await bench.longestStall(download, 4000)).toBeLessThan(400);
      expect([bench.link(bench.wifi).state, bench.link(bench.cell).state]).toEqual(['stalled', 'up']);
      expect(bench.events()).toContain('wifi has stopped passing traffic. cell carries it now.');

      bench.wifi.cut(false);
      await bench.run(3500);
      const carried = await bench.carriedDuring(1000);
      expect(carried.wifi).toBeGreaterThan(300_000);
      expect(carried.cell).toBeLessThan(1000);
      expect([bench.link(bench.wifi).state, bench.link(bench.cell).state]).toEqual(['up', 'standby']);
    }));

  test('holds a thin flow up only briefly', () =>
    withBench(FAILOVER, async (bench) => {
      const chat = bench.connect(PORTS.echo).send(10);
      await bench.run(2000);
      bench.wifi.cut();
      chat.send(10);
      expect(await bench.until(() => chat.received === 20)).toBeLessThan(700);
      chat.send(10);
      expect(await bench.until(() => chat.received === 30)).toBeLessThan(150);
    }));

  test('delays only the first new connection', () =>
    withBench(FAILOVER, async (bench) => {
      bench.wifi.cut();
      const [first, second] = [await bench.dial(), await bench.dial()];
      expect([first.link, second.link]).toEqual(['cell', 'cell']);
      expect(first.ms).toBeLessThan(300);
      expect(second.ms).toBeLessThan(60);
    }));

  test('does not stop names from being resolved', () =>
    withBench({}, async (bench) => {
      bench.names.set('a.example', [SERVER]).set('b.example', [SERVER]);
      bench.wifi.cut();
      expect((await bench.dial('a.example')).ms).toBeLessThan(700);
      await bench.run(3000);
      expect((await bench.dial('b.example')).ms).toBeLessThan(170);
      await expect(bench.dial('none.example')).rejects.toMatchObject({ kind: 'nameNotFound' });
    }));

  test("moves captured applications' UDP and DNS to the other link, and back", () =>
    withBench({}, async (bench) => {
      await bench.stream();
      bench.wifi.cut();
      await bench.until(() => bench.captureSettings?.direct?.name === 'cell');
      bench.wifi.cut(false);
      await bench.until(() => bench.captureSettings?.direct === undefined);
      expect(bench.captureSettings?.exempt).toEqual([CONVERTER.address]);
    }));

  test.each([true, false])('is raced and retested with no converter (root: %s)', (root) =>
    withBench({ root, settings: { converters: [] } }, async (bench) => {
      bench.wifi.cut();
      expect(await bench.dial()).toMatchObject({ route: 'direct', link: 'cell' });
      await bench.run(50);
      expect((await bench.dial()).ms).toBeLessThan(60);
      await bench.run(4000);
      expect(bench.link(bench.wifi).state).toBe('stalled');
      bench.wifi.cut(false);
      await bench.dial();
      expect((await bench.dial()).link).toBe('wifi');
    }),
  );
});

describe('what probing costs', () => {
  test('a slow server is dialled once, and cellular is left alone', () =>
    withBench(FAILOVER, async (bench) => {
      bench.serverLink.reshape({ delayMs: 400 });
      const before = bench.cell.sent;
      expect((await bench.dial()).link).toBe('wifi');
      expect(bench.relay.counters.connections).toBe(1);
      expect(bench.cell.sent - before).toBeLessThan(200);
    }));

  test('an idle agent sends nothing and keeps no timer', () =>
    withBench({}, async (bench) => {
      await bench.download(100_000);
      await bench.run(300_000);
      expect(bench.laptop.stack.usage().timers).toBe(0);
      expect(await bench.carriedDuring(3_600_000)).toEqual({ wifi: 0, cell: 0 });
    }));

  test('an hour with an open connection costs cellular a few kilobytes, even with the converter unreachable', () =>
    withBench(FAILOVER, async (bench) => {
      bench.connect(PORTS.echo).send(10);
      expect((await bench.carriedDuring(3_600_000)).cell).toBeLessThan(4000);
      bench.converterLink.cut();
      bench.wifi.blockUdp();
      bench.cell.blockUdp();
      await bench.dial();
      bench.connect(PORTS.echo).send(10);
      expect((await bench.carriedDuring(3_600_000)).cell).toBeLessThan(40_000);
    }));
});

describe('a changing network', () => {
  test('a connection outlives minutes with no link, and fails cleanly past the limit', () =>
    withBench({}, async (bench) => {
      const chat = bench.connect(PORTS.echo).send(10);
      await bench.run(1000);
      bench.setCarrier(bench.wifi, false);
      bench.setCarrier(bench.cell, false);
      chat.send(10);
      await bench.run(200_000);
      expect(bench.status().state).toBe('offline');
      await expect(bench.dial()).rejects.toMatchObject({ kind: 'networkUnreachable' });
      bench.setCarrier(bench.cell, true);
      expect(await bench.until(() => chat.received === 20)).toBeLessThan(500);

      bench.setCarrier(bench.cell, false);
      chat.send(10);
      expect(await bench.until(() => chat.closed, 400_000)).toBeGreaterThan(290_000);
      expect(chat.failure).toEqual({ kind: 'reset' });
      expect(bench.status().connectionCount).toBe(0);
    }));

  test('a download goes on from a new address', () =>
    withBench({ settings: { links: { cell: { use: 'off' } } } }, async (bench) => {
      const download = await bench.stream();
      bench.wifi.link.nat!.forget();
      bench.changeDevice(bench.wifi, { addresses: [{ address: '10.0.9.9', prefixLength: 24 }], networkId: 'cafe' });
      expect(await bench.longestStall(download, 2000)).toBeLessThan(500);
      expect(bench.status().connections[0]!.subflows.map(({ local }) => local.split(':')[0])).toEqual(['10.0.9.9']);
    }));

  test('sleep is noticed, and a connection that the NATs forgot meanwhile goes on', () =>
    withBench({}, async (bench) => {
      const chat = bench.connect(PORTS.echo).send(10);
      await bench.run(1000);
      bench.wifi.link.nat!.forget();
      bench.cell.link.nat!.forget();
      bench.sleptMs += 100_000;
      await bench.run(1500);
      expect(bench.status().counters.wakes).toBe(1);
      chat.send(10);
      expect(await bench.until(() => chat.received === 20)).toBeLessThan(1000);
    }));

  test('nothing goes around a full-tunnel VPN', () =>
    withBench({}, async (bench) => {
      const download = await bench.stream();
      bench.setVpn('wg0');
      await bench.run(500);
      expect(download.failure).toEqual({ kind: 'reset' });
      expect(bench.status()).toMatchObject({ state: 'paused', paused: { by: 'vpn' }, capture: false });
      const before = bench.wifi.tunLink.bytesOut + bench.cell.sent;
      expect(await bench.dial()).toMatchObject({ route: 'direct', protocol: 'socket', link: undefined });
      await bench.run(60_000);
      expect(bench.wifi.tunLink.bytesOut + bench.cell.sent).toBe(before);

      bench.setVpn(undefined);
      await bench.run(100);
      expect(bench.status()).toMatchObject({ state: 'bonded', capture: true });
      expect((await bench.dial()).route).toBe('converter');
    }));
});
