// On these kernels, a copy that is dropped on a cpumap's CPU races with the receiving CPU for its page pool.
import { availableParallelism } from 'node:os';
import { expect, it } from 'vitest';
import { sharedLab } from '../../support/lab/lab.js';

const lab = sharedLab(`
underlay: none
routers: { a: {}, b: { daemon: false } }
links: [[a, b]]
`);

function expectRefusal({ code, stdout, stderr }) {
  expect(stdout + stderr).toContain('dataplane.cpus');
  expect(stdout + stderr).not.toContain('unknown key');
  expect(code).not.toBe(0);
}

it('dataplane.cpus is refused by name, at a reload and at a start', async () => {
  // The CPU exists, so the kernel is the only reason.
  expect(availableParallelism()).toBe(2);
  lab.editConfig('a', (config) => (config.dataplane = { cpus: [1] }));
  expectRefusal(await lab.bierctl('a', 'reload'));

  await lab.stop('a');
  const { config, stateDir } = lab.paths('a');
  expectRefusal(await lab.exec('a', 'bierd', ['--config', config, '--state-dir', stateDir]));
});
