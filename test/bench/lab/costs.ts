// Reads what the lab's programs cost, and gives them work.
import { readdirSync, readFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { type Lab, PORTS, type Program, readBytes } from '../../lab/harness/index.ts';

export const AT_ONCE = 64;
/** Every connection goes to the same address and port, so each needs a source port of its own. */
export const ONE_ORIGIN = { source: { ports: { first: 10_000, last: 32_000 } } };

function sumOverThreads({ pid }: Program, field: number): number {
  return readdirSync(`/proc/${pid}/task`)
    .map((thread) => Number(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8').split(' ')[field]))
    .reduce((sum, value) => sum + value);
}

export const processorMs = (program: Program): number => sumOverThreads(program, 0) / 1e6;
export const wakeUps = (program: Program): number => sumOverThreads(program, 2);

export function residentMegabytes({ pid }: Program): number {
  return (Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]) * 1024) / 1e6;
}

/** How far a count rises for each program while `work` runs, divided by what `work` returns. */
export async function cost(programs: Program[], count: (of: Program) => number, work: () => Promise<number>) {
  const before = programs.map(count);
  const units = await work();
  return programs.map((program, index) => (count(program) - before[index]!) / units);
}

/** Runs `step` over and over in several lanes, and returns how many were done. */
export async function repeat(lanes: number, ms: number, step: (lane: number) => Promise<unknown>): Promise<number> {
  const end = performance.now() + ms;
  let done = 0;
  const run = async (lane: number): Promise<void> => {
    for (; performance.now() < end; done++) await step(lane);
  };
  await Promise.all(Array.from({ length: lanes }, (_, lane) => run(lane)));
  return done;
}

export async function echo(socket: Socket): Promise<void> {
  socket.write('x');
  await readBytes(socket, 1);
}

export async function openUpTo(lab: Lab, sockets: Socket[], count: number): Promise<void> {
  while (sockets.length < count) {
    const batch = Array.from({ length: Math.min(AT_ONCE, count - sockets.length) }, async () => {
      const socket = await lab.dial({ port: PORTS.echo, timeoutMs: 300_000 });
      await echo(socket);
      return socket;
    });
    sockets.push(...(await Promise.all(batch)));
  }
}
