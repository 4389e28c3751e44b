// What `make test-vm` runs inside the VM, where everything takes 10 to 40 times as long.
import { defineConfig } from 'vitest/config';
import base from '../../../vitest.config.js';
import { DRIVER } from '../support/driver.js';

const guests = (...names) => names.map((name) => `test/vm/guest/${name}.guest.ts`);
const FILES = {
  virtio_net: [...guests('ports', 'offloads', 'filters', 'pktgen', 'cpus'), 'test/dataplane/*.test.ts'],
  igb: guests(
    'delivery',
    'restart',
    'legacy-rx',
    'bonds',
    'refusals',
    'pktgen',
    'cpus',
    'vrf-rpf',
    'vrf-routers',
    'wireguard',
  ),
  vmxnet3: guests('delivery', 'restart'),
  e1000e: guests('delivery', 'restart'),
};
const [, tc] = base.test.projects;

export default defineConfig({
  test: {
    projects: [
      { extends: true, test: { name: 'all', include: FILES[DRIVER] } },
      ...(DRIVER === 'virtio_net' ? [tc] : []),
    ],
    reporters: ['verbose', './test/support/summary-reporter.ts'],
    testTimeout: 1_200_000,
    hookTimeout: 1_200_000,
    expect: { poll: { timeout: 90_000, interval: 200 } },
    maxWorkers: 1,
  },
});
