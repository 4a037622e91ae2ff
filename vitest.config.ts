import { defineConfig } from 'vitest/config';

const PROCESSOR_BOUND = { groupOrder: 0, maxWorkers: 2 };
/** These start once the others are done. They often wait, so a third worker keeps two cores busy. */
const REAL_TIME = { groupOrder: 1, maxWorkers: 3 };

// The time limits only end a test that hangs, so they leave room for a machine ten times slower than usual.
const project = (name: string, { groupOrder, maxWorkers }: typeof PROCESSOR_BOUND) => ({
  test: {
    name,
    include: [`test/${name}/**/*.test.ts`],
    sequence: { groupOrder },
    maxWorkers,
    testTimeout: 300_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: 60_000 } },
  },
});

export default defineConfig({
  test: {
    projects: [
      project('unit', PROCESSOR_BOUND),
      project('simulation', PROCESSOR_BOUND),
      project('lab', REAL_TIME),
      project('ui', REAL_TIME),
    ],
  },
});
