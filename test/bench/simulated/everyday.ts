// What people do all day, between a simulated laptop and its converter.
import { ALGORITHMS } from '../../../src/congestion/algorithms.ts';
import type { ConnectionOptions } from '../../../src/mptcp/options.ts';
import type { HostOptions } from '../../simulation/network/host.ts';
import { laptopTopology, type Network, simulate, type Topology } from '../../simulation/network/index.ts';
import type { TopologyOptions, TwoWayShape } from '../../simulation/network/index.ts';
import { pageObjects, TLS_FLIGHTS } from '../page.ts';
import { capacity, RECORDED_CELL, RECORDED_WIFI, type Recording } from '../recordings.ts';
import { mean, median, quantile } from '../statistics.ts';
import { type Flow, goodputs, PAYLOAD, startFlow, transferTime, type Way } from './flows.ts';

export const WIFI = { rate: 30, delayMs: 12.5, queueMs: 60, loss: 0.002 };
export const CELL = { rate: 30, delayMs: 27.5, queueMs: 400 };
const NODE_ON_LINUX: HostOptions = { batchMs: 0.25, tickMs: 1 };
const REQUEST_BYTES = 100;

interface Setting extends Topology {
  readonly network: Network;
  /** A connection over both links. */
  open(this: void, options?: Parameters<typeof startFlow>[3]): Flow;
}

function everyday<T>(seed: number, options: TopologyOptions, scenario: (setting: Setting) => T): T {
  return simulate(seed, (network) => {
    const topology = laptopTopology(network, { wifi: WIFI, cell: CELL, hosts: NODE_ON_LINUX, ...options });
    const open: Setting['open'] = (flow) =>
      startFlow(network, [topology.wifi, topology.cell], topology.converterLink, flow);
    return scenario({ ...topology, network, open });
  });
}

/** Asks for each size in turn on one new connection. `next` is told how long the last answer took. */
function converse(
  { network, open }: Setting,
  next: (tookMs: number | undefined, ask: (bytes: number) => void) => void,
  { serverMs = 0, ...options }: ConnectionOptions & { serverMs?: number } = {},
): void {
  let [asked, expected, size, askedAt] = [0, 0, 0, 0];
  const flow = open({
    ...options,
    bytes: 0,
    open: true,
    onAccepted(server) {
      let answered = 0;
      server.onProgress = () => {
        if (server.received < asked || answered === asked) return;
        answered = asked;
        network.schedule(serverMs, () => server.send(size));
      };
      server.onProgress();
    },
  });
  const ask = (bytes: number): void => {
    [asked, expected, size, askedAt] = [asked + REQUEST_BYTES, expected + bytes, bytes, network.now()];
    flow.receiver!.send(REQUEST_BYTES);
  };
  flow.receiver!.onProgress = () => {
    if (size === 0 || flow.received < expected) return;
    size = 0;
    next(network.now() - askedAt, ask);
  };
  next(undefined, ask);
}

/** The times of a small request, made again and again. The list grows as the network runs. */
function requestTimes(setting: Setting, options?: ConnectionOptions): number[] {
  const times: number[] = [];
  const again: Parameters<typeof converse>[1] = (tookMs, ask) => {
    if (tookMs !== undefined) times.push(tookMs);
    setting.network.schedule(30, () => ask(1000));
  };
  converse(setting, again, options);
  return times;
}

/** The page's hosts are 20 ms beyond the converter. */
export function pageLoad(seed: number, loads = 5): { firstMs: number; laterMs: number } {
  return everyday(seed, {}, (setting) => {
    const visit = (all: number[][]): number => {
      let left = all.length;
      for (const objects of all) {
        const sizes = [...TLS_FLIGHTS, ...objects];
        converse(setting, (_, ask) => (sizes.length > 0 ? ask(sizes.shift()!) : left--), { serverMs: 20 });
      }
      return setting.network.runUntil(() => left === 0);
    };
    const [firstMs, ...later] = Array.from({ length: loads }, () => {
      setting.network.run(1000);
      return pageObjects().reduce((ms, hosts) => ms + visit(hosts), 0);
    });
    return { firstMs: firstMs!, laterMs: median(later) };
  });
}

/** The part of both links that so many downloads get, the least one's part of a fair share, and a request beside them. */
export function manyDownloads(seed: number, count: number, ms = 5000): { use: number; least: number; p90Ms: number } {
  return everyday(seed, {}, (setting) => {
    const times = requestTimes(setting);
    const flows = Array.from({ length: count }, () => setting.open());
    setting.network.run(2000);
    times.length = 0;
    const rates = goodputs(setting.network, flows, ms);
    const use = (count * mean(rates)) / ((WIFI.rate + CELL.rate) * PAYLOAD);
    return { use, least: Math.min(...rates) / mean(rates), p90Ms: quantile(times, 0.9) };
  });
}

