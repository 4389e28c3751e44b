import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    projects: [
      { extends: true, test: { name: 'all', include: ['test/**/*.test.ts'] } },
      {
        extends: true,
        test: {
          name: 'tc',
          include: ['test/dataplane/*.test.ts'],
          exclude: ['test/dataplane/{abi,xdp-*}.test.ts'],
          env: { DATAPLANE_MODE: 'tc' },
        },
      },
    ],
    reporters: ['default', './test/support/summary-reporter.ts'],
    // Limits for a hang on a busy machine. No test depends on how long it takes.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: 45_000, interval: 25 } },
    // Labs mostly wait for protocol timers, so two cores have room for a third worker.
    maxWorkers: 3,
  },
});
