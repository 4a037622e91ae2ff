// What the agent concludes, and what it sends, when much goes wrong at once.
import { expect, test } from 'vitest';
import { CONVERTER, PORTS, withBench } from './bench.ts';
import { dropJoins, dropPort } from './middleboxes.ts';

test('when a link returns, a thousand connections rejoin in turn, and one with data goes first', () =>
  withBench({}, async (bench) => {
    bench.setCarrier(bench.cell, false);
    const idle = [];
    for (let batch = 0; batch < 50; batch++) {
      idle.push(...Array.from({ length: 20 }, () => bench.connect(PORTS.echo).send(1)));
      await bench.run(200);
    }
    await bench.run(10_000);
    await bench.stream();
    const { counters } = bench.laptop.stack;
    const underWay = () => counters.joinsSent! - counters.joinsEstablished! - counters.joinsFailed!;
    const before = counters.joinsSent!;
    let most = 0;
    bench.setCarrier(bench.cell, true);
    await bench.until(() => counters.joinsSent! - before > 256);
    expect(bench.status().connections.at(-1)!.subflows).toHaveLength(2);
    await bench.until(() => {
      most = Math.max(most, underWay());
      return counters.joinsEstablished! > idle.length;
    });
    expect(most).toBeLessThanOrEqual(257);
    expect(bench.status().notices).toEqual([]);
  }));

test('joins that fail soon after others have passed are not taken for meddling', () =>
  withBench({}, async (bench) => {
    await bench.download(500_000);
    bench.cell.meddle = dropJoins;
    for (let count = 0; count < 3; count++) await bench.stream();
    await bench.run(15_000);
    expect(bench.laptop.stack.counters.joinsFailed).toBeGreaterThan(5);
    expect(bench.link(bench.cell).transport).toBe('tun');
    // A status report after every packet would take minutes.
    for (let seconds = 0; seconds < 60 && bench.link(bench.cell).transport === 'tun'; seconds++) await bench.run(1000);
    expect(bench.link(bench.cell).transport).toBe('udp');
  }));

test.each([30, 90, 200, 400, 700, 1000])(
  'an outage of %i ms that swallows a probe is not taken for a middlebox',
  (outageMs) =>
    withBench({}, async (bench) => {
      const echo = bench.connect(PORTS.echo).send(5000);
      await bench.until(() => echo.received === 5000);
      bench.wifi.cut();
      bench.engine.converters.active!.reachabilityOn('wifi')!.check();
      await bench.run(outageMs);
      bench.wifi.cut(false);
      await bench.run(3000);
      expect(bench.events().filter((text) => text.startsWith('The network'))).toEqual([]);
    }),
);

test('a subflow that works outlasts a verdict against its way, and moves once it stops working', () =>
  withBench({}, async (bench) => {
    const echo = bench.connect(PORTS.echo).send(1);
    await bench.run(5000);
    const transports = () => bench.status().connections[0]!.subflows.map(({ transport }) => transport);
    for (const access of [bench.wifi, bench.cell]) access.meddle = dropPort(CONVERTER.port);
    await bench.dial();
    await bench.run(1000);
    expect(bench.link(bench.wifi).transport).toBe('udp');
    expect(transports()).toEqual(['tun', 'tun']);
    echo.send(1);
    expect(await bench.until(() => echo.received === 2)).toBeLessThan(1500);
    expect(transports()).toContain('udp');
  }));
