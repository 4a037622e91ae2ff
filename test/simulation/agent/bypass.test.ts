import { expect, test } from 'vitest';
import type { ListenOptions } from '../../../src/stack/api.ts';
import type { Middlebox } from '../network/link.ts';
import { Traffic } from '../network/index.ts';
import { type Bench, PORTS, SERVER, SERVER6, withBench } from './bench.ts';
import { dropJoins, dropPort, stripOptions } from './middleboxes.ts';

const OTHER_PORT = 9443;
/** The links' own jitter. A wait for a join is several times as long. */
const JITTER_MS = 50;

const routeTo = async (bench: Bench, port = PORTS.multipath) => (await bench.dial(SERVER, port)).route;

/** Leaves the converter's connections to the server alone. */
function onDirectPath(bench: Bench, middlebox: Middlebox) {
  bench.serverLink.middlebox = (packet, direction) =>
    packet.includes(Buffer.from([198, 51, 100, 2])) ? [packet] : middlebox(packet, direction);
}

function serve(bench: Bench, options: Partial<ListenOptions>) {
  const onConnection: ListenOptions['onConnection'] = (stream) => new Traffic(stream).send(Infinity);
  bench.server.stack.listen({ port: OTHER_PORT, ...options, onConnection });
}

async function expectBondedDownload(bench: Bench, port: number, route: string) {
  const download = await bench.stream(port);
  expect(Math.min(...Object.values(await bench.carriedDuring(3500)))).toBeGreaterThan(500_000);
  expect(bench.status().connections[0]!.route).toBe(route);
  download.stream.abort();
}

test('goes straight to a server that bonds, over both links, until the entry expires', () =>
  withBench({}, async (bench) => {
    expect(await routeTo(bench)).toBe('converter');
    await expectBondedDownload(bench, PORTS.multipath, 'bypass');
    const trusted = await bench.dial(SERVER, PORTS.multipath);
    expect(trusted.route).toBe('bypass');
    expect(trusted.ms).toBeLessThan((await bench.dial()).ms + JITTER_MS);
    expect([await routeTo(bench, PORTS.plain), await routeTo(bench, PORTS.plain)]).toEqual(['converter', 'converter']);
    await bench.run(3_700_000);
    expect(await routeTo(bench)).toBe('converter');
  }));

test('a backup link shows that the server bonds as well', () =>
  withBench({ settings: { mode: 'failover' } }, async (bench) => {
    expect([await routeTo(bench), await routeTo(bench)]).toEqual(['converter', 'bypass']);
  }));

const FAULTS = [
  ['falls back', stripOptions],
  ['is silent', dropPort(PORTS.multipath)],
  ['takes no second subflow', dropJoins],
] as const;

test.each(FAULTS)('short connections earn no trust where the direct path %s', (_name, middlebox) =>
  withBench({}, async (bench) => {
    onDirectPath(bench, middlebox);
    const usualMs = (await bench.dial(SERVER, PORTS.multipath)).ms;
    const waits = [];
    for (let i = 0; i < 5; i++) {
      const { route, ms } = await bench.dial(SERVER, PORTS.multipath);
      expect(route).toBe('converter');
      waits.push(ms - usualMs);
    }
    expect(waits[0]).toBeLessThan(250 + 2 * JITTER_MS);
    expect(Math.max(...waits.slice(1))).toBeLessThan(JITTER_MS);
    await expectBondedDownload(bench, PORTS.multipath, 'converter');
    await bench.run(2000);
    expect(bench.status().counters.bypassAbandoned).toBe(1);
  }),
);

test.each(FAULTS)('a trusted server returns to the converter once the direct path %s', (_name, middlebox) =>
  withBench({}, async (bench) => {
    expect([await routeTo(bench), await routeTo(bench)]).toEqual(['converter', 'bypass']);
    onDirectPath(bench, middlebox);
    await bench.stream(PORTS.multipath);
    await bench.run(3500);
    expect(await routeTo(bench)).toBe('converter');
    expect(bench.status().counters.bypassAbandoned).toBe(1);
  }),
);

test('a server with the C flag and no other address costs neither time nor the bond', () =>
  withBench({}, async (bench) => {
    serve(bench, { denyJoinToFirst: true });
    const [first, second] = [await bench.dial(SERVER, OTHER_PORT), await bench.dial(SERVER, OTHER_PORT)];
    expect(second.route).toBe('converter');
    expect(second.ms).toBeLessThan(first.ms + JITTER_MS);
    await bench.run(5000);
    await expectBondedDownload(bench, OTHER_PORT, 'converter');
  }));

test('a server with the C flag earns trust by announcing an address', () =>
  withBench({}, async (bench) => {
    serve(bench, { denyJoinToFirst: true, announce: () => [{ address: SERVER6, port: 0 }] });
    expect([await routeTo(bench, OTHER_PORT), await routeTo(bench, OTHER_PORT)]).toEqual(['converter', 'converter']);
    await bench.run(1000);
    await expectBondedDownload(bench, OTHER_PORT, 'bypass');
  }));

test('one link alone proves nothing, and costs a later link no part in the transfer', () =>
  withBench({}, async (bench) => {
    onDirectPath(bench, dropJoins);
    bench.setCarrier(bench.cell, false);
    await bench.run(500);
    expect([await routeTo(bench), await routeTo(bench)]).toEqual(['converter', 'converter']);
    await bench.stream(PORTS.multipath);
    bench.setCarrier(bench.cell, true);
    await bench.run(2000);
    expect((await bench.carriedDuring(2000)).cell).toBeGreaterThan(500_000);
  }));

test('a server that fails its test is still reached when the converter is away', () =>
  withBench({}, async (bench) => {
    onDirectPath(bench, dropJoins);
    await routeTo(bench);
    bench.relay.drain(() => {});
    expect((await bench.dial(SERVER, PORTS.multipath)).ms).toBeLessThan(1000);
  }));

test('can be switched off', () =>
  withBench({ settings: { bypass: false } }, async (bench) => {
    expect([await routeTo(bench), await routeTo(bench)]).toEqual(['converter', 'converter']);
  }));
