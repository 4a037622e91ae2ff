import { defineConfig } from 'vitest/config';

const project = (name: string, options: object) => ({
  test: { name, include: [`test/${name}/**/*.test.ts`], testTimeout: 120_000, hookTimeout: 60_000, ...options },
});

export default defineConfig({
  test: {
    projects: [
      project('unit', { sequence: { groupOrder: 0 } }),
      project('simulation', { sequence: { groupOrder: 0 } }),
      // These two run on real time, so they wait until the processor-bound groups are done.
      project('lab', { sequence: { groupOrder: 1 }, testTimeout: 180_000 }),
      project('ui', { sequence: { groupOrder: 1 }, testTimeout: 180_000 }),
    ],
    maxWorkers: 2,
  },
});
