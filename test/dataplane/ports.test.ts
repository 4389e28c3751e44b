// Attaching, and the limit on flows.
import { expect, onTestFinished, test } from 'vitest';
import { findInterface } from '../../src/linux/interfaces.js';
import { attachTc, detachTc, tcPrograms } from '../../src/linux/tc.js';
import { hasTcx } from '../../src/linux/tcx.js';
import { multicast } from '../support/dataplane/frames.js';
import { reached, rig, start } from '../support/dataplane/square.js';
import { copiesIn, FLOW } from '../support/dataplane/star.js';
import { foreignProgram } from '../support/foreign-programs.js';

function isAttached(name) {
  const { ifindex, xdpProgramId } = findInterface(rig.netlink, name);
  return Boolean(xdpProgramId ?? tcPrograms(ifindex, 'ingress')[0]);
}

test('a flow beyond the limit is refused and counted, and the others go on', async () => {
  await start({ maxFlows: 2 });
  const flows = [1, 2, 3].map((low) => ({ ...FLOW, group: `232.1.1.${low}` }));
  const add = (flow) => rig.dataplane.setFlow({ instance: 'public', bfrIds: [2], ports: [], ...flow });
  expect([...flows, flows[0]].map(add)).toEqual([true, true, false, true]);
  const { counters } = await rig.exchange('lan0', ...flows.map((flow) => multicast(flow)));
  expect(counters).toEqual({ 'ingress-forwarded': 2, 'ingress-no-flow': 1 });
  expect(rig.dataplane.counters()['flow-limit']).toBe(1);
});

test('a port that has gone is named, and the running router stays as it was', async () => {
  await start();
  const gone = { ...rig.ports.core1, name: 'gone0', ifindex: 9999 };
  await expect(rig.configure({ ports: [...Object.values(rig.ports), gone] })).rejects.toThrow(/gone0/);
  expect(await reached([2, 3, 4, 5])).toEqual([2, 3, 4, 5]);
});

test('a port that cannot be attached leaves no program on the other new ones', async () => {
  await rig.start({ ports: [rig.ports.core2] });
  const gone = { ...rig.ports.core1, name: 'gone0', ifindex: 9999 };
  await expect(rig.configure({ ports: [...Object.values(rig.ports), gone] })).rejects.toThrow(/gone0/);
  expect(Object.keys(rig.ports).filter(isAttached)).toEqual(['core2']);
});

test('a port that leaves the configuration is detached, and so are all at the end', async () => {
  await start();
  await rig.configure({ ports: [rig.ports.core0, rig.ports.lan0] });
  expect(Object.keys(rig.ports).filter(isAttached)).toEqual(['core0', 'lan0']);
  await rig.dataplane.close();
  expect(Object.keys(rig.ports).filter(isAttached)).toEqual([]);
});

test('the other hook takes over, and hands back', async () => {
  await start();
  for (const hook of [rig.mode === 'tc' ? 'xdp' : 'tc', rig.mode]) {
    await rig.configure({ hook });
    const { ifindex, xdpProgramId } = findInterface(rig.netlink, 'core0');
    expect([Boolean(xdpProgramId), tcPrograms(ifindex, 'ingress').length]).toEqual([hook === 'xdp', 1]);
    expect(await reached([2, 3, 4, 5])).toEqual([2, 3, 4, 5]);
  }
});

test('no device has its XDP program replaced by a new port, larger tables or a capture', async () => {
  await rig.start({ hook: 'xdp', ports: [rig.ports.core0, rig.ports.lan0] });
  const { ifindex } = rig.ports.core0;
  const programs = () => [
    findInterface(rig.netlink, ifindex).xdpProgramId,
    ...tcPrograms(ifindex, 'ingress'),
  ];
  const seen = [programs()];
  await rig.configure({ hook: 'xdp' });
  seen.push(programs());
  for (let low = 0; low < 2000; low++)
    rig.dataplane.setFlow({
      instance: 'public',
      group: `232.1.${low >> 8}.${low & 255}`,
      bfrIds: [],
      ports: [],
    });
  await expect.poll(programs).not.toEqual(seen.at(-1));
  seen.push(programs());
  await rig.dataplane.capture({}, () => undefined);
  seen.push(programs());
  expect([0, 1].map((hook) => new Set(seen.map((ids) => ids[hook])).size)).toEqual([1, 4]);
});

test.skipIf(!hasTcx()).each(['egress', 'ingress'])(
  "another's program that accepts all at every %s changes no copy",
  async (hook) => {
    const agent = foreignProgram('accept_all');
    const devices = [
      rig.segmenter.entry,
      ...[rig.segmenter, ...Object.values(rig.ports)].map(({ ifindex }) => ifindex),
    ];
    const attach = () => devices.forEach((ifindex) => attachTc(ifindex, hook, agent, new Set()));
    const detach = () => devices.forEach((ifindex) => detachTc(ifindex, hook, new Set([agent.id])));
    const expectCopies = async () => {
      expect(await reached([2, 3, 4, 5])).toEqual([2, 3, 4, 5]);
      const { out } = await rig.exchange('lan0', multicast(FLOW));
      expect(copiesIn(out).map(({ bfrIds }) => bfrIds)).toEqual([[2], [3]]);
    };
    onTestFinished(detach);
    await rig.dataplane.close();
    attach();
    await start();
    rig.dataplane.setFlow({ instance: 'public', ...FLOW, bfrIds: [2, 3], ports: [] });
    await expectCopies();

    // It starts again, and puts itself first.
    detach();
    attach();
    await rig.dataplane.mend();
    await expectCopies();
    for (const ifindex of devices) expect(tcPrograms(ifindex, hook).at(-1)).toBe(agent.id);
  },
);
