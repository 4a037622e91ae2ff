// The agent's decisions while encryption is required. The bench's tunnels stand for encrypted ones.
import dnsPacket from 'dns-packet';
import { describe, expect, test } from 'vitest';
import type { SettingsInput } from '../../../src/config/settings.ts';
import { NAME_SERVICE } from '../../../src/convert/services.ts';
import { DeviceNames, MAX_LOOKUPS_PER_DEVICE } from '../../../src/converter/name-service.ts';
import { makeAnswer, readQuery } from '../../../src/host/dns/message.ts';
import { parseHosts } from '../../../src/host/dns/resolver-files.ts';
import { sameEndpoint } from '../../../src/packet/address.ts';
import { type Bench, type BenchOptions, CONVERTER, PORTS, SERVER, withBench } from './bench.ts';
import { STUB, WIFI_DNS } from './dns.ts';

const NAME_ERROR = 3;
const PRINTER = '10.0.1.9';

/** The converter's resolver knows the bench's names, and says nothing of those that begin with "slow". */
class Inside {
  readonly heard: string[] = [];
  readonly service: DeviceNames;
  /** Whose encrypted tunnel the look-ups come by. */
  tunnelOwner: string | undefined = 'laptop';

  constructor(bench: Bench) {
    const system = { ...bench.dns.system };
    this.service = new DeviceNames(
      bench.laptop.stack,
      {
        configuration: () => system,
        hosts: () => parseHosts(`${SERVER} intranet.example\n127.0.1.1 converter.example`),
        exchange: async (bytes) => {
          const query = readQuery(bytes)!;
          const { id, name, type } = query;
          this.heard.push(name);
          if (name.startsWith('slow')) return new Promise(() => {});
          const addresses = bench.names.get(name);
          if (addresses) return makeAnswer(query, addresses);
          return dnsPacket.encode({ type: 'response', id, flags: NAME_ERROR, questions: [{ name, type }] });
        },
      },
      () => this.tunnelOwner,
    );
  }
}

function withPrivacy(settings: SettingsInput, scenario: (bench: Bench, inside: Inside) => Promise<void>) {
  let inside: Inside;
  const options: BenchOptions = {
    settings: { encryption: 'required', converters: [], ...settings },
    intercept: (destination) =>
      sameEndpoint(destination, NAME_SERVICE)
        ? (request, handlers) =>
            inside.service.dialer({ ...request, client: { ...request.client, device: 'laptop' } }, handlers)
        : undefined,
    prepare(bench) {
      inside = new Inside(bench);
      const keys = { id: '0123456789abcdef', secret: Buffer.alloc(32), converterKey: Buffer.alloc(32) };
      bench.engine.links.transports.tunnelKeys = { keys, onRefused() {} };
      const credentials = { device: undefined, makeCookie: () => undefined, cookieRefused() {}, mayHaveRestarted() {} };
      bench.engine.converters.setEnrolled({ hosts: [CONVERTER], credentials });
      bench.names.set('www.example.org', [SERVER]);
    },
  };
  return withBench(options, (bench) => scenario(bench, inside));
}

/** The names that a link's servers have heard. */
const shown = (bench: Bench) =>
  [...new Set(bench.lookups.map((one) => one.split(' ')[0]))].filter((name) => name !== 'ipv4only.arpa');
const lookUp = (bench: Bench, name: string) => bench.settle(bench.engine.resolver.resolve(name).all);
const captured = (bench: Bench, name: string) => bench.settle(bench.dns.askAsApplication(name));
const loseConverter = (bench: Bench, lost = true) => [bench.wifi, bench.cell].forEach((one) => one.blockUdp(lost));

