// How datagrams use the links. WiFi's round trip is 20 ms and cellular's 50 ms, each at 4 Mbit/s unless reshaped.
import { describe, expect, test } from 'vitest';
import { examineUdp, testCall } from '../../../src/agent/diagnostics/call-test.ts';
import { formatEndpoint } from '../../../src/packet/address.ts';
import type { Application } from '../../support/udp-application.ts';
import { type CallBench, ECHO, ECHO6, OTHER_ECHO, withCalls } from './bench.ts';

const FAILOVER = { settings: { mode: 'failover' } } as const;

async function finish(bench: CallBench, call: Application, afterMs: number): Promise<void> {
  await bench.run(afterMs);
  call.stop();
  await bench.run(1000);
}

function watchSources(bench: CallBench): Set<string> {
  const sources = new Set<string>();
  bench.onEchoed = (_, from) => sources.add(formatEndpoint(from));
  return sources;
}

async function cellUseDuring(bench: CallBench, durationMs: number): Promise<number> {
  const used = () => bench.udpCarried(bench.cell) + bench.cell.carried;
  const before = used();
  await bench.run(durationMs);
  return used() - before;
}

describe('a call', () => {
  test.each([ECHO, ECHO6])('to $address costs no added round trip', (echo) =>
    withCalls({}, async (bench) => {
      const socket = bench.socket(echo === ECHO ? 4 : 6);
      socket.send(echo);
      await bench.run(500);
      expect(socket.delays.get(0)).toBeLessThan(30);
    }),
  );

  test.each(['wifi', 'cell'] as const)('in bond mode loses nothing when %s dies', (name) =>
    withCalls({}, async (bench) => {
      const sources = watchSources(bench);
      const call = bench.socket().start(ECHO);
      await bench.run(2000);
      bench[name].cut();
      await bench.run(5000);
      expect(bench.link(bench[name]).state).toBe('stalled');
      expect(bench.status().flows![0]!.saved > 0).toBe(name === 'wifi');
      bench[name].cut(false);
      await bench.until(() => bench.engine.links.usable.every(({ healthy }) => healthy));
      await bench.run(2000);
      bench[name === 'wifi' ? 'cell' : 'wifi'].cut();
      await finish(bench, call, 2000);
      expect([call.lost, sources.size]).toEqual([0, 1]);
    }),
  );

  test('with video is copied too, and loses little on lossy links', () =>
    withCalls({}, async (bench) => {
      for (const { link } of [bench.wifi, bench.cell]) link.reshape({ loss: 0.05 });
      const call = bench.socket().start(ECHO, { size: 1100, perSecond: 280 });
      await finish(bench, call, 8000);
      expect(call.lost / call.sent.length).toBeLessThan(0.01);
    }));

  test('in failover mode spares cellular, moves within 300 ms, and comes back', () =>
    withCalls(FAILOVER, async (bench) => {
      const call = bench.socket().start(ECHO);
      await bench.run(1000);
      expect(await cellUseDuring(bench, 10_000)).toBeLessThan(1500);
      bench.wifi.cut();
      await bench.run(5000);
      bench.wifi.cut(false);
      await bench.until(() => bench.engine.links.usable.every(({ healthy }) => healthy));
      await bench.run(10_000);
      expect(await cellUseDuring(bench, 5000)).toBeLessThan(1500);
      await finish(bench, call, 0);
      expect(call.lost * 20).toBeLessThan(300);
    }));

  test.each([{ loss: 0.15 }, { delayMs: 300 }])('in failover mode takes a weak link for a failing one: %o', (shape) =>
    withCalls(FAILOVER, async (bench) => {
      const call = bench.socket().start(ECHO);
      await bench.run(1000);
      bench.wifi.link.reshape(shape);
      await bench.run(2000);
      const first = call.sent.length;
      await finish(bench, call, 10_000);
      const prompt = [...call.delays].filter(([number, delayMs]) => number >= first && delayMs < 100);
      expect(prompt.length).toBeGreaterThan(0.98 * (call.sent.length - first));
    }),
  );

  test('follows a NAT that changes its port, and a converter that restarts', () =>
    withCalls(FAILOVER, async (bench) => {
      const call = bench.socket().start(ECHO);
      await bench.run(1000);
      bench.udp.rebind(bench.wifi.link);
      await bench.run(2000);
      bench.restartConverter();
      await finish(bench, call, 2000);
      expect(call.lost).toBeLessThan(10);
    }));

  test.each([{ use: 'off' }, { caps: { daily: '50 kB' } }] as const)('stays off a link with %o', (cell) =>
    withCalls({}, async (bench) => {
      const call = bench.socket().start(ECHO);
      await bench.run(500);
      await bench.change({ links: { cell } });
      await bench.run(4000);
      expect(await cellUseDuring(bench, 3000)).toBe(0);
      await finish(bench, call, 0);
      expect(call.lost).toBe(0);
    }),
  );

  test('leaves a backup link idle in bond mode', () =>
    withCalls({ settings: { links: { cell: { use: 'backup' } } } }, async (bench) => {
      bench.socket().start(ECHO);
      await bench.run(1000);
      expect(await cellUseDuring(bench, 5000)).toBeLessThan(1000);
    }));

  test('makes downloads keep a short queue, even where the rate swings', () =>
    withCalls({ settings: { links: { cell: { use: 'off' } } } }, async (bench) => {
      const swing = (rate: number) => {
        bench.wifi.link.reshape({ rate, queueMs: 300, delayMs: 20 });
        bench.network.schedule(100, () => swing(bench.network.random.between(6, 10)));
      };
      swing(8);
      const downloads = Array.from({ length: 4 }, () => bench.connect(443));
      await bench.run(2000);
      const call = bench.socket().start(ECHO);
      await finish(bench, call, 4000);
      expect(call.delayPercentile(95)).toBeLessThan(110);
      expect(downloads.reduce((sum, { received }) => sum + received, 0)).toBeGreaterThan(5_000_000);
    }));

  test('passes a bulk flow that fills both links', () =>
    withCalls({}, async (bench) => {
      for (const { link } of [bench.wifi, bench.cell]) link.reshape({ rate: 10, queueMs: 300 });
      bench.socket().start(ECHO, { size: 1200, perSecond: 2500 });
      bench.socket().start(ECHO);
      await bench.run(3000);
      const call = bench.socket().start(ECHO);
      await finish(bench, call, 3000);
      expect(call.lost).toBe(0);
      expect(call.delayPercentile(95)).toBeLessThan(60);
    }));
});

