// What `make test-vm` runs inside the VM, where everything takes 10 to 40 times as long.
import { defineConfig } from 'vitest/config';
import base from '../../../vitest.config.js';

const dataplane = 'test/dataplane/*.test.ts';
const [, tc] = base.test.projects;

export default defineConfig({
  test: {
    projects: [
      { extends: true, test: { name: 'all', include: ['test/vm/guest/*.guest.ts', dataplane] } },
      tc,
    ],
    reporters: ['verbose', './test/support/summary-reporter.ts'],
    testTimeout: 1_200_000,
    hookTimeout: 1_200_000,
    expect: { poll: { timeout: 90_000, interval: 200 } },
    maxWorkers: 1,
  },
});
