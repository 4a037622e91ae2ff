// `npm run soak -- [--minutes 30] [--seed N]`: traffic through faults in the lab, for long enough to show a leak.
import { createHash, randomInt } from 'node:crypto';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { type Lab, type Program, waitFor, withLab } from '../lab/harness/index.ts';
import { Calls } from './calls.ts';
import { Faults, MANAGED } from './faults.ts';
import { Load } from './load.ts';

const ROUNDS = 10;
/** A restart would hide the converter's leaks, so the later rounds have none. */
const ROUNDS_WITH_RESTARTS = 4;
/** The last rounds may hold this much more than the middle ones. */
const GROWTH = { memory: 1.25, descriptors: 4 };
const SHAPES = { wifi0: { mbit: 40, rttMs: 20, loss: 0.002 }, cell0: { mbit: 25, rttMs: 50, queueMs: 150 } };

type Footprint = { megabytes: number; descriptors: number };

function footprint({ pid, name, running }: Program): Footprint {
  if (!running) throw new Error(`${name} has ended.`);
  const kilobytes = Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]);
  return { megabytes: Math.round(kilobytes / 1024), descriptors: readdirSync(`/proc/${pid}/fd`).length };
}

/** Garbage comes and goes, so it compares the least of the last two rounds with the most of the two middle ones. */
function growth(role: string, rounds: Footprint[]): string[] {
  const of = (key: keyof Footprint) => {
    const figures = rounds.map((round) => round[key]);
    return [Math.max(...figures.slice(ROUNDS / 2 - 1, ROUNDS / 2 + 1)), Math.min(...figures.slice(-2))] as const;
  };
  const [memory, descriptors] = [of('megabytes'), of('descriptors')];
  return [
    ...(memory[1] > memory[0] * GROWTH.memory ? [`The ${role}'s memory grew: ${memory.join(' to ')} MB.`] : []),
    ...(descriptors[1] > descriptors[0] + GROWTH.descriptors
      ? [`The ${role}'s descriptors grew: ${descriptors.join(' to ')}.`]
      : []),
  ];
}

function seeded(seed: string) {
  let drawn = 0;
  return () => createHash('sha256').update(`${seed} ${drawn++}`).digest().readUInt32BE() / 2 ** 32;
}

async function soak(lab: Lab, minutes: number, seed: string): Promise<string[]> {
  // Going direct is blocked, so that every byte crosses our stack at both ends.
  const settings = { converters: undefined, capture: true, withoutConverter: 'block' };
  const { agent, converter } = await lab.startAll(settings, MANAGED);
  const invitation = await lab.cli(['admin', 'invite', 'laptop'], { machine: lab.converter });
  await lab.cli(['join', invitation.trim().split(/\s/).at(-1)!]);

  const problems: string[] = [];
  const fail = (problem: string) => (problems.push(problem), console.log(`FAILED ${problem}`));
  const faults = new Faults(lab, converter, seeded(`faults ${seed}`));
  const load = new Load(lab, faults, seeded(`load ${seed}`), fail);
  const calls = new Calls(lab, seeded(`calls ${seed}`), fail);
  const rests = seeded(`rests ${seed}`);
  const footprints = { agent: [] as Footprint[], converter: [] as Footprint[] };

  // A machine that is busy with other work freezes the whole lab, which no fault accounts for.
  const freezes = monitorEventLoopDelay();
  freezes.enable();

  for (let round = 1; round <= ROUNDS; round++) {
    const deadline = performance.now() + (minutes * 60_000) / ROUNDS;
    const before = load.totals.transfers;
    const meddle = async () => {
      while ((await sleep(1000 + 2000 * rests()), performance.now() < deadline)) {
        await faults.next(round <= ROUNDS_WITH_RESTARTS).catch((error) => fail(String(error)));
      }
    };
    await Promise.all([load.run(deadline), calls.run(deadline), meddle()]);
    if (load.totals.transfers === before) fail(`No transfer succeeded in round ${round}.`);
    await waitFor('every connection to be gone', async () => (await lab.status()).connectionCount === 0, 60_000).catch(
      async () => fail(`The agent still holds ${JSON.stringify((await lab.status()).connections)}`),
    );
    footprints.agent.push(footprint(agent));
    footprints.converter.push(footprint(faults.converter));
    const held = Object.entries(footprints).map(
      ([role, rounds]) => `${role} ${rounds.at(-1)!.megabytes} MB and ${rounds.at(-1)!.descriptors} descriptors`,
    );
    const { transfers, bytes } = load.totals;
    console.log(
      `Round ${round} of ${ROUNDS}: ${transfers} transfers, ${Math.round(bytes / 1e6)} MB; ${held.join(', ')}`,
    );
  }

  Object.entries(footprints)
    .flatMap(([role, rounds]) => growth(role, rounds))
    .forEach(fail);
  console.log(
    `Faults: ${Object.entries(faults.counts)
      .map(([name, count]) => `${count} ${name}`)
      .join(', ')}.`,
  );
  console.log(`${load.totals.excused} transfers failed cleanly while the converter or both links were away.`);
  console.log(`${calls.totals.lost} of ${calls.totals.sent} datagrams were lost, outages included.`);
  console.log(`The machine held the lab up for at most ${(freezes.max / 1e9).toFixed(1)} s.`);
  // The lab has no middlebox, so each of these is an outage that was taken for one.
  const misread = Object.entries((await lab.status()).counters).filter(
    ([name, count]) => count > 0 && /^(network|fallback)/.test(name),
  );
  console.log(`Meddling suspected: ${misread.map(([name, count]) => `${count} ${name}`).join(', ') || 'none'}.`);
  if (problems.length > 0) console.log(readFileSync(join(lab.home(), 'logs', 'agent.log'), 'utf8'));
  return problems;
}

const { values } = parseArgs({
  options: { minutes: { type: 'string', default: '30' }, seed: { type: 'string', default: String(randomInt(1e6)) } },
});
const minutes = Number(values.minutes);
if (!(minutes >= 1) || process.getuid?.() !== 0 || !existsSync('dist/cli/main.js')) {
  console.error('Usage, as root on Linux and after "npm run build": npm run soak -- [--minutes 1 or more] [--seed N]');
  process.exit(2);
}
console.log(`Soaking for ${minutes} minutes, with --seed ${values.seed}.`);
const problems = await withLab(SHAPES, (lab) => soak(lab, minutes, values.seed));
console.log(problems.length === 0 ? 'No wrong byte, no hang, nothing growing.' : `${problems.length} problems.`);
process.exitCode = problems.length === 0 ? 0 : 1;