/** The part of each direction that a download and an upload get at once. */
export function bothWays(seed: number, upRate = WIFI.rate, ms = 7000): { down: number; up: number } {
  const up = { rate: upRate };
  return everyday(seed, { wifi: { ...WIFI, up }, cell: { ...CELL, up } }, ({ network, open }) => {
    const flows = [open(), open({ way: 'up' })];
    network.run(1000);
    const rates = goodputs(network, flows, ms);
    return { down: rates[0]! / (2 * WIFI.rate * PAYLOAD), up: rates[1]! / (2 * upRate * PAYLOAD) };
  });
}

/** Our share, in failover mode, of a WiFi on which someone else's CUBIC download began `leadMs` earlier. */
export function busyWifi(
  seed: number,
  queueMs: number,
  { rate = WIFI.rate, leadMs = 0, ms = 24_000, congestion = ALGORITHMS.auto } = {},
): number {
  return simulate(seed, (network) => {
    const via = network.addBottleneck({ rate, queueMs });
    const [ours, theirs] = [1, 2].map((index) => ({
      client: network
        .addHost('laptop', NODE_ON_LINUX)
        .addLink('wifi', { addresses: [`198.18.0.${index}`], via, delayMs: WIFI.delayMs, up: { jitterMs: 1 } }),
      server: network.addHost('server', NODE_ON_LINUX).addLink('eth', { addresses: [`198.51.100.${index}`] }),
    }));
    const rival = startFlow(network, [theirs!.client], theirs!.server, {
      congestion: ALGORITHMS.cubic,
      multipath: false,
    });
    network.run(leadMs);
    const standby = ours!.client.host.addLink('cell', { addresses: ['198.19.0.1'], ...CELL });
    standby.path().backup = true;
    const flow = startFlow(network, [ours!.client, standby], ours!.server, { congestion });
    network.run(1000);
    const [own, other] = goodputs(network, [flow, rival], ms);
    return own! / (own! + other!);
  });
}

/** The part of a policed rate that a download gets, and the part of its packets that are dropped. */
export function policed(seed: number, policedRate: number, bucketBytes: number): { use: number; dropped: number } {
  const shape = { ...WIFI, rate: 100, loss: 0, down: { policedRate, bucketBytes } };
  return everyday(seed, { wifi: shape }, ({ network, wifi, converterLink }) => {
    const flow = startFlow(network, [wifi], converterLink);
    network.run(2000);
    const use = goodputs(network, [flow], 8000)[0]! / (policedRate * PAYLOAD);
    const { overflowed, packets } = wifi.down.stats;
    return { use, dropped: overflowed / (overflowed + packets) };
  });
}

/** The mean time of an upload of 500 kB over a known link, by a sender whose timers fire at multiples of `tickMs`. */
export function withTick(seed: number, tickMs: number): number {
  const options = { wifi: { rate: 50, delayMs: 40, queueMs: 60, loss: 0 }, hosts: { batchMs: 0.25, tickMs } };
  return everyday(seed, options, ({ network, wifi, converterLink }) => {
    const upload = (bytes: number): number => {
      network.run(300);
      return transferTime(network, [wifi], converterLink, { way: 'up', bytes });
    };
    upload(6_000_000);
    return mean(Array.from({ length: 5 }, () => upload(500_000)));
  });
}

export interface ReplayOptions {
  readonly way?: Way;
  readonly mode?: 'bond' | 'failover' | 'redundant';
  /** Added to both round trips. */
  readonly distanceMs?: number;
  readonly ms?: number;
  readonly congestion?: ConnectionOptions['congestion'];
}

/** One transfer over two recorded links. Its use is of both links when bonded, and otherwise of what that mode can use. */
export function replay(
  [first, second]: readonly [Recording, Recording],
  { way = 'down', mode = 'bond', distanceMs = 0, ms = 15_000, congestion }: ReplayOptions = {},
): { use: number; p95Ms: number; stallMs: number } {
  const base = ({ rttMs, queueMs }: typeof RECORDED_WIFI, rate: number): TwoWayShape => ({
    rate,
    delayMs: (rttMs + distanceMs) / 2,
    queueMs,
  });
  return everyday(1, { wifi: base(RECORDED_WIFI, 20), cell: base(RECORDED_CELL, 10) }, (setting) => {
    const { network, wifi, cell } = setting;
    const options = { congestion, redundant: () => mode === 'redundant' };
    cell.path().backup = mode === 'failover';
    const times = requestTimes(setting, options);
    network.run(500);
    wifi[way].reshape({ chances: first.chances, rate: first.rate });
    cell[way].reshape({ chances: second.chances, rate: second.rate });
    const flow = setting.open({ ...options, way });
    let [received, receivedAt, stallMs] = [0, Infinity, 0];
    for (const end = network.now() + ms; network.now() < end; network.run(5)) {
      if (flow.received > received) [received, receivedAt] = [flow.received, network.now()];
      stallMs = Math.max(stallMs, network.now() - receivedAt);
    }
    const offered = [capacity(first, ms), capacity(second, ms)] as const;
    const usable = { bond: offered[0] + offered[1], failover: offered[0], redundant: Math.max(...offered) }[mode];
    return { use: received / ms / 125 / (usable * PAYLOAD), p95Ms: quantile(times, 0.95), stallMs };
  });
}