describe('connections', () => {
  test('go only inside tunnels, even to a server that speaks MPTCP', () =>
    withPrivacy({ bypass: true }, async (bench) => {
      for (const port of [PORTS.plain, PORTS.multipath, PORTS.multipath]) await bench.download(200_000, port);
      expect(new Set(bench.peers)).toEqual(new Set([CONVERTER.address]));
      expect(bench.wifi.sent + bench.cell.sent).toBe(0);
    }));

  test('are refused while the converter is away, and served again when it returns', () =>
    withPrivacy({}, async (bench) => {
      loseConverter(bench);
      for (const host of [SERVER, 'www.example.org']) await expect(bench.dial(host)).rejects.toThrow(/settings forbid/);
      expect((await captured(bench, 'www.example.org')).failed).toBe(true);
      expect([bench.peers, shown(bench), bench.status().encryption!.state]).toEqual([[], [], 'blocking']);
      loseConverter(bench, false);
      await bench.run(12_000);
      expect((await bench.dial('www.example.org')).route).toBe('converter');
    }));

  test('follow a "direct" rule, as does its name, and the status says so', () =>
    withPrivacy({ rules: [{ domain: 'example.org', route: 'direct' }] }, async (bench) => {
      expect((await bench.dial('www.example.org')).route).toBe('direct');
      expect(shown(bench)).toEqual(['www.example.org']);
      expect(bench.status().encryption!.text).toContain('except the LAN and your "direct" rules.');
    }));

  test('stay in the tunnel when a network pushes a route to their server', () =>
    withPrivacy({}, async (bench) => {
      bench.setRoute('203.0.113.0/24', 'wifi');
      expect((await bench.dial()).route).toBe('converter');
    }));

  test('that went direct end when encryption becomes required, and bonded ones go on', () =>
    withPrivacy({ encryption: 'auto', rules: [{ port: PORTS.multipath, route: 'direct' }] }, async (bench) => {
      const [bonded, direct] = [await bench.stream(), await bench.stream(PORTS.multipath)];
      await bench.change({ encryption: 'required', rules: [] });
      await bench.run(1000);
      const [sent, received] = [bench.wifi.sent + bench.cell.sent, bonded.received];
      await bench.run(1000);
      expect([direct.closed, bench.wifi.sent + bench.cell.sent]).toEqual([true, sent]);
      expect(bonded.received).toBeGreaterThan(received + 300_000);
    }));
});

