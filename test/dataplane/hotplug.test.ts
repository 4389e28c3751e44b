// Ports that come and go within one load of the programs.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { LIMITS } from '../../src/bier/limits.js';
import { tcPrograms } from '../../src/linux/tc.js';
import { parsePrefix } from '../../src/net/address.js';
import { multicast } from '../support/dataplane/frames.js';
import { instance, Rig } from '../support/dataplane/rig.js';

const FLOW = { source: '10.0.0.1', group: '232.1.1.1' };
const rig = new Rig();
const pods = {};

async function plug(...ports) {
  rig.dataplane.setHotplugPorts(ports);
  await rig.dataplane.attaching.settled();
}

const reachedFrom = async (name) => Object.keys((await rig.exchange(name, multicast(FLOW))).out).sort();

beforeAll(async () => {
  const lan = rig.addPort('lan', 'access', { instance: 'public' });
  for (const name of ['pod0', 'pod1'])
    pods[name] = rig.addPort(name, 'access', { instance: 'public', afterTc: true });
  const hotplug = { isolates: false };
  const dataplane = await rig.start({
    ports: [lan],
    instances: [instance({ hotplug }), instance({ name: 'red', hotplug })],
  });
  dataplane.setFlow({
    ...FLOW,
    instance: 'public',
    bfrIds: [],
    ports: ['lan', 'pod0', 'pod1'],
    rpfCheck: true,
  });
  dataplane.setRpfRoutes([
    { instance: 'public', prefix: parsePrefix('10.0.0.1/32'), port: 'pod0', forwards: true },
  ]);
});
afterAll(() => rig.close());

test('a flow and an RPF route that name a port take effect while their instance has it', async () => {
  expect(await reachedFrom('pod0')).toEqual([]);
  await plug(pods.pod0);
  expect(await reachedFrom('pod0')).toEqual(['lan']);
  await plug(pods.pod0, pods.pod1);
  expect([await reachedFrom('pod0'), await reachedFrom('pod1')]).toEqual([['lan', 'pod1'], []]);
  await plug(pods.pod0, { ...pods.pod1, instance: 'red' });
  expect(await reachedFrom('pod0')).toEqual(['lan']);
});

test("a former port's slot gives its next port neither its flows nor its counts", async () => {
  await plug(pods.pod0, pods.pod1);
  expect(await reachedFrom('pod0')).toEqual(['lan', 'pod1']);
  // Each round takes one slot, and the last rounds reuse those of the first.
  for (let round = 0; round < LIMITS.ports + 40; round++) {
    const renamed = { ...pods.pod1, name: `new${round}` };
    await plug(pods.pod0, renamed);
    if (round < LIMITS.ports) continue;
    expect(rig.dataplane.portTraffic(renamed.name).sent.packets).toBe(0);
    if (round % 8 === 0) expect(await reachedFrom('pod0')).toEqual(['lan']);
  }
  for (let phase = 0; phase < 2; phase++) await rig.dataplane.findLostCopies();
  expect(rig.dataplane.counters()).toMatchObject({ 'copy-lost': 0, 'map-update-failed': 0 });
  expect(rig.errors).toEqual([]);
});

test('a port that cannot be attached is named, and holds up no other', async () => {
  await plug();
  await plug({ ...pods.pod1, name: 'gone', ifindex: 9999 }, pods.pod0);
  expect(rig.dataplane.attaching.refusal(9999)).toBe('interface gone does not exist');
  expect(await reachedFrom('pod0')).toEqual(['lan']);
});

test("an interface that gets a deleted port's ifindex gets nothing, until it is a port itself", async () => {
  const add = (name) => rig.addPort(name, 'access', { instance: 'public', afterTc: true, ifindex: 77 });
  const flowTo = (...ports) =>
    rig.dataplane.setFlow({ ...FLOW, instance: 'public', bfrIds: [], ports, rpfCheck: true });
  flowTo('lan', 'first');
  await plug(pods.pod0, add('first'));
  expect(await reachedFrom('pod0')).toEqual(['first', 'lan']);
  rig.deletePort('first');
  const second = add('second');
  expect(await reachedFrom('pod0')).toEqual(['lan']);

  flowTo('lan', 'second');
  await plug(pods.pod0, second);
  expect(await reachedFrom('pod0')).toEqual(['lan', 'second']);
  expect(tcPrograms(77, 'ingress')).toEqual(
    expect.arrayContaining([tcPrograms(pods.pod0.ifindex, 'ingress')[0]]),
  );

  rig.deletePort('second');
  add('second');
  await rig.dataplane.mend();
  expect(await reachedFrom('pod0')).toEqual(['lan', 'second']);
});
