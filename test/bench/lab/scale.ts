// What Plait's two processes cost: at rest, for each new connection, and with many open.
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { GREETING, type Lab, PORTS, type Program, readBytes, withLab } from '../../lab/harness/index.ts';
import { median } from '../statistics.ts';
import { AT_ONCE, cost, echo, ONE_ORIGIN, openUpTo, processorMs, repeat, residentMegabytes, wakeUps } from './costs.ts';

const FEW = 100;
const MANY = 10_000;
/** V8 gives memory back, and the agent writes its usage counts, in the first half minute of quiet. */
const SETTLING_MS = 40_000;
const ECHO_ROUNDS = 5;
const COMPILING_MS = 15_000;
const IDLE_MS = 10_000;

const row = (name: string, values: number[], digits = 0): string[] => [name, ...values.map((v) => v.toFixed(digits))];

function withPlait(body: (lab: Lab, programs: Program[]) => Promise<string[][]>): Promise<string[][]> {
  return withLab({}, async (lab) => {
    const { agent, converter } = await lab.startAll({}, ONE_ORIGIN);
    return body(lab, [agent, converter]);
  });
}

/** This and the next two give rows of a name, the agent's figure and the converter's. */
export function atRest(): Promise<string[][]> {
  return withPlait(async (lab, programs) => {
    await lab.download(1000);
    await sleep(SETTLING_MS);
    const [load, wakes] = await Promise.all([
      cost(programs, processorMs, () => sleep(IDLE_MS, IDLE_MS / 100)),
      cost(programs, wakeUps, () => sleep(IDLE_MS, IDLE_MS / 1000)),
    ]);
    return [
      row('Idle: memory (MB)', programs.map(residentMegabytes)),
      row('Idle: processor (% of a core)', load, 3),
      row('Idle: wake-ups a second', wakes, 1),
    ];
  });
}

/** Opens connections for a while, each for a greeting. Returns how many a second, and each program's time for one. */
async function visits(lab: Lab, programs: Program[], ms: number): Promise<{ rate: number; each: number[] }> {
  const visit = async (): Promise<void> => {
    const socket = await lab.dial({ port: PORTS.greeting });
    await readBytes(socket, GREETING.length);
    socket.resume().end();
  };
  await repeat(AT_ONCE, COMPILING_MS, visit);
  let count = 0;
  const each = await cost(programs, processorMs, async () => (count = await repeat(AT_ONCE, ms, visit)));
  return { rate: (count / ms) * 1000, each };
}

export async function connectionRate(ms: number): Promise<string[][]> {
  const rowsOf = (name: string, { rate, each }: Awaited<ReturnType<typeof visits>>): string[][] => [
    row(`${name} a second, end to end`, [rate, rate]),
    row(
      `${name} a second of processor time`,
      each.map((time) => 1000 / time),
    ),
  ];
  const plait = await withPlait(async (lab, programs) => rowsOf('New connections', await visits(lab, programs, ms)));
  const kernel = await withLab({}, async (lab) => {
    // Otherwise TIME-WAIT takes every source port within seconds.
    for (const machine of [lab.laptop, lab.converter]) await machine.run('sysctl -w net.ipv4.tcp_max_tw_buckets=2000');
    const [agent, converter] = await Promise.all([
      lab.startKernelAgent(),
      lab.startKernelConverter(),
      lab.startOrigin(),
    ]);
    return rowsOf("The kernel's MPTCP behind Node relays: connections", await visits(lab, [agent, converter], ms));
  });
  return [...plait, ...kernel];
}

export function manyConnections(ms: number): Promise<string[][]> {
  return withPlait(async (lab, programs) => {
    const sockets: Socket[] = [];
    const exchange = (): Promise<number> => repeat(FEW, ms, (lane) => echo(sockets[lane]!));
    const rows: string[][] = [];
    for (const count of [FEW, MANY]) {
      await openUpTo(lab, sockets, count);
      await sleep(count === MANY ? SETTLING_MS : 0);
      const open = `${count.toLocaleString('en')} open`;
      rows.push(row(`${open}: memory (MB)`, programs.map(residentMegabytes)));
      const rounds: number[][] = [];
      while (rounds.length < ECHO_ROUNDS) {
        rounds.push(await cost(programs, processorMs, async () => (await exchange()) / 1000));
      }
      const each = programs.map((_, index) => median(rounds.map((round) => round[index]!)));
      rows.push(row(`${open}: processor time for an echo (µs)`, each, 1));
    }
    // Asked last, since the answer itself takes memory.
    const { connections } = await lab.status();
    const bonded = connections.filter(({ route, subflows }) => route === 'converter' && subflows.length === 2).length;
    if (bonded < MANY) throw new Error(`only ${bonded} of ${MANY} connections were bonded through the converter`);
    return rows;
  });
}
