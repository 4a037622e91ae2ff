import { defineConfig } from 'vitest/config';

// The time limits only end a test that hangs, so they leave room for a machine ten times slower than usual.
const project = (name: string, groupOrder: number) => ({
  test: {
    name,
    include: [`test/${name}/**/*.test.ts`],
    sequence: { groupOrder },
    testTimeout: 300_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: 60_000 } },
  },
});

export default defineConfig({
  test: {
    // The last two run on real time, so they wait until the processor-bound groups are done.
    projects: [project('unit', 0), project('simulation', 0), project('lab', 1), project('ui', 1)],
    maxWorkers: 2,
  },
});
