import { describe, expect, test } from 'vitest';
import { accessPolicy, OPEN_ACCESS } from '../../../src/converter/access.ts';
import { ANY_DESTINATION } from '../../../src/converter/destinations.ts';
import { type Bench, CONVERTER, PORTS, SERVER, SERVER6, withBench } from './bench.ts';
import { both, dropPort, redirect } from './middleboxes.ts';

const SECOND = '198.51.100.3';

function silenceConverter(bench: Bench, silent = true) {
  bench.converterLink.reshape({ cut: silent });
  bench.wifi.blockUdp(silent);
  bench.cell.blockUdp(silent);
}

describe('rules and names', () => {
  test('the first rule that matches decides, and the LAN is always direct', () =>
    withBench({}, async (bench) => {
      bench.server.addLink('lan', { addresses: ['10.0.1.9'] });
      for (const name of ['www.bank.example', 'ads.example', 'other.example']) bench.names.set(name, [SERVER]);
      await bench.change({
        rules: [
          { domain: 'bank.example', route: 'direct' },
          { domain: 'ads.example', route: 'block' },
          { network: '203.0.113.0/24', port: '400-500', route: 'converter' },
          { route: 'block' },
        ],
      });
      expect(await bench.dial('www.bank.example')).toMatchObject({ route: 'direct', reason: 'Rule 1 says so.' });
      await expect(bench.dial('ads.example')).rejects.toMatchObject({ kind: 'blocked' });
      expect(bench.lookups).not.toContain('ads.example wifi');
      expect(await bench.dial('other.example')).toMatchObject({ route: 'converter', reason: 'Rule 3 says so.' });
      await expect(bench.dial(SERVER, PORTS.echo)).rejects.toMatchObject({ kind: 'blocked' });
      expect(await bench.dial('10.0.1.9')).toMatchObject({ route: 'direct', reason: 'It is on the LAN.' });
    }));

  test('Happy Eyeballs prefers IPv6, and pays for a dead one only once', () =>
    withBench({}, async (bench) => {
      bench.names.set('good.example', [SERVER, SERVER6]).set('bad.example', [SERVER, '2001:db8:dead::1']);
      await bench.dial('good.example');
      await bench.run(100);
      expect(bench.peers).toEqual(['2001:db8:c::2']);
      expect((await bench.dial('bad.example')).ms).toBeLessThan(320);
      expect((await bench.dial('bad.example')).ms).toBeLessThan(50);
      await expect(bench.dial('none.example')).rejects.toMatchObject({ kind: 'nameNotFound' });
    }));

  test("a captured application's handshake completes only when the server's has", () =>
    withBench({}, async (bench) => {
      bench.serverLink.reshape({ delayMs: 150 });
      const [open, refused] = [bench.connect(PORTS.echo, SERVER6), bench.connect(PORTS.closed)];
      expect(await bench.until(() => open.stream.state === 'open')).toBeGreaterThan(300);
      await bench.until(() => refused.closed);
      expect(refused.failure).toEqual({ kind: 'refused' });
    }));

  test('an IPv6-only link joins through NAT64, and made-up addresses are dialled as IPv4', () =>
    withBench(
      {
        prepare(bench) {
          bench.names.set('ipv4only.arpa', ['64:ff9b::c000:aa']).set('old.example', ['64:ff9b::cb00:7102']);
          bench.cell.meddle = redirect('64:ff9b::c633:6402', '2001:db8:c::2');
          bench.changeDevice(bench.cell, { addresses: bench.cell.device.addresses.slice(1), defaultRoutes: [6] });
        },
      },
      async (bench) => {
        await bench.stream();
        expect((await bench.carriedDuring(1500)).cell).toBeGreaterThan(200_000);
        expect(bench.status().connections[0]!.subflows[1]!.remote).toBe('[64:ff9b::c633:6402]:5124');
        bench.setCarrier(bench.wifi, false);
        expect(await bench.dial('old.example')).toMatchObject({ route: 'converter', link: 'cell' });
      },
    ));
});

