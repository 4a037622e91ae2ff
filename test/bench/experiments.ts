// npm run experiments -- [fairness] [detection] [bufferbloat] [unsteady] [everyday] [recorded --traces FOLDER]
// Everyday work, recorded and unsteady links, fairness at a shared bottleneck, and two papers' experiments repeated in the simulator.
import { parseArgs } from 'node:util';
import { type AlgorithmName, ALGORITHMS } from '../../src/congestion/algorithms.ts';
import type { CongestionAlgorithm } from '../../src/congestion/controller.ts';
import { coupledAlgorithm } from '../../src/congestion/coupled-window.ts';
import { Olia } from '../../src/congestion/olia.ts';
import { recordedPairs } from './recordings.ts';
import { bloatedDownload, withIdleRestart } from './simulated/bufferbloat.ts';
import {
  bothWays,
  busyWifi,
  manyDownloads,
  pageLoad,
  policed,
  replay,
  type ReplayOptions,
  withTick,
} from './simulated/everyday.ts';
import { contest, type ContestResult } from './simulated/sharing.ts';
import { jitter, overUnsteadyLink, swingingRate, wanderingDelay } from './simulated/unsteady.ts';
import { mean, table } from './statistics.ts';

const SEEDS = [1, 2, 3, 4];
const meanOf = <T>(results: T[], value: (result: T) => number): number => mean(results.map(value));
const percent = (fraction: number): string => `${(100 * fraction).toFixed(0)}%`;
const ms = (time: number): string => `${time.toFixed(0)} ms`;

function fairness(): string {
  const pairs: [AlgorithmName, AlgorithmName][] = [
    ['auto', 'auto'],
    ['auto', 'cubic'],
    ['auto', 'bbr'],
    ['lia', 'newreno'],
    ['olia', 'newreno'],
    ['balia', 'newreno'],
    ['newreno', 'newreno'],
  ];
  const queues = [30, 120];
  const rows = pairs.map(([ours, theirs]) => [
    ours,
    theirs,
    ...queues.map((queueMs) => {
      const setting = { shared: true, rate: 10, rtt: 30, queueMs, seconds: 30 };
      const results = SEEDS.map((seed) =>
        contest(seed, { ...setting, multipath: ALGORITHMS[ours], single: ALGORITHMS[theirs] }),
      );
      const ratio = meanOf(results, (result) => result.multipath) / meanOf(results, (result) => result.single);
      return `${ratio.toFixed(2)} (${Math.max(...results.map(({ multipath, single }) => multipath / single)).toFixed(2)})`;
    }),
  ]);
  return table(['Two subflows', 'One flow', ...queues.map((queueMs) => `${queueMs} ms queue`)], rows);
}

function detection(): string {
  const run = (shared: boolean, multipath: CongestionAlgorithm): ContestResult[] =>
    SEEDS.map((seed) =>
      contest(seed, { shared, multipath, single: ALGORITHMS.newreno, crossTraffic: true, seconds: 40 }),
    );
  const [together, apart] = [run(true, ALGORITHMS.olia), run(false, ALGORITHMS.olia)];
  const plain = run(false, coupledAlgorithm(Olia, 'always'));
  const gain = meanOf(apart, (result) => result.multipath) / meanOf(plain, (result) => result.multipath) - 1;
  return table(
    ['Shared-bottleneck detection', 'Plait', 'Paper'],
    [
      ['Right when shared', percent(meanOf(together, (result) => result.coupled)), '97%'],
      ['Right when not shared', percent(1 - meanOf(apart, (result) => result.coupled)), '75%'],
      ['Gain over OLIA when not shared', percent(gain), 'up to 40%'],
    ],
  );
}

function bufferbloat(): string {
  const variants: [string, CongestionAlgorithm][] = [
    ['LIA, idle restart', withIdleRestart(ALGORITHMS.lia)],
    ['LIA, no idle restart', ALGORITHMS.lia],
    ['auto', ALGORITHMS.auto],
  ];
  const rows = variants.map(([name, algorithm]) => {
    const results = SEEDS.map((seed) => bloatedDownload(seed, algorithm));
    const figures = (['seconds', 'queueMs', 'starvations'] as const).map((key) =>
      meanOf(results, (result) => result[key]),
    );
    return [name, ...figures.map((figure) => figure.toFixed(1))];
  });
  return table(['16 MB download', 'Time (s)', 'Cellular queue (ms)', 'Starvations'], rows);
}

