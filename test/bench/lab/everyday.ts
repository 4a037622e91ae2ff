// What people do all day, on links like theirs, with Plait and with the kernel's MPTCP.
import { setTimeout as sleep } from 'node:timers/promises';
import { fetchBytes, type Lab, type LabOptions, LINKS, PORTS, withLab } from '../../lab/harness/index.ts';
import { pageObjects, TLS_FLIGHTS } from '../page.ts';
import { capacity, RECORDED_CELL, RECORDED_WIFI, type Recording, recordedPairs } from '../recordings.ts';
import { mean, median, megabits, quantile, table } from '../statistics.ts';
import { type Dial, kernel, plait, type Subject } from './subjects.ts';
import { downloadRate, downloadTime, requestTimes, uploadRate } from './transfers.ts';

const WIFI = { mbit: 30, rttMs: 25, queueMs: 60, loss: 0.002 };
const CELL = { mbit: 30, rttMs: 55, queueMs: 400 };
const LINKS_OF_EVERY_DAY = { wifi0: WIFI, cell0: CELL };
const PAGE_LOADS = 7;
const MEASURED_MS = 5000;
const CONTEST_MS = 20_000;
const REPLAY_MS = 10_000;
/** The payload's part of a full packet without MPTCP's options. */
const PAYLOAD = 1448 / 1500;

const sum = (values: number[]): number => values.reduce((total, value) => total + value, 0);
const percent = (fraction: number): string => `${(100 * fraction).toFixed(0)}%`;

function run<T>(links: LabOptions, start: Subject, body: (lab: Lab, dial: Dial) => Promise<T>): Promise<T> {
  return withLab(links, async (lab) => {
    const [dial] = await Promise.all([start(lab), lab.startOrigin({ congestion: 'bbr' })]);
    await downloadTime(dial, 1000);
    return body(lab, dial);
  });
}

async function pageMs(dial: Dial): Promise<number> {
  const visit = async (objects: number[]): Promise<void> => {
    const socket = await dial(PORTS.http);
    for (const size of [...TLS_FLIGHTS, ...objects]) await fetchBytes(socket, size);
    socket.end().resume();
  };
  const times: number[] = [];
  while (times.length < PAGE_LOADS) {
    const began = performance.now();
    for (const hosts of pageObjects()) await Promise.all(hosts.map(visit));
    times.push(performance.now() - began);
    await sleep(500);
  }
  return median(times);
}

async function fiftyDownloads(dial: Dial): Promise<string> {
  const rates = Promise.all(Array.from({ length: 50 }, () => downloadRate(dial, MEASURED_MS)));
  const times = await requestTimes(dial, MEASURED_MS);
  return `${sum(await rates).toFixed(1)}, ${quantile(times, 0.9).toFixed(0)}`;
}

async function bothWays(lab: Lab, dial: Dial): Promise<string> {
  const rates = await Promise.all([downloadRate(dial, MEASURED_MS), uploadRate(lab, dial, MEASURED_MS)]);
  return rates.map((rate) => rate.toFixed(1)).join(', ');
}

/** WiFi is the only link, and a CUBIC download starts on it at the same time. */
async function shareOfBusyWifi(lab: Lab, dial: Dial): Promise<string> {
  await lab.startOrigin({ machine: await lab.addServer('rival', '192.0.2.2', '2001:db8:6::2'), congestion: 'cubic' });
  const rival: Dial = (port) => lab.laptop.connect({ address: '192.0.2.2', port }, { from: `${LINKS.wifi0.net4}2` });
  const [ours, theirs] = await Promise.all([downloadRate(dial, CONTEST_MS), downloadRate(rival, CONTEST_MS)]);
  return percent(ours / (ours + theirs));
}

/** WiFi is the only link. The router counts what it offers to the policer, and the laptop what passes. */
async function policed(lab: Lab, dial: Dial): Promise<string> {
  const rate = await downloadRate(dial, MEASURED_MS);
  const passed = lab.laptop.deviceBytes('wifi0').received / lab.net.deviceBytes('wifi0-net').sent;
  return `${rate.toFixed(1)}, ${percent(1 - passed)}`;
}

async function fadedWifi(lab: Lab, dial: Dial): Promise<string> {
  await lab.reshape('wifi0', { mbit: 0.3, rttMs: 150, queueMs: 1500, loss: 0.1 });
  const times = [await downloadTime(dial, 500_000), await downloadTime(dial, 500_000)];
  return times.map((time) => (time / 1000).toFixed(1)).join(', ');
}

