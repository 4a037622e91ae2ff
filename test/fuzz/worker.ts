import { setImmediate } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { parentPort, workerData } from 'node:worker_threads';
import { Random } from '../simulation/network/random.ts';
import { mutations, type Target } from './mutate.ts';

export interface Job {
  readonly target: string;
  readonly seconds: number;
  readonly seed: number;
  /** The inputs begun, and the length of the last. */
  readonly progress: Int32Array;
  readonly input: Uint8Array;
}

export interface Report {
  readonly fault?: string;
  readonly growth: number;
}

/** Caches fill and code is compiled during this share of the time; growth counts from then on. */
const WARM_UP = 0.2;
const MAX_GROWTH = 16 << 20;

setFlagsFromString('--expose-gc');
const collect = runInNewContext('gc') as () => void;

function memory() {
  // Buffers are freed one collection after they die.
  collect();
  collect();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

const { target, seconds, seed, progress, input } = workerData as Job;
const { seeds, run } = (await import(`./targets/${target}.ts`)) as Target;
const inputs = mutations(seeds, new Random(seed));

async function runFor(share: number) {
  for (const end = performance.now() + share * seconds * 1000; performance.now() < end;) {
    const next = inputs.next().value;
    input.set(next);
    progress[0]!++;
    progress[1] = next.length;
    run(next);
    // What a target has put off to the next tick would otherwise pile up.
    if (progress[0]! % 256 === 0) await setImmediate();
  }
}

await runFor(WARM_UP);
const before = memory();
await runFor(1 - WARM_UP);
const growth = memory() - before;
parentPort!.postMessage({
  growth,
  fault: growth > MAX_GROWTH ? `Memory grew by ${growth} bytes.` : undefined,
} satisfies Report);