function unsteady(): string {
  const algorithms = ['auto', 'bbr', 'cubic'] as const;
  const links = {
    'Each packet up to 20 ms late': jitter(20),
    'Up to 30 ms more delay, turning every 5 ms': wanderingDelay(30, 5),
    'Up to 30 ms more delay, turning every 50 ms': wanderingDelay(30, 50),
    'Up to 30 ms more delay, turning every 300 ms': wanderingDelay(30, 300),
    'Rate 50% up or down, every 200 ms': swingingRate(200),
  };
  const rows = Object.entries(links).map(([name, unsteadiness]) => [
    name,
    ...algorithms.map((algorithm) => {
      const results = SEEDS.map((seed) => overUnsteadyLink(seed, unsteadiness, ALGORITHMS[algorithm]));
      return `${percent(meanOf(results, ({ share }) => share))}, ${meanOf(results, ({ queueMs }) => queueMs).toFixed(0)} ms`;
    }),
  ]);
  return table(['Link', ...algorithms], rows);
}

function everyday(): string {
  const row = <T>(
    label: string,
    run: (seed: number) => T,
    ...figures: [(result: T) => number, typeof percent][]
  ): string[] => {
    const results = SEEDS.map(run);
    return [label, figures.map(([value, format]) => format(meanOf(results, value))).join(', ')];
  };
  const itself = (value: number): number => value;
  return table(
    ['Work', 'Result'],
    [
      row('A page: the first time, and later', pageLoad, [(page) => page.firstMs, ms], [(page) => page.laterMs, ms]),
      row(
        'Fifty downloads: use, and a request beside them',
        (seed) => manyDownloads(seed, 50),
        [(many) => many.use, percent],
        [(many) => many.p90Ms, ms],
      ),
      ...[30, 5].map((rate) =>
        row(
          `Both ways, ${rate} Mbit/s up: use down, and up`,
          (seed) => bothWays(seed, rate),
          [(use) => use.down, percent],
          [(use) => use.up, percent],
        ),
      ),
      ...[60, 300].map((queueMs) =>
        row(`Share against CUBIC, ${queueMs} ms queue`, (seed) => busyWifi(seed, queueMs), [itself, percent]),
      ),
      row(
        'Policed to 10 Mbit/s: use, and packets dropped',
        (seed) => policed(seed, 10, 100_000),
        [(link) => link.use, percent],
        [(link) => link.dropped, percent],
      ),
      ...[1, 15.6].map((tickMs) =>
        row(`500 kB up, timers of ${tickMs} ms`, (seed) => withTick(seed, tickMs), [itself, ms]),
      ),
    ],
  );
}

function recorded(): string {
  const pairs = recordedPairs(flags.traces!);
  const variants: Record<string, ReplayOptions> = {
    'bond, down': {},
    'bond, up': { way: 'up' },
    'bond, down, 100 ms further': { distanceMs: 100 },
    'failover, down': { mode: 'failover' },
    'redundant, down': { mode: 'redundant' },
  };
  const rows = Object.entries(variants).map(([name, options]) => {
    const results = pairs.map((pair) => replay(pair, options));
    const least = Math.min(...results.map(({ use }) => use));
    const use = `${percent(meanOf(results, (result) => result.use))} (${percent(least)})`;
    return [name, use, ms(meanOf(results, ({ p95Ms }) => p95Ms)), ms(meanOf(results, ({ stallMs }) => stallMs))];
  });
  return table([`${pairs.length} recorded pairs`, 'Use (least)', 'Request', 'Longest stall'], rows);
}

const { values: flags, positionals } = parseArgs({ allowPositionals: true, options: { traces: { type: 'string' } } });
const EXPERIMENTS: Record<string, () => string> = {
  everyday,
  fairness,
  detection,
  bufferbloat,
  unsteady,
  ...(flags.traces && { recorded }),
};
const names = positionals.length > 0 ? positionals : Object.keys(EXPERIMENTS);
if (!names.every((name) => Object.hasOwn(EXPERIMENTS, name))) {
  console.error(
    'The experiments are: everyday, fairness, detection, bufferbloat, unsteady, and recorded with --traces FOLDER.',
  );
  process.exit(2);
}
for (const name of names) console.log(EXPERIMENTS[name]!());
