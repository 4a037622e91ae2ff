import { describe, expect, test } from 'vitest';
import { speedTest } from '../../../src/agent/diagnostics/speed-test.ts';
import { type Middlebox, simulate, type Traffic } from '../network/index.ts';
import { Bench, CONVERTER, PORTS, withBench } from './bench.ts';
import { both, changePayload, dropJoins, dropOptions, dropPort, dropSynData } from './middleboxes.ts';
import { removeSynData, stripAfter, stripAfterHandshake, stripOptions } from './middleboxes.ts';

function meddleWithBoth(bench: Bench, middlebox: Middlebox | undefined, udpBlocked = false) {
  for (const access of [bench.wifi, bench.cell]) {
    access.meddle = middlebox;
    access.blockUdp(udpBlocked);
  }
}

describe.each([
  ['options stripped', stripOptions, false, 'udp', 'networkOptionsStripped'],
  ['options dropped', dropOptions, false, 'udp', 'networkOptionsDropped'],
  ['SYN data dropped', dropSynData, false, 'tun', 'networkSynDataDropped'],
  ['SYN data removed', removeSynData, false, 'udp', 'networkSynDataRemoved'],
  ['TCP blocked', dropPort(CONVERTER.port), false, 'udp', 'networkTcpBlocked'],
  ['options stripped and UDP blocked', stripOptions, true, 'tcp', 'networkUdpBlocked'],
  [
    'options and SYN data dropped and UDP blocked',
    both(dropOptions, dropSynData),
    true,
    'tcp',
    'networkOptionsDropped',
  ],
] as const)('%s', (_name, middlebox, udpBlocked, transport, counter) => {
  test('from the start: no connection pays, and the cause is shown', () =>
    withBench({ prepare: (bench) => meddleWithBoth(bench, middlebox, udpBlocked) }, async (bench) => {
      const first = await bench.dial();
      expect(first).toMatchObject({ route: 'converter', protocol: transport === 'tcp' ? 'tcp' : 'mptcp-v1' });
      expect(first.ms).toBeLessThan(50);
      await bench.download(200_000);
      expect(bench.link(bench.wifi)).toMatchObject({ state: 'up', transport });
      expect(bench.link(bench.wifi).transportReason).toMatch(/^The network on wifi .+\. Plait .+\.$/);
      expect(bench.status().counters[counter]).toBe(2);
    }));

  test('begun later: only the first connection pays, and native MPTCP returns soon after it ends', () =>
    withBench({}, async (bench) => {
      meddleWithBoth(bench, middlebox, udpBlocked);
      expect((await bench.dial()).ms).toBeLessThan(600);
      await bench.run(500);
      expect((await bench.dial()).ms).toBeLessThan(50);
      expect(bench.link(bench.wifi).transport).toBe(transport);

      meddleWithBoth(bench, undefined);
      await bench.run(31_000);
      await bench.dial();
      await bench.run(500);
      expect(bench.link(bench.wifi)).toMatchObject({ transport: 'tun', transportReason: undefined });
    }));
});

test("where a SYN's data is removed and UDP is blocked, the converter is not used (RFC 8803 section 8)", () =>
  withBench({}, async (bench) => {
    meddleWithBoth(bench, removeSynData, true);
    expect((await bench.dial()).route).toBe('direct');
    expect(await bench.dial()).toMatchObject({ route: 'direct', reason: expect.stringContaining('interferes') });
    expect(bench.relay.counters.connections).toBe(0);
    expect(bench.link(bench.wifi).transportReason).toContain('does not use the converter there');
  }));

test.each([
  ['options are stripped after the handshake', stripAfterHandshake, 'inside UDP'],
  ['the payload is changed', changePayload, 'changes the bytes'],
  ['joins are dropped', dropJoins, 'second subflow'],
])('a download is bonded over UDP on the link where %s', (_name, middlebox, cause) =>
  withBench({}, async (bench) => {
    bench.cell.meddle = middlebox;
    await bench.stream();
    const subflows = () => bench.status().connections[0]!.subflows;
    for (let i = 0; i < 60 && !subflows().some(({ transport, bytesIn }) => transport === 'udp' && bytesIn > 0); i++) {
      await bench.run(500);
    }
    expect(subflows().map(({ link, transport }) => `${link} ${transport}`)).toEqual(['wifi tun', 'cell udp']);
    expect(bench.link(bench.cell).transportReason).toContain(cause);
  }),
);

