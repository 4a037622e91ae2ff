// `npm run simulate -- [COUNT] [FIRST_SEED] [--digest] [--calls]`: random transfers under random faults, 100,000 by
// default. `--calls` sends datagrams through a whole agent instead.
// `--digest` prints a hash of each run, so that comparing two commits' output names the seeds that behave differently.
import { createHash } from 'node:crypto';
import { parseArgs } from 'node:util';
import { randomCalls } from './calls/random-calls.ts';
import { type Outcome, randomTransfer } from './faults/scenario.ts';
import { type Network, simulate } from './network/index.ts';

const { values, positionals } = parseArgs({
  options: { digest: { type: 'boolean' }, calls: { type: 'boolean' } },
  allowPositionals: true,
});
const [count = 100_000, first = 1] = positionals.map(Number);
const results = new Map<string, number>();
let broken = 0;

/** The hash covers every packet that crosses the network with its time, the outcome, and the counters that moved. */
function digestedTransfer(network: Network): Outcome {
  const hash = createHash('sha1');
  network.tap = (packet) => hash.update(String(network.now())).update(packet);
  const outcome = randomTransfer(network);
  const counters = network.hosts.map(({ stack }) => Object.entries(stack.counters).filter(([, value]) => value > 0));
  console.log(`seed ${network.seed} ${hash.update(JSON.stringify([outcome, counters])).digest('hex')}`);
  return outcome;
}

async function runTransfer(seed: number): Promise<string> {
  const { result, failed, severe, faults } = simulate(seed, values.digest ? digestedTransfer : randomTransfer);
  if (failed && !severe) console.log(`seed ${seed}: ${result}, with only: ${faults.join(', ')}`);
  return failed ? `error seen (${result})` : `delivered (${result})`;
}

async function runCalls(seed: number): Promise<string> {
  const { sent, lost } = await simulate(seed, randomCalls);
  return lost < sent / 10 ? 'under a tenth lost' : 'more lost';
}

for (let seed = first; seed < first + count; seed++) {
  try {
    const key = await (values.calls ? runCalls(seed) : runTransfer(seed));
    results.set(key, (results.get(key) ?? 0) + 1);
  } catch (error) {
    broken++;
    console.log(`seed ${seed} BROKE: ${count === 1 ? (error as Error).stack : (error as Error).message}`);
  }
  if ((seed - first + 1) % 5000 === 0) console.log(`${seed - first + 1} of ${count} done`);
}
for (const [result, times] of [...results].sort(([a], [b]) => a.localeCompare(b))) console.log(`${result}: ${times}`);
console.log(`${count - broken} passed, ${broken} failed`);
process.exitCode = broken > 0 ? 1 : 0;
