import { describe, expect, test } from 'vitest';
import { CONVERTER, PORTS, SERVER, SERVER6, withBench } from './bench.ts';
import { dropOptions } from './middleboxes.ts';

describe("the system's routes", () => {
  test('a public range that goes into a VPN goes there, even with WiFi off', () =>
    withBench({}, async (bench) => {
      bench.setRoute('203.0.113.0/24', 'corp0');
      await bench.change({ links: { wifi: { use: 'off' } } });
      expect((await bench.dial()).reason).toContain('the VPN on corp0');
      expect((await bench.dial(SERVER6)).route).toBe('converter');
      bench.setRoute('203.0.113.0/24', undefined);
      expect((await bench.dial()).route).toBe('converter');
    }));

  test('a new route into a VPN resets the connections that would go around it, and no others', () =>
    withBench({}, async (bench) => {
      const [inside, outside] = [bench.connect(PORTS.echo), bench.connect(PORTS.echo, SERVER6)];
      await bench.run(500);
      bench.setRoute('203.0.113.0/24', 'corp0');
      await bench.run(500);
      expect([inside.closed, outside.closed]).toEqual([true, false]);
    }));

  test('an unreachable route fails a dial at once', () =>
    withBench({}, async (bench) => {
      bench.setRoute(`${SERVER}/32`, 'unreachable');
      const began = bench.network.now();
      await expect(bench.dial()).rejects.toMatchObject({ kind: 'networkUnreachable' });
      expect(bench.network.now() - began).toBe(0);
    }));
});

describe('a server that only the laptop reaches', () => {
  test('is dialled directly after one wait, and at once from then on', () =>
    withBench({}, async (bench) => {
      const converter = Buffer.from(CONVERTER.address.split('.').map(Number));
      bench.serverLink.middlebox = (packet) => (packet.includes(converter) ? [] : [packet]);
      expect(await bench.dial()).toMatchObject({ route: 'direct', reason: 'The converter cannot reach it.' });
      expect((await bench.dial()).ms).toBeLessThan(50);
      expect(bench.status().converters[0]!.state).toBe('up');
    }));
});

test('with no converter, a server that drops MPTCP costs no more than a link race', () =>
  withBench({ settings: { converters: [] } }, async (bench) => {
    bench.serverLink.middlebox = dropOptions;
    expect((await bench.dial()).ms).toBeLessThan(600);
    expect((await bench.dial()).ms).toBeLessThan(50);
    expect(bench.status().links.map(({ state }) => state)).toEqual(['up', 'up']);
  }));
