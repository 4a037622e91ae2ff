import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/system/*.test.ts'],
    globalSetup: 'test/system/prepare.ts',
    reporters: 'verbose',
    // An emulated processor is slow, and slower on a busy machine.
    testTimeout: 1_200_000,
    hookTimeout: 1_200_000,
    expect: { poll: { timeout: 600_000, interval: 3000 } },
    fileParallelism: false,
    // Each test goes on from where the last one left the machine.
    bail: 1,
  },
});
