// Attaching, and the limit on flows.
import { expect, test } from 'vitest';
import { Dataplane } from '../../src/dataplane/dataplane.js';
import { findInterface } from '../../src/linux/interfaces.js';
import { tcProgramId } from '../../src/linux/tc.js';
import { multicast } from '../support/dataplane/frames.js';
import { router } from '../support/dataplane/rig.js';
import { reached, rig, start } from '../support/dataplane/square.js';
import { FLOW } from '../support/dataplane/star.js';

function isAttached(name) {
  const { ifindex, xdpProgramId } = findInterface(rig.netlink, name);
  return Boolean(xdpProgramId ?? tcProgramId(ifindex, 'ingress') ?? tcProgramId(ifindex, 'egress'));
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

test('another program on one port leaves none attached to the rest', async () => {
  await rig.start({ ports: [rig.ports.core2] });
  const second = new Dataplane({ log: console, onNotice: () => undefined });
  await expect(second.configure(router({ mode: rig.mode, ports: Object.values(rig.ports) }))).rejects.toThrow(
    'core2 already has another',
  );
  await second.close();
  expect(Object.keys(rig.ports).filter(isAttached)).toEqual(['core2']);
});

test('a port that leaves the configuration is detached, and so are all at the end', async () => {
  await start();
  await rig.configure({ ports: [rig.ports.core0, rig.ports.lan0] });
  expect(Object.keys(rig.ports).filter(isAttached)).toEqual(['core0', 'lan0']);
  await rig.dataplane.close();
  expect(Object.keys(rig.ports).filter(isAttached)).toEqual([]);
});

test('the other mode takes over, and hands back', async () => {
  await start();
  for (const mode of [rig.mode === 'tc' ? 'xdp' : 'tc', rig.mode]) {
    await rig.configure({ mode });
    const { ifindex, xdpProgramId } = findInterface(rig.netlink, 'core0');
    expect([xdpProgramId, tcProgramId(ifindex, 'egress')].map(Boolean)).toEqual([
      mode === 'xdp',
      mode === 'tc',
    ]);
    expect(await reached([2, 3, 4, 5])).toEqual([2, 3, 4, 5]);
  }
});
