import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/wine/*.test.ts'],
    globalSetup: 'test/wine/prepare.ts',
    testTimeout: 600_000,
    // They share one Wine system.
    fileParallelism: false,
  },
});
