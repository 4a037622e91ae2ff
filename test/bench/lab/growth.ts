// Whether cost grows in step with the work: each job at one size, and at ten times that.
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Registry } from '../../../src/management/registry.ts';
import { type Lab, type Program, waitFor, withLab } from '../../lab/harness/index.ts';
import { cost, ONE_ORIGIN, openUpTo, processorMs } from './costs.ts';

type Costs = Record<string, number>;

/** Long enough for every connection to have its second subflow, and its keys. */
const MATURING_MS = 5000;

async function elapsedMs(work: () => Promise<unknown>): Promise<number> {
  const began = performance.now();
  await work();
  return performance.now() - began;
}

/** The processor time of all the programs together. */
async function spentMs(programs: Program[], work: () => Promise<unknown>): Promise<number> {
  const each = await cost(programs, processorMs, () => work().then(() => 1));
  return each.reduce((sum, time) => sum + time);
}

function withWarmPlait(config: object, body: (lab: Lab, programs: Program[]) => Promise<Costs>): Promise<Costs> {
  return withLab({}, async (lab) => {
    const { agent, converter } = await lab.startAll(config, ONE_ORIGIN);
    await lab.download(500e6);
    return body(lab, [agent, converter]);
  });
}

const oneDownload = (megabytes: number) =>
  withWarmPlait({}, async (lab, programs) => ({
    'A download of so many MB: processor (ms)': await spentMs(programs, () => lab.download(megabytes * 1e6)),
  }));

const manyDownloads = (count: number) =>
  withWarmPlait({}, async (lab, programs) => ({
    'Downloads of 10 MB at once: processor (ms)': await spentMs(programs, () =>
      Promise.all(Array.from({ length: count }, () => lab.download(10e6))),
    ),
  }));

const connections = (count: number) =>
  withWarmPlait({}, async (lab, programs) => {
    const sockets: Socket[] = [];
    const open = () => openUpTo(lab, sockets, count).then(() => sleep(MATURING_MS));
    const bonded = async () => (await lab.status()).connections.every(({ subflows }) => subflows.length === 2);
    const flap = async () => {
      await lab.linkDown('cell0');
      await sleep(MATURING_MS);
      await lab.linkUp('cell0');
      await sleep(2 * MATURING_MS);
    };
    const costs = {
      'Connections opened and bonded: processor (ms)': await spentMs(programs, open),
      'Connections listed by `plait status --json` (ms)': await elapsedMs(() => lab.status()),
      'Connections through the loss and return of a link: processor (ms)': await spentMs(programs, flap),
    };
    await waitFor('every connection to be bonded again', bonded, 60_000);
    return costs;
  });

function rules(count: number): Promise<Costs> {
  const config = {
    rules: Array.from({ length: count }, (_, at) => ({ network: `11.${at >> 8}.${at & 255}.0/24`, route: 'block' })),
  };
  return withWarmPlait(config, async (lab, programs) => {
    const file = join(lab.directory, 'rules.json');
    writeFileSync(file, JSON.stringify(config));
    const visit = async () => {
      for (let done = 0; done < 1000; done++) await lab.download(1);
    };
    return {
      'Rules checked by `plait config check` (ms)': await elapsedMs(() => lab.cli(['config', 'check', file])),
      'Rules that 1,000 connections pass: processor (ms)': await spentMs(programs, visit),
    };
  });
}

const devices = (count: number) =>
  withLab({}, async (lab) => {
    const admin = (...words: string[]) => lab.cli(['admin', ...words], { machine: lab.converter });
    await admin('init');
    const { invitations } = new Registry(join(lab.home('converter'), 'management'));
    for (let at = 1; at < count; at++) {
      const record = { name: `laptop-${at}`, secretHash: '', expires: Date.now() + 3600_000 };
      await invitations.write(randomBytes(8).toString('hex'), record);
    }
    return { 'Devices known, when one more is invited (ms)': await elapsedMs(() => admin('invite', 'last')) };
  });

const JOBS: [job: (size: number) => Promise<Costs>, size: number][] = [
  [oneDownload, 500],
  [manyDownloads, 10],
  [connections, 1000],
  [rules, 100],
  [devices, 1000],
];

export async function growth(): Promise<string[][]> {
  const rows: string[][] = [];
  for (const [job, size] of JOBS) {
    const [usual, tenfold] = [await job(size), await job(10 * size)];
    const sizes = `${size.toLocaleString('en')} and ${(10 * size).toLocaleString('en')}`;
    for (const [name, small] of Object.entries(usual)) {
      const large = tenfold[name]!;
      rows.push([name, sizes, small.toFixed(0), large.toFixed(0), (large / small).toFixed(1)]);
      console.error(rows.at(-1)!.join(', '));
    }
  }
  return rows;
}
