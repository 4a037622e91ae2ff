// Calls, HTTP/3 and the rate of datagrams: under capture, and on WiFi alone with no agent.
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { openCall } from '../../lab/harness/call.ts';
import { type Lab, type LabOptions, ORIGIN, patternBytes, PORTS, waitFor, withLab } from '../../lab/harness/index.ts';
import { harnessProgram } from '../../lab/harness/network.ts';
import type { Flood } from '../../lab/harness/programs/flood.ts';
import { median } from '../statistics.ts';
import { cost, processorMs } from './costs.ts';
import { PROFILES } from './subjects.ts';

export const DATAGRAM_COLUMNS = ['Plait, bond', 'Plait, failover', 'WiFi alone'];
const MODES = ['bond', 'failover', undefined] as const;
const LINKS = { wifi0: { mbit: 30, rttMs: 25, queueMs: 60 }, cell0: { mbit: 30, rttMs: 55, queueMs: 400 } };
const LOSSY = { wifi0: { ...LINKS.wifi0, loss: 0.05 }, cell0: { ...LINKS.cell0, loss: 0.05 } };
const UNLIKE = { wifi0: PROFILES.even.wifi0, cell0: { mbit: 10, rttMs: 120, queueMs: 500, loss: 0.005 } };
const CALL_MS = 6000;
const QUIC_BYTES = 25_000_000;
const FLOOD_PER_SECOND = 60_000;

type Work = (lab: Lab) => Promise<string>;

async function call(lab: Lab, meanwhile?: () => Promise<unknown>) {
  const socket = await openCall(lab);
  socket.start({ address: ORIGIN, port: PORTS.mirror });
  await Promise.all([sleep(CALL_MS), meanwhile?.()]);
  socket.stop();
  await sleep(1000);
  return socket;
}

const lossOf = ({ lost, sent }: { lost: number; sent: unknown[] }) => `${((100 * lost) / sent.length).toFixed(1)}%`;

const callBesideDownloads: Work = async (lab) => {
  let done = false;
  const downloads = Array.from({ length: 8 }, () => lab.download(2 ** 40, { socks: false, until: () => done }));
  await sleep(2000);
  const delayMs = (await call(lab)).delayPercentile(95);
  done = true;
  await Promise.all(downloads);
  return `${delayMs.toFixed(0)} ms`;
};

/** Debian's ngtcp2, with BBR. */
const quic: Work = async (lab) => {
  const [site, content] = [join(lab.directory, 'site'), patternBytes(QUIC_BYTES)];
  mkdirSync(site);
  writeFileSync(join(site, 'file'), content);
  await lab.origin.run(
    `openssl req -x509 -newkey ed25519 -nodes -subj /CN=origin -keyout ${site}.key -out ${site}.crt`,
  );
  lab.origin.spawn(['gtlsserver', '-q', '--cc=bbr', '-d', site, ORIGIN, 443, `${site}.key`, `${site}.crt`]);
  await waitFor('the HTTP/3 server', async () => (await lab.origin.run('ss -Hlun sport = 443')) !== '');
  const flags = ['-q', '--no-http-dump', '--exit-on-all-streams-close', `--download=${lab.directory}`];
  const began = performance.now();
  await lab.laptop.spawn(['gtlsclient', ...flags, ORIGIN, 443, 'https://origin/file']).result();
  const ms = performance.now() - began;
  if (!readFileSync(join(lab.directory, 'file')).equals(content)) throw new Error('HTTP/3 delivered wrong bytes.');
  return `${((8 * QUIC_BYTES) / 1000 / ms).toFixed(1)} Mbit/s`;
};

const ROWS: [label: string, links: LabOptions, work: Work][] = [
  [
    'Call: lost, when WiFi dies after 2 of 6 s',
    LINKS,
    async (lab) => lossOf(await call(lab, () => sleep(2000).then(() => lab.cut('wifi0')))),
  ],
  ['Call: lost, with 5% loss each way on each link', LOSSY, async (lab) => lossOf(await call(lab))],
  ['Call: 95th percentile round trip, beside 8 downloads', LINKS, callBesideDownloads],
  ['HTTP/3, even links', PROFILES.even, quic],
  ['HTTP/3, unlike links', UNLIKE, quic],
];

async function start(lab: Lab, mode: (typeof MODES)[number]) {
  const [converter] = await Promise.all([mode && lab.startConverter(), lab.startOrigin({ congestion: 'bbr' })]);
  const agent = mode && (await lab.startAgent({ mode, capture: true }));
  await lab.download(1000, { socks: false });
  return [agent!, converter!];
}

export async function callsAndQuic(): Promise<string[][]> {
  const rows: string[][] = [];
  for (const [label, links, work] of ROWS) {
    const row = [label];
    for (const mode of MODES) row.push(await withLab(links, (lab) => start(lab, mode).then(() => work(lab))));
    console.error(row.join('; '));
    rows.push(row);
  }
  return rows;
}

/** On unshaped links, in bond mode. */
export function datagramRates(rounds: number, ms: number): Promise<string[][]> {
  return withLab({}, async (lab) => {
    const programs = await start(lab, 'bond');
    await (await lab.script(lab.origin, harnessProgram('flood'), ['server'])).printed('ready');
    const { child } = await (await lab.script(lab.laptop, harnessProgram('flood'), ['client'])).printed('ready');
    const run = async (flood: Flood) => {
      child.stdin.write(`${JSON.stringify(flood)}\n`);
      return Number(String((await once(child.stdout, 'data'))[0]));
    };
    const rows: string[][] = [];
    for (const direction of ['down', 'up'] as const) {
      for (const size of [200, 1200]) {
        const flood = { direction, size, perSecond: FLOOD_PER_SECOND, ms };
        await run({ ...flood, perSecond: FLOOD_PER_SECOND / 4, ms: 1000 });
        const counts: number[] = [];
        const costs = await cost(programs, processorMs, async () => {
          while (counts.length < rounds) counts.push(await run(flood));
          return counts.reduce((sum, count) => sum + count);
        });
        const perSecond = Math.round((1000 * median(counts)) / ms).toLocaleString('en');
        rows.push([`${size} bytes, ${direction}`, perSecond, ...costs.map((each) => `${(1000 * each).toFixed(1)} µs`)]);
      }
    }
    return rows;
  });
}