describe('where both networks start to strip options once a connection is open', () => {
  /** Two downloads, an echo of one segment and a long echo, opened a few milliseconds apart. */
  async function expectAllToSurvive(bench: Bench) {
    const transfers: [Traffic, number][] = [];
    for (const size of [undefined, 500, undefined, 40_000]) {
      transfers.push([size ? bench.connect(PORTS.echo).send(size) : bench.connect(PORTS.plain), size ?? 40_000]);
      await bench.run(7);
    }
    await bench.until(() => transfers.every(([traffic, size]) => traffic.closed || traffic.received >= size), 4000);
    expect(transfers.map(([traffic]) => traffic.failure)).toEqual([undefined, undefined, undefined, undefined]);
  }

  test.each([4, 5, 6, 10, 16])('after %i packets of each flow, every connection survives', (passed) =>
    withBench({}, async (bench) => {
      for (const access of [bench.wifi, bench.cell]) access.meddle = stripAfter(passed);
      await expectAllToSurvive(bench);
    }),
  );

  test('a connection that is dialled before any probe has been answered survives too', () =>
    simulate(1, async (network) => {
      const bench = new Bench(network, {});
      for (const access of [bench.wifi, bench.cell]) access.meddle = stripAfter(5);
      await bench.settle(bench.engine.start());
      await bench.settle(bench.engine.applySettings());
      await expectAllToSurvive(bench);
    }));

  test.each(['up', 'down', 'up and down'])('from one moment on, %s, every connection survives', (directions) =>
    withBench({}, async (bench) => {
      const from = bench.network.now() + 36;
      meddleWithBoth(bench, (packet, direction) =>
        bench.network.now() > from && directions.includes(direction) ? stripOptions(packet, direction) : [packet],
      );
      await expectAllToSurvive(bench);
    }),
  );
});

test('what works is remembered for each network', () =>
  withBench({ prepare: (bench) => (bench.wifi.meddle = dropOptions) }, async (bench) => {
    const moveTo = async (networkId: string, middlebox?: Middlebox) => {
      bench.wifi.meddle = middlebox;
      bench.changeDevice(bench.wifi, { networkId });
      await bench.run(0);
      return bench.dial();
    };
    expect((await moveTo('office')).ms).toBeLessThan(30);
    expect(bench.link(bench.wifi).transport).toBe('tun');
    expect((await moveTo('home', dropOptions)).ms).toBeLessThan(30);
    expect(bench.link(bench.wifi).transport).toBe('udp');
  }));

test('a short outage is not mistaken for meddling', () =>
  withBench({}, async (bench) => {
    await bench.stream();
    bench.wifi.cut();
    await bench.run(2500);
    bench.wifi.cut(false);
    await bench.run(3000);
    expect(bench.link(bench.wifi)).toMatchObject({ state: 'up', transport: 'tun' });
    expect(bench.status().notices).toEqual([]);
  }));

test('joins that come too late for short connections are not mistaken for meddling', () =>
  withBench({}, async (bench) => {
    bench.server.stack.listen({ port: 13, multipath: false, onConnection: (stream) => stream.end() });
    for (let i = 0; i < 10; i++) {
      const short = bench.connect(13).end();
      await bench.until(() => short.closed);
      await bench.run(100);
    }
    await bench.run(1000);
    expect(bench.status().notices).toEqual([]);
  }));

test("a link's transport can be chosen while a download runs", () =>
  withBench({}, async (bench) => {
    await bench.stream();
    await bench.change({ links: { cell: { transport: 'udp' } } });
    await bench.run(500);
    expect(bench.status().connections[0]!.subflows.map(({ transport }) => transport)).toEqual(['tun', 'udp']);
    expect(bench.link(bench.cell).transportReason).toBe('The settings choose UDP.');
  }));

test('without root the links are bonded over UDP, and the status says what setup would add', () =>
  withBench({ root: false, settings: { capture: false } }, async (bench) => {
    expect(await bench.dial()).toMatchObject({ route: 'converter', protocol: 'mptcp-v1' });
    expect(bench.status()).toMatchObject({
      state: 'bonded',
      helper: { state: 'none', wouldAdd: expect.stringContaining('plait setup') },
      links: [{ transport: 'udp' }, { transport: 'udp' }],
    });
  }));

test('the speed test says why links that work alone cannot be bonded', () =>
  withBench({ prepare: (bench) => meddleWithBoth(bench, stripOptions, true) }, async (bench) => {
    await bench.dial();
    const [wifi, cell, bond] = await bench.settle(speedTest(bench.engine, 1));
    expect([wifi!.error, cell!.error]).toEqual([undefined, undefined]);
    expect(bond!.error).toMatch(/only by plain TCP, which cannot be bonded\. The network on/);
  }));