export async function everyday(): Promise<string> {
  const subjects = [plait('tun'), kernel('bbr'), kernel('cubic')];
  const overWifi =
    (start: Subject): Subject =>
    async (lab) =>
      lab.cut('cell0').then(() => start(lab));
  const columns: string[][] = [];
  for (const start of subjects) {
    const distant = { ...LINKS_OF_EVERY_DAY, origin: { mbit: 1000, rttMs: 20, queueMs: 50 } };
    const policer = { ...WIFI, mbit: 100, loss: 0, policed: { mbit: 10, bucketBytes: 100_000 } };
    columns.push([
      (await run(distant, start, (_, dial) => pageMs(dial))).toFixed(0),
      ...(await run(LINKS_OF_EVERY_DAY, start, async (lab, dial) => [
        await fiftyDownloads(dial),
        await bothWays(lab, dial),
      ])),
      await run({ wifi0: { ...WIFI, queueMs: 300, loss: 0 } }, overWifi(start), shareOfBusyWifi),
      await run({ wifi0: policer }, overWifi(start), policed),
      start === subjects[0] ? await run(LINKS_OF_EVERY_DAY, plait('tun', 'failover'), fadedWifi) : '',
    ]);
    console.error(columns.at(-1)!.join(' | '));
  }
  const labels = [
    'A page of 25 connections (ms)',
    'Fifty downloads (Mbit/s), and a request beside them (ms)',
    'A download and an upload at once (Mbit/s)',
    'Share of a WiFi with a 300 ms queue, against CUBIC',
    'Policed to 10 Mbit/s: goodput, and bytes dropped',
    'WiFi fades to 0.3 Mbit/s: 500 kB, twice (s)',
  ];
  const rows = labels.map((label, row) => [label, ...columns.map((column) => column[row]!)]);
  return table(['Work', 'Plait', 'Kernel, BBR', 'Kernel, CUBIC'], rows);
}

interface Replayed {
  readonly use: number;
  readonly p95Ms: number;
  readonly stallMs: number;
}

function replay([first, second]: readonly [Recording, Recording], start: Subject): Promise<Replayed> {
  const links = { wifi0: { ...RECORDED_WIFI, mbit: 20 }, cell0: { ...RECORDED_CELL, mbit: 10 } };
  return run(links, start, async (lab, dial) => {
    await Promise.all([
      lab.reshape('wifi0', { ...links.wifi0, recording: first.path }),
      lab.reshape('cell0', { ...links.cell0, recording: second.path }),
    ]);
    const began = performance.now();
    const download = dial(PORTS.http).then((socket) =>
      fetchBytes(socket, 2 ** 40, { until: (_, ms) => ms > REPLAY_MS }, began),
    );
    const [times, { arrivals }] = await Promise.all([requestTimes(dial, REPLAY_MS, 0), download]);
    const offered = PAYLOAD * (capacity(first, REPLAY_MS) + capacity(second, REPLAY_MS));
    return {
      use: megabits(arrivals.findLast(({ ms }) => ms <= REPLAY_MS)?.bytes ?? 0, REPLAY_MS) / offered,
      p95Ms: quantile(times, 0.95),
      stallMs: arrivals.slice(1).reduce((longest, { ms }, before) => Math.max(longest, ms - arrivals[before]!.ms), 0),
    };
  });
}

/** One download over each pair of the folder's recordings. */
export async function recorded(folder: string): Promise<string> {
  const pairs = recordedPairs(folder);
  const rows: string[][] = [];
  for (const [name, start] of Object.entries({ Plait: plait('tun'), 'Kernel, CUBIC': kernel('cubic') })) {
    const results: Replayed[] = [];
    for (const pair of pairs) {
      results.push(await replay(pair, start));
      console.error(`${name}, ${pair[0].name} and ${pair[1].name}: ${JSON.stringify(results.at(-1))}`);
    }
    const uses = results.map(({ use }) => use);
    const times = (['p95Ms', 'stallMs'] as const).map(
      (key) => `${mean(results.map((result) => result[key])).toFixed(0)} ms`,
    );
    rows.push([name, `${percent(mean(uses))} (${percent(Math.min(...uses))})`, ...times]);
  }
  return table([`${pairs.length} recorded pairs`, 'Use (least)', 'Request', 'Longest stall'], rows);
}