describe('names', () => {
  test.for([
    [WIFI_DNS, 'none'],
    [STUB, 'any'],
  ] as const)("are the converter's to look up, whatever the system would ask (%s)", ([address, otherSources]) =>
    withPrivacy({}, async (bench) => {
      bench.dns.system = { ...bench.dns.system, servers: [{ address }], otherSources, search: ['lan'] };
      expect(await lookUp(bench, 'www.example.org')).toEqual([SERVER]);
      expect((await captured(bench, 'intranet.example')).addresses).toEqual([SERVER]);
      for (const name of ['missing.example.org', 'converter.example']) {
        await expect(lookUp(bench, name)).rejects.toMatchObject({ kind: 'nameNotFound' });
      }
      expect(shown(bench)).toEqual([]);
    }),
  );

  test('of the hosts file and the LAN need no converter', () =>
    withPrivacy({}, async (bench) => {
      bench.dns.hostsFile = `${SERVER} pinned.example`;
      bench.dns.zones.wifi = () => ({ addresses: [PRINTER] });
      loseConverter(bench);
      expect(await lookUp(bench, 'pinned.example')).toEqual([SERVER]);
      expect(await lookUp(bench, 'printer')).toEqual([PRINTER]);
      expect((await captured(bench, 'printer.home.arpa')).addresses).toEqual([PRINTER]);
    }));

  test("under a network's search domain are shown to it only if the converter denies them", () =>
    withPrivacy({}, async (bench) => {
      bench.dns.system = { ...bench.dns.system, search: ['example.org'] };
      bench.dns.zones.wifi = () => ({ addresses: [PRINTER] });
      expect(await lookUp(bench, 'www.example.org')).toEqual([SERVER]);
      expect((await captured(bench, 'www.example.org')).addresses).toEqual([SERVER]);
      expect(await lookUp(bench, 'printer')).toEqual([PRINTER]);
      expect((await captured(bench, 'nas.example.org')).addresses).toEqual([PRINTER]);
      loseConverter(bench);
      expect((await captured(bench, 'mail.example.org')).failed).toBe(true);
      expect(shown(bench)).toEqual(['printer.example.org', 'nas.example.org']);
    }));

  test("of a VPN's domain go to the system's resolver", () =>
    withPrivacy({}, async (bench, inside) => {
      bench.tunnels.push({ ...bench.wifi.device, name: 'wg0', vpn: true, virtual: true, dnsDomains: ['corp.example'] });
      bench.setRoute('10.99.0.0/16', 'wg0');
      bench.dns.system = { ...bench.dns.system, servers: [{ address: STUB }] };
      bench.dns.zones.stub = () => ({ addresses: ['10.99.0.5'] });
      expect(await lookUp(bench, 'git.eu.corp.example')).toEqual(['10.99.0.5']);
      expect(await lookUp(bench, 'www.example.org')).toEqual([SERVER]);
      expect(inside.heard).not.toContain('git.eu.corp.example');
      expect(bench.status().encryption!.text).toContain('what your VPN carries');
    }));

  test("of a portal's login are its network's, and those beside it too once the converter is out of reach", () =>
    withPrivacy({}, async (bench) => {
      const { links } = bench.engine;
      const showPortal = () =>
        links.setPortal(links.named('wifi')!, { url: 'http://login.example.org/', addresses: [] });
      bench.dns.zones.wifi = () => ({ addresses: [SERVER] });
      bench.wifi.blockUdp();
      await bench.dial('www.example.org');
      showPortal();
      expect((await captured(bench, 'www.example.org')).addresses).toEqual([SERVER]);
      expect(await bench.dial('login.example.org')).toMatchObject({ route: 'direct', link: 'wifi' });
      expect(shown(bench)).toEqual(['login.example.org']);
      expect(bench.status().encryption!.text).toContain('the login at login.example.org on wifi');

      loseConverter(bench);
      showPortal();
      expect((await captured(bench, 'pay.example.org')).addresses).toEqual([SERVER]);
      expect((await captured(bench, 'www.example.net')).failed).toBe(true);
      expect(shown(bench)).toEqual(['login.example.org', 'pay.example.org']);
    }));

  test('are still found when the link that carried the look-ups dies', () =>
    withPrivacy({ mode: 'failover' }, async (bench) => {
      await captured(bench, 'www.example.org');
      await bench.run(5000);
      bench.wifi.cut();
      const began = bench.network.now();
      expect((await captured(bench, 'www.example.org')).addresses).toEqual([SERVER]);
      expect(bench.network.now() - began).toBeLessThan(600);
    }));

  test('that are slow delay no other, and never pass what the converter takes from a device', () =>
    withPrivacy({}, async (bench, inside) => {
      const askSlow = (from: number, count: number) => {
        for (let i = from; i < from + count; i++) void bench.dns.askAsApplication(`slow${i}.example`);
      };
      askSlow(0, 80);
      const began = bench.network.now();
      await lookUp(bench, 'www.example.org');
      expect(bench.network.now() - began).toBeLessThan(200);
      askSlow(80, MAX_LOOKUPS_PER_DEVICE);
      await bench.run(5000);
      expect(inside.service.counters.lookupsFailed).toBe(0);
    }));

  test.for([undefined, 'another'])("are not looked up for a device's cookie outside its own tunnel (%s)", (owner) =>
    withPrivacy({}, async (bench, inside) => {
      inside.tunnelOwner = owner;
      expect((await captured(bench, 'www.example.org')).failed).toBe(true);
      await bench.run(1000);
      expect(bench.relay.sessions.size).toBe(0);
      expect(inside.heard).toEqual([]);
    }),
  );
});