describe('a bulk flow', () => {
  /** As QUIC would, it starts with a handshake. */
  async function flood(bench: CallBench, perSecond: number, durationMs: number): Promise<Application> {
    const flow = bench.socket();
    flow.send(ECHO, 1200);
    await bench.run(200);
    await finish(bench, flow.start(ECHO, { size: 1200, perSecond }), durationMs);
    return flow;
  }
  const sharesOf = (bench: CallBench) => bench.status().flows![0]!.paths.map(({ bytesOut }) => bytesOut);

  test('is spread over like links, and put back in order', () =>
    withCalls({}, async (bench) => {
      bench.wifi.link.reshape({ rate: 10 });
      bench.cell.link.reshape({ rate: 10, delayMs: 15 });
      const flow = await flood(bench, 1600, 4000);
      expect(flow.lost / flow.sent.length).toBeLessThan(0.03);
      expect(flow.overtaken / flow.sent.length).toBeLessThan(0.01);
    }));

  test('keeps to the better of unlike links, even when it overfills it', () =>
    withCalls({}, async (bench) => {
      bench.wifi.link.reshape({ rate: 10 });
      bench.cell.link.reshape({ rate: 2, delayMs: 60 });
      await flood(bench, 1600, 4000);
      const [wifi, cell] = sharesOf(bench);
      expect(cell! / wifi!).toBeLessThan(0.05);
    }));

  test('goes whole on each link in redundant mode', () =>
    withCalls({ settings: { mode: 'redundant' } }, async (bench) => {
      for (const { link } of [bench.wifi, bench.cell]) link.reshape({ rate: 20 });
      const flow = await flood(bench, 1200, 1000);
      expect(sharesOf(bench)).toEqual([1, 1].map(() => 1200 * flow.sent.length));
      expect(flow.lost).toBe(0);
    }));
});

test.each([1500, 1300])('datagrams of any size pass whole where the MTU is %d', (mtu) =>
  withCalls({}, async (bench) => {
    for (const { link } of [bench.wifi, bench.cell]) link.reshape({ mtu, rate: 100 });
    const socket = bench.socket();
    for (const size of [1183, 1184, 1400, 1400, 1472, 1400, 4000, 65_507]) {
      socket.send(ECHO, size);
      await bench.run(300);
    }
    socket.others = [];
    socket.sendRaw(ECHO, Buffer.alloc(0));
    await bench.run(300);
    expect([socket.lost, socket.others]).toEqual([0, [{ from: ECHO, payload: Buffer.alloc(0) }]]);
  }),
);

