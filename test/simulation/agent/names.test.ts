import { describe, expect, test } from 'vitest';
import { type Bench, PORTS, SERVER, SERVER6, withBench } from './bench.ts';
import { STUB, WIFI_DNS } from './dns.ts';

const askedOn = (bench: Bench, link: string) =>
  [...new Set(bench.lookups)].filter((one) => one.endsWith(` ${link}`) && !one.startsWith('ipv4only.arpa'));
const dialAndForget = (bench: Bench, host: string) =>
  void bench.engine.dial({ host, port: PORTS.plain }, new AbortController().signal).catch(() => {});

const FAULTS: [string, (bench: Bench) => unknown][] = [
  ['silent', (bench) => bench.wifi.cut()],
  ['without carrier', (bench) => bench.setCarrier(bench.wifi, false)],
  ['switched off', (bench) => bench.change({ links: { wifi: { use: 'off' } } })],
];

describe('while WiFi works', () => {
  test.each(['none', 'any'] as const)('hundreds of slow names delay no other (other sources: %s)', (otherSources) =>
    withBench({}, async (bench) => {
      bench.dns.system = { ...bench.dns.system, otherSources };
      bench.dns.zones.wifi = bench.dns.zones.stub = (name) => (name.startsWith('slow') ? 'silent' : undefined);
      bench.names.set('good.example', [SERVER]);
      for (let i = 0; i < 300; i++) dialAndForget(bench, `slow${i}.example`);
      await bench.run(100);
      expect((await bench.dial('good.example')).ms).toBeLessThan(otherSources === 'none' ? 100 : 350);
      await bench.run(5000);
      expect(askedOn(bench, 'cell')).toEqual([]);
      expect(bench.link(bench.wifi).state).toBe('up');
    }),
  );

  test("a slow company server's answer stands, and the carrier never hears the name", () =>
    withBench({}, async (bench) => {
      bench.names.set('git.example', ['192.0.2.99']);
      bench.dns.zones.wifi = () => ({ addresses: [SERVER], delayMs: 3000 });
      expect((await bench.dial('git.example')).route).toBe('converter');
      expect(askedOn(bench, 'cell')).toEqual([]);
    }));

  test('a name that its server denies is not asked elsewhere', () =>
    withBench({}, async (bench) => {
      bench.names.set('ads.example', [SERVER]);
      bench.dns.zones.wifi = () => ({ addresses: [] });
      await expect(bench.dial('ads.example')).rejects.toMatchObject({ kind: 'nameNotFound' });
      expect(askedOn(bench, 'cell')).toEqual([]);
    }));

  test('a short name is tried under each search domain, in order', () =>
    withBench({}, async (bench) => {
      bench.dns.system = { ...bench.dns.system, search: ['a.example', 'b.example'] };
      bench.names.set('wiki.b.example', [SERVER]);
      await bench.dial('wiki');
      expect(askedOn(bench, 'wifi')).toEqual(['wiki.a.example wifi', 'wiki.b.example wifi']);
    }));

  test('a block rule holds when the blocked address comes late', () =>
    withBench({ settings: { rules: [{ network: '2001:db8:5::/48', route: 'block' }] } }, async (bench) => {
      bench.dns.zones.wifi = (_, type) => ({ addresses: [SERVER, SERVER6], delayMs: type === 'AAAA' ? 400 : 0 });
      await expect(bench.dial('late.example')).rejects.toMatchObject({ kind: 'blocked' });
      expect(bench.peers).toEqual([]);
    }));
});

describe.each(FAULTS)('when WiFi is %s', (_, fault) => {
  test('a public name is asked over cellular, for the proxy and for capture', () =>
    withBench({}, async (bench) => {
      bench.names.set('a.example', [SERVER]).set('b.example', [SERVER]);
      await fault(bench);
      expect((await bench.dial('a.example')).ms).toBeLessThan(1500);
      await bench.run(3000);
      expect((await bench.settle(bench.dns.askAsApplication('b.example'))).addresses).toEqual([SERVER]);
    }));

  test("the hosts file stands, and the carrier's server hears no local name", () =>
    withBench({}, async (bench) => {
      bench.dns.hostsFile = `${SERVER} pinned.example`;
      bench.dns.system = { ...bench.dns.system, search: ['corp.example'] };
      await fault(bench);
      await bench.dial('pinned.example');
      for (const name of ['printer', 'printer.local', 'nas.home.arpa', 'git.corp.example']) {
        dialAndForget(bench, name);
        void bench.dns.askAsApplication(name);
      }
      await bench.run(15_000);
      const toCarrier = bench.lookups.filter((_, i) => bench.dns.asked[i] !== WIFI_DNS);
      expect(toCarrier.filter((one) => !one.startsWith('ipv4only.arpa'))).toEqual([]);
    }));

  test("a local resolver's own names stand", () =>
    withBench({}, async (bench) => {
      bench.dns.system = { ...bench.dns.system, servers: [{ address: STUB }] };
      bench.dns.zones.stub = (name) => (name === 'app.test' ? { addresses: [SERVER] } : undefined);
      await fault(bench);
      await bench.run(100);
      expect((await bench.dial('app.test')).route).toBe('converter');
      expect(askedOn(bench, 'cell')).toEqual([]);
    }));
});

describe('under capture', () => {
  test('an unanswered look-up alone shows that WiFi is dead', () =>
    withBench({ settings: { mode: 'failover' } }, async (bench) => {
      bench.names.set('a.example', [SERVER]);
      await bench.run(60_000);
      bench.wifi.cut();
      const began = bench.network.now();
      expect((await bench.settle(bench.dns.askAsApplication('a.example'))).addresses).toEqual([SERVER]);
      expect(bench.network.now() - began).toBeLessThan(1500);
      await bench.until(() => bench.link(bench.wifi).state !== 'up', 5000);
    }));

  test.each([WIFI_DNS, STUB])('domain rules follow the look-ups sent to %s', (server) => {
    const rules = [
      { domain: 'ads.example', route: 'block' },
      { domain: 'bank.example', route: 'direct' },
    ] as const;
    return withBench({ settings: { rules: [...rules] } }, async (bench) => {
      bench.names.set('x.ads.example', [SERVER]).set('bank.example', [SERVER]);
      await bench.settle(bench.dns.askAsApplication('x.ads.example', server));
      const blocked = bench.connect(PORTS.echo);
      await bench.until(() => blocked.closed);
      await bench.settle(bench.dns.askAsApplication('bank.example', server));
      bench.connect(PORTS.echo);
      await bench.run(200);
      expect(bench.status().connections).toMatchObject([{ route: 'direct', reason: 'Rule 2 says so.' }]);
    });
  });
});
