// That the benchmark fails when a contender's copies are wrong.
import { expect, onTestFinished, test } from 'vitest';
import { ceiling } from '../../../scripts/bench/contenders/ceiling.js';
import { chooseCpus } from '../../../scripts/bench/cores.js';
import { Network } from '../../../scripts/bench/network.js';
import { Rig } from '../../../scripts/bench/rig.js';
import { USUAL_SHAPE, Workload } from '../../../scripts/bench/workload.js';

/** A bare broadcast, whose copies equal the input. */
async function bareRig(shape, claims = {}) {
  const workload = new Workload({ ...USUAL_SHAPE, ports: 2, payloadBytes: 1316, ...shape }, [2]);
  const network = new Network(workload.neighbors, workload.shape);
  onTestFinished(() => network.remove());
  await network.build();
  const contender = { ...ceiling(network, workload), ...claims };
  return new Rig({ name: 'bare' }, contender, network, workload, chooseCpus().router);
}

test.each([
  ['on a port each', {}],
  ['on one port', { wiring: 'one-port' }],
  ['on VLANs', { wiring: 'vlans' }],
])('copies that are not addressed to their neighbours are wrong %s', async (_, shape) => {
  const rig = await bareRig(shape, { speaksBier: true });
  await expect(rig.prepare(2)).rejects.toThrow('wrong frames');
});

test('copies must differ from flow to flow as the rotation says', async () => {
  const withFlows = (variants) => bareRig({ role: 'ingress', rotation: { of: 'flows', variants } });
  await (await withFlows(1)).prepare(2);
  await expect((await withFlows(2)).prepare(2)).rejects.toThrow('wrong frames');
});

test('a contender that should spread its queue and does not is refused', async () => {
  const rig = await bareRig({ cpus: [0, 1] }, { pid: process.ppid });
  await expect(rig.prepare(2)).rejects.toThrow('has no cpumap');
});