describe('where UDP is blocked', () => {
  const transports = (bench: CallBench) =>
    bench.status().flows![0]!.paths.flatMap(({ transport, state }) => (state === 'active' ? [transport] : []));

  test('on every link, a call goes in a stream, outlives WiFi, and returns to UDP', () =>
    withCalls({}, async (bench) => {
      bench.udp.blocked.add(bench.wifi.link).add(bench.cell.link);
      const sources = watchSources(bench);
      const call = bench.socket().start(ECHO);
      await bench.run(2000);
      expect(transports(bench)).toEqual(['stream']);
      bench.wifi.cut();
      await bench.run(3000);
      expect(call.lost).toBeLessThan(4);
      bench.udp.blocked.clear();
      await bench.run(11_000);
      expect(transports(bench)).toEqual(['udp']);
      await finish(bench, call, 1000);
      expect(call.lost).toBeLessThan(4);
      expect(sources.size).toBe(1);
    }));

  test('on WiFi alone, failover mode spends no cellular data on it', () =>
    withCalls(FAILOVER, async (bench) => {
      bench.udp.blocked.add(bench.wifi.link);
      const call = bench.socket().start(ECHO);
      await bench.run(3000);
      expect(await cellUseDuring(bench, 10_000)).toBeLessThan(3000);
      bench.wifi.cut();
      await finish(bench, call, 6000);
      expect(call.lost).toBeLessThan(30);
    }));

  test('the doctor says so', () =>
    withCalls({}, async (bench) => {
      const examine = async () => (await bench.settle(examineUdp(bench.engine, [])))[0];
      expect(await examine()).toMatchObject({ result: 'ok', text: expect.stringContaining('lost 0 of 30') });
      await bench.run(6000);
      bench.udp.blocked.add(bench.cell.link);
      expect(await examine()).toMatchObject({ result: 'warning', text: expect.stringContaining('no answer on cell') });
      await bench.run(6000);
      bench.udp.blocked.add(bench.wifi.link);
      expect(await examine()).toMatchObject({ result: 'warning', text: expect.stringContaining('inside TCP') });
    }));
});

test('a test call counts what a cut link costs, and what the other saves', () =>
  withCalls({}, async (bench) => {
    bench.network.schedule(1000, () => bench.wifi.cut());
    const result = await bench.settle(testCall(bench.engine, 3));
    expect(result).toMatchObject({ sent: 150, lost: 0, largePassed: true });
    expect(result.saved).toBeGreaterThan(0);
    expect(result.longestGapMs).toBeLessThan(60);
  }));

describe('direct', () => {
  const udpOff = {
    udp: { enabled: false, filtering: 'address', idleSeconds: 300, mappings: 1, mappingsPerClient: 1 },
  } as const;

  test.each([{ settings: { converters: [] } }, { policy: udpOff }])('a dead link is noticed: %o', (options) =>
    withCalls(options, async (bench) => {
      const sources = watchSources(bench);
      const call = bench.socket().start(ECHO);
      await bench.run(1000);
      bench.wifi.cut();
      await finish(bench, call, 5000);
      expect([...sources].map((source) => source.split(':')[0])).toEqual(['198.18.1.1', '198.18.2.1']);
      expect(call.lost * 20).toBeLessThan(2500);
    }),
  );

  test('a server that never answers blames no link', () =>
    withCalls({ settings: { converters: [] } }, async (bench) => {
      bench.serverLink.cut();
      await finish(bench, bench.socket().start(ECHO), 5000);
      expect(bench.link(bench.wifi).state).toBe('up');
    }));

  test('rules and a pause apply to new flows', () =>
    withCalls({ settings: { rules: [{ port: OTHER_ECHO.port, route: 'block' }] } }, async (bench) => {
      const blocked = bench.socket().start(OTHER_ECHO);
      bench.socket().start(ECHO);
      await bench.run(500);
      expect([blocked.failures[0], blocked.delays.size]).toEqual(['prohibited', 0]);
      blocked.stop();
      await bench.change({ rules: [{ port: ECHO.port, route: 'direct' }] });
      bench.socket().start(ECHO);
      await bench.run(500);
      await bench.settle(bench.engine.setPaused(true));
      bench.socket().start(OTHER_ECHO);
      await bench.run(1500);
      const reasons = bench.status().flows!.map(({ route, reason }) => (route === 'direct' ? reason : route));
      expect(reasons).toEqual(['converter', 'Rule 1 says so.', 'Plait is paused.']);
    }));

  test('a VPN that takes all traffic ends the tunnels at once', () =>
    withCalls({}, async (bench) => {
      bench.socket().start(ECHO);
      await bench.run(1000);
      let reached = 0;
      bench.setVpn('tun0');
      await bench.run(200);
      bench.udp.tap = (_packet, from, to) => (reached += Number(to.port === 5124 && from.port !== 5124));
      await bench.run(30_000);
      expect(reached).toBe(0);
    }));
});
