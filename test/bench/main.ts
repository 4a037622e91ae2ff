// npm run bench -- [--rounds N] [--seconds N] [--plots] [--traces FOLDER] [section...]
// Plait beside the kernel's MPTCP and the best single link, in the namespace lab. It needs root and a built dist/.
import { writeFileSync } from 'node:fs';
import { availableParallelism, cpus, release } from 'node:os';
import { parseArgs } from 'node:util';
import { type Lab, LINK_NAMES, withLab } from '../lab/harness/index.ts';
import { callsAndQuic, DATAGRAM_COLUMNS, datagramRates } from './lab/datagrams.ts';
import { encryptedGoodput } from './lab/encryption.ts';
import { everyday, recorded } from './lab/everyday.ts';
import { growth } from './lab/growth.ts';
import { atRest, connectionRate, manyConnections } from './lab/scale.ts';
import { candidates, COLUMNS, type Dial, type Profile, PROFILES } from './lab/subjects.ts';
import { delayUnderLoad, downloadRate, downloadTime, uploadRate } from './lab/transfers.ts';
import { unshaped } from './lab/unshaped.ts';
import { type Bar, barChart } from './plot.ts';
import { median, table } from './statistics.ts';

const SECTIONS = [
  'everyday',
  'recorded',
  ...Object.keys(PROFILES),
  'delay',
  'scale',
  'growth',
  'calls',
  'datagrams',
  'encryption',
];
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '3' },
    seconds: { type: 'string', default: '2' },
    traces: { type: 'string' },
    plots: { type: 'boolean', default: false },
  },
});
const [rounds, ms] = [Number(flags.rounds), Number(flags.seconds) * 1000];
if (!(rounds >= 1 && ms > 0) || !positionals.every((name) => SECTIONS.includes(name))) {
  console.error(
    `Usage: npm run bench -- [--rounds N] [--seconds N] [--plots] [--traces FOLDER] [${SECTIONS.join('|')}]...`,
  );
  process.exit(2);
}
if (process.platform !== 'linux' || process.getuid?.() !== 0) {
  console.error('The benchmark makes network namespaces: run it on Linux, as root.');
  process.exit(1);
}
const wanted = (section: string): boolean => positionals.length === 0 || positionals.includes(section);

interface Measurement {
  readonly label: string;
  readonly rounds: number;
  run(lab: Lab, dial: Dial): Promise<number>;
}

interface Row {
  readonly label: string;
  readonly bars: Bar[];
}

/** A row for each measurement, and in it a bar for each column. Every candidate gets a lab of its own. */
async function compare(profile: Profile, measurements: Measurement[], better: 'more' | 'less'): Promise<Row[]> {
  const widest = profile === 'cafe' ? 'cell0' : 'wifi0';
  const links = better === 'more' ? ([widest] as const) : LINK_NAMES;
  const rows = measurements.map(({ label }): Row => ({ label, bars: [] }));
  for (const [column, subjects] of candidates(links).entries()) {
    for (const start of subjects) {
      await withLab(PROFILES[profile], async (lab) => {
        const [dial] = await Promise.all([start(lab), lab.startOrigin({ congestion: 'bbr' })]);
        for (const [index, measurement] of measurements.entries()) {
          const values: number[] = [];
          while (values.length < measurement.rounds) values.push(await measurement.run(lab, dial));
          console.error(
            `${measurement.label}, ${COLUMNS[column]}: ${values.map((value) => value.toFixed(1)).join(' ')}`,
          );
          const bar = { value: median(values), low: Math.min(...values), high: Math.max(...values) };
          const { bars } = rows[index]!;
          if (!bars[column] || bar.value > bars[column].value === (better === 'more')) bars[column] = bar;
        }
      });
    }
  }
  return rows;
}

function report(title: string, plot: string, rows: Row[]): void {
  if (rows.length === 0) return;
  const figure = (value: number): string => value.toFixed(value < 100 ? 1 : 0);
  const cell = ({ value, low, high }: Bar): string =>
    figure(value) + (low < high ? ` (${figure(low)}–${figure(high)})` : '');
  const cells = rows.map(({ label, bars }) => [label, ...bars.map(cell)]);
  console.log(table([title, ...COLUMNS], cells));
  if (!flags.plots) return;
  writeFileSync(new URL(`../../docs/plots/${plot}.svg`, import.meta.url), barChart(title, COLUMNS, rows));
}

async function goodput(profiles: Profile[]): Promise<Row[]> {
  const rows: Row[] = [];
  for (const profile of profiles.filter(wanted)) {
    const ways: Measurement[] = [
      { label: `${profile}, down`, rounds, run: (_, dial) => downloadRate(dial, ms) },
      { label: `${profile}, up`, rounds, run: (lab, dial) => uploadRate(lab, dial, ms) },
    ];
    rows.push(...(await compare(profile, ways, 'more')));
  }
  return rows;
}

console.log(`${availableParallelism()} cores of ${cpus()[0]?.model}, Linux ${release()}, Node ${process.version}`);
console.log('Each cell is a median, with the least and the greatest value.\n');
if (wanted('everyday')) console.log(await everyday());
if (wanted('recorded'))
  console.log(flags.traces ? await recorded(flags.traces) : 'Recorded links need --traces FOLDER.\n');
report('Goodput (Mbit/s)', 'goodput', await goodput(['even', 'cafe', 'lopsided']));
if (wanted('unshaped')) console.log(await unshaped(rounds, ms));
if (wanted('delay')) {
  const delays: Measurement[] = [
    { label: '1 MB download', rounds: 3 * rounds, run: (_, dial) => downloadTime(dial, 1_000_000) },
    { label: 'request under load', rounds, run: (_, dial) => delayUnderLoad(dial, ms) },
  ];
  report('Time on the cafe links (ms)', 'delay', await compare('cafe', delays, 'less'));
}
if (wanted('scale')) {
  const rows = [...(await atRest()), ...(await connectionRate(rounds * ms)), ...(await manyConnections(ms))];
  console.log(table(['Cost', 'Agent', 'Converter'], rows));
}
if (wanted('growth')) console.log(table(['Work', 'Sizes', 'Cost', 'At ten times', 'Ratio'], await growth()));
if (wanted('calls')) console.log(table(['One run each', ...DATAGRAM_COLUMNS], await callsAndQuic()));
if (wanted('datagrams')) {
  const titles = ['Of 60,000 datagrams a second', 'Arrived', 'Agent, each', 'Converter, each'];
  console.log(table(titles, await datagramRates(rounds, ms)));
}
if (wanted('encryption')) {
  console.log(await encryptedGoodput(['even', 'cafe'], rounds, ms));
  console.log(await encryptedGoodput(['unshaped'], rounds, ms));
}
