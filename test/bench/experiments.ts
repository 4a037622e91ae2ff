// npm run experiments -- [fairness] [detection] [bufferbloat] [unsteady]
// Fairness at a shared bottleneck, unsteady links, and two papers' experiments repeated in the simulator.
import { type AlgorithmName, ALGORITHMS } from '../../src/congestion/algorithms.ts';
import type { CongestionAlgorithm } from '../../src/congestion/controller.ts';
import { coupledAlgorithm } from '../../src/congestion/coupled-window.ts';
import { Olia } from '../../src/congestion/olia.ts';
import { bloatedDownload, withIdleRestart } from './simulated/bufferbloat.ts';
import { contest, type ContestResult } from './simulated/sharing.ts';
import { jitter, overUnsteadyLink, swingingRate, wanderingDelay } from './simulated/unsteady.ts';
import { mean, table } from './statistics.ts';

const SEEDS = [1, 2, 3, 4];
const meanOf = <T>(results: T[], value: (result: T) => number): number => mean(results.map(value));
const percent = (fraction: number): string => `${(100 * fraction).toFixed(0)}%`;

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

const EXPERIMENTS: Record<string, () => string> = { fairness, detection, bufferbloat, unsteady };
const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(EXPERIMENTS);
if (!names.every((name) => Object.hasOwn(EXPERIMENTS, name))) {
  console.error(`The experiments are: ${Object.keys(EXPERIMENTS).join(', ')}.`);
  process.exit(2);
}
for (const name of names) console.log(EXPERIMENTS[name]!());