describe('converters', () => {
  test('the second takes over from the first, which gets its place back', () =>
    withBench({ settings: { converters: [CONVERTER, { address: SECOND }] } }, async (bench) => {
      const second = bench.addConverter(SECOND);
      silenceConverter(bench);
      expect((await bench.dial()).ms).toBeLessThan(2000);
      expect((await bench.dial()).ms).toBeLessThan(50);
      expect(second.relay.counters.connections).toBe(2);
      expect(bench.status()).toMatchObject({ state: 'bonded', converters: [{ state: 'down' }, { active: true }] });

      bench.connect(PORTS.echo);
      await bench.run(5000);
      silenceConverter(bench, false);
      await bench.run(15_000);
      expect((await bench.dial()).reason).toContain(CONVERTER.address);
      expect(bench.status().counters.linkStalls).toBeUndefined();
    }));

  test('they are found by SRV records and names, in order of priority', () =>
    withBench({ settings: { converters: [] } }, async (bench) => {
      bench.addConverter(SECOND);
      bench.names.set('a.example', [CONVERTER.address]).set('b.example', [SECOND]);
      bench.services.set('_convert._tcp.example.org', [
        { name: 'a.example', port: 5124, priority: 20, weight: 0 },
        { name: 'b.example', port: 5124, priority: 10, weight: 0 },
      ]);
      await bench.change({ converters: [{ srv: 'example.org' }] });
      expect((await bench.dial()).reason).toContain('b.example:5124');
      expect(bench.status().converters.map(({ name }) => name)).toEqual(['b.example:5124', 'a.example:5124']);
    }));

  test('with none, MPTCP goes to servers that have it and TCP to the rest, unless the settings block', () =>
    withBench({}, async (bench) => {
      silenceConverter(bench);
      expect(await bench.dial()).toMatchObject({
        route: 'direct',
        link: 'wifi',
        reason: expect.stringContaining('not answer'),
      });
      expect(await bench.dial(SERVER, PORTS.multipath)).toMatchObject({ route: 'bypass' });
      expect(bench.status().state).toBe('direct');
      await bench.change({ withoutConverter: 'block' });
      await expect(bench.dial()).rejects.toMatchObject({ kind: 'blocked' });
    }));

  test('one that asks for a pause gets no request until it is over', () =>
    withBench({}, async (bench) => {
      bench.relay.drain(() => {});
      expect((await bench.dial()).route).toBe('direct');
      const { requests } = bench.relay.counters;
      expect((await bench.dial()).reason).toContain('asked for a pause');
      bench.connect(PORTS.echo);
      await bench.run(bench.engine.converters.all[0]!.client.backOffMs - 100);
      expect(bench.relay.counters.requests).toBe(requests);
      await bench.run(200);
      await bench.dial();
      expect(bench.relay.counters.requests).toBeGreaterThan(requests);
    }));

  test('a refused destination goes direct, and a refused laptop is told so', () =>
    withBench({}, async (bench) => {
      bench.relay.configure({ access: OPEN_ACCESS, destinations: ({ port }) => port !== PORTS.echo });
      expect((await bench.dial(SERVER, PORTS.echo)).route).toBe('direct');
      expect((await bench.dial()).route).toBe('converter');
      await bench.run(2000);
      bench.relay.configure({ access: accessPolicy({ allow: [] }), destinations: ANY_DESTINATION });
      for (let i = 0; i < 2; i++) {
        expect((await bench.dial()).route).toBe('direct');
        await bench.run(200);
      }
      expect(bench.status().converters[0]!.reason).toContain('does not serve this laptop');
    }));

  test('one that cannot give a required extension is not used, and the status names it', () =>
    withBench({ settings: { extensions: { controlStream: 'required' }, withoutConverter: 'block' } }, async (bench) => {
      await expect(bench.dial()).rejects.toThrow('"controlStream"');
      expect(bench.status().notices).toMatchObject([{ id: 'extensions' }]);
    }));

  test('WiFi that blocks only the converter is used directly, rather than spending cellular data', () =>
    withBench({ settings: { mode: 'failover' } }, async (bench) => {
      bench.wifi.meddle = dropPort(CONVERTER.port);
      bench.wifi.blockUdp();
      await bench.dial();
      await bench.run(2000);
      await bench.dial();
      await bench.run(500);
      expect(await bench.dial()).toMatchObject({ route: 'direct', link: 'wifi' });
      expect(bench.link(bench.cell).state).toBe('standby');
    }));
});

test('with no converter, a portal that answers with a page is found by the probe that the user names', () =>
  withBench({ settings: { converters: [] } }, async (bench) => {
    let wifiGets = '200 OK';
    bench.server.stack.listen({
      port: 80,
      multipath: false,
      onConnection(stream) {
        const status = stream.remote.address === '198.18.1.1' ? wifiGets : '204 No Content';
        stream.write(Buffer.from(`HTTP/1.1 ${status}\r\n\r\n`));
      },
    });
    await bench.change({ portalProbe: `http://${SERVER}/check` });
    await bench.run(500);
    expect(bench.status().links.map(({ state }) => state)).toEqual(['portal', 'up']);
    wifiGets = '204 No Content';
    bench.connect(PORTS.echo);
    await bench.run(7000);
    expect(bench.link(bench.wifi).state).toBe('up');
  }));

test('a captive portal is recognised, its page is reached over its link, and logging in is noticed', () =>
  withBench({}, async (bench) => {
    const portal = bench.network.addHost('portal');
    portal.addLink('eth', { addresses: ['192.0.2.80'] });
    portal.stack.listen({ port: 443, onConnection: () => {} });
    const interceptor = bench.network.addHost('interceptor');
    interceptor.addLink('eth', { addresses: ['192.0.2.81'] });
    interceptor.stack.listen({
      port: 80,
      onConnection: (stream) =>
        stream.write(Buffer.from('HTTP/1.1 302 Found\r\nLocation: https://login.example/\r\n\r\n')),
    });
    bench.names.set('login.example', ['192.0.2.80']);
    bench.wifi.meddle = both(dropPort(CONVERTER.port), redirect(CONVERTER.address, '192.0.2.81'));
    bench.wifi.blockUdp();
    bench.connect(PORTS.echo);
    await bench.run(3000);
    expect(bench.link(bench.wifi)).toMatchObject({ state: 'portal', portalUrl: 'https://login.example/' });
    expect(await bench.dial('login.example')).toMatchObject({ route: 'direct', link: 'wifi' });
    expect(await bench.dial()).toMatchObject({ route: 'converter', link: 'cell' });

    bench.wifi.meddle = undefined;
    await bench.run(5000);
    expect(bench.link(bench.wifi).state).toBe('up');
  }));
