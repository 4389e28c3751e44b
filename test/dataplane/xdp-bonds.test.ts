// XDP never touches a bond itself, so these need no bonding in the kernel: any device stands for one. test/vm has
// real bonds.
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { parsePrefix } from '../../src/net/address.js';
import { ip, multicast, patched, tagged } from '../support/dataplane/frames.js';
import { Rig } from '../support/dataplane/rig.js';
import { copiesIn, FLOW, setRoutes, transitFrame } from '../support/dataplane/star.js';

const BONDS = { west: ['w0', 'w1'], east: ['e0', 'e1'], lan: ['l0', 'l1', 'l2'] };
const MEMBERS = Object.values(BONDS).flat();
const FLOWS = Array.from({ length: 60 }, (_, low) => ({ ...FLOW, group: `232.1.1.${low}` }));
const rig = new Rig();

const bondOf = (member) => Object.keys(BONDS).find((bond) => BONDS[bond].includes(member));

function activate(names, masterOf = bondOf) {
  const pairs = names.map((name) => [name, masterOf(name)].map((each) => rig.ports[each].ifindex));
  rig.dataplane.setActiveMembers(new Map(pairs));
}

beforeAll(async () => {
  for (const name of ['core0', 'west', 'east', 'vf', ...MEMBERS]) rig.addPort(name, 'core', { tags: [7] });
  for (const name of ['lan', 'source']) rig.addPort(name, 'access', { instance: 'public' });
  const bond = (name) => ({
    ...rig.ports[name],
    bondMembers: BONDS[name].map((member) => rig.ports[member]),
  });
  const vlan = {
    ...bond('east'),
    name: 'east.7',
    ifindex: rig.addStandIn(),
    trunk: { ...rig.ports.east, vlan: 7 },
  };
  const synthetic = { ...rig.ports.core0, virtualFunctions: [rig.ports.vf.ifindex] };
  await rig.start({ ports: [synthetic, rig.ports.source, vlan, ...Object.keys(BONDS).map(bond)] });
  setRoutes(rig, { 2: 2, 3: 3, 4: 4 }, { 2: 'west', 3: 'east', 4: 'east.7' });
  rig.dataplane.setRoots([{ prefix: parsePrefix('2001:db8::/112'), instance: 'public' }]);
  for (const flow of FLOWS)
    rig.dataplane.setFlow({ instance: 'public', ...flow, bfrIds: [2], ports: ['lan'] });
});
beforeEach(() => activate(MEMBERS));
afterAll(() => rig.close());

/** For each entropy, the members that its copies left by. */
async function membersByEntropy(bfrIds) {
  const frames = FLOWS.map((_, entropy) => transitFrame(rig, bfrIds, { entropy }));
  const copies = copiesIn((await rig.exchange('core0', ...frames)).out);
  for (const { port, frame } of copies)
    expect(frame.toString('hex', 6, 12)).toBe(
      rig.ports[port[0] === 'w' ? 'west' : 'east'].mac.replaceAll(':', ''),
    );
  return FLOWS.map((_, entropy) =>
    copies
      .flatMap((copy) => (copy.entropy === entropy ? copy.port : []))
      .sort()
      .join(),
  );
}

/** For each flow, the access bond's members that it left by. */
async function membersByFlow(port, frameOf) {
  const { out } = await rig.exchange(port, ...FLOWS.map(frameOf));
  const on = (low) =>
    BONDS.lan.flatMap((name) => (out[name] ?? []).flatMap((frame) => (frame[33] === low ? name : [])));
  return FLOWS.map((_, low) => on(low).join());
}

/** Asks until no packet is queued any more. The answer must never change. */
async function onEveryPath(ask) {
  const first = await ask();
  await expect
    .poll(async () => {
      const before = rig.dataplane.counters()['replication-queued'];
      expect(await ask()).toEqual(first);
      return rig.dataplane.counters()['replication-queued'] - before;
    })
    .toBe(0);
  return first;
}

test('the entropy picks one member, in the same place on every bond', async () => {
  const members = await onEveryPath(() => membersByEntropy([2, 3]));
  expect(new Set(members)).toEqual(new Set(['e0,w0', 'e1,w1']));
  expect(rig.dataplane.portTraffic('west')).toMatchObject({ sentOnTc: { packets: 0 } });
});

test.each([
  ['an ingress', 'source', (flow) => multicast(flow)],
  ['an egress', 'core0', (flow) => transitFrame(rig, [1], { payload: ip(flow), entropy: 0 })],
])(
  'at %s flows use all members of an access bond, and only those of a failed one move',
  async (_, port, frameOf) => {
    const before = await onEveryPath(() => membersByFlow(port, frameOf));
    expect(new Set(before)).toEqual(new Set(BONDS.lan));
    activate(MEMBERS.filter((name) => name !== 'l1'));
    const after = await onEveryPath(() => membersByFlow(port, frameOf));
    expect(new Set(after.filter((_, flow) => before[flow] === 'l1'))).toEqual(new Set(['l0', 'l2']));
    expect(after.filter((_, flow) => before[flow] !== 'l1')).toEqual(before.filter((name) => name !== 'l1'));
  },
);

test('a backup member sends nothing, and a bond without an active member loses only its own copies', async () => {
  activate(['w1']);
  const lost = rig.dataplane.counters()['copy-lost'];
  expect(new Set(await membersByEntropy([2, 3]))).toEqual(new Set(['w1']));
  expect(rig.dataplane.counters()['copy-lost'] - lost).toBe(FLOWS.length);
});

test('multicast that a switch floods to all members is forwarded from the active one alone', async () => {
  activate(['w0', 'l2']);
  const results = [];
  for (const member of BONDS.lan) results.push(await rig.exchange(member, multicast(FLOW)));
  expect(results.map(({ out, passed }) => [Object.keys(out), passed.length])).toEqual([
    [[], 1],
    [[], 1],
    [['w0'], 0],
  ]);
  expect(rig.dataplane.portTraffic('lan').received.packets).toBe(1);
});

test('a member that has moved to another bond carries nothing of its old one', async () => {
  activate(['w0', 'w1', 'l0'], (name) => (name === 'w0' ? 'west' : 'east'));
  expect(new Set(await membersByEntropy([2]))).toEqual(new Set(['w0']));
  expect((await rig.exchange('l0', multicast(FLOW))).out).toEqual({});
});

test('a VLAN of a bond receives and sends on its members', async () => {
  activate(['w0', 'e1']);
  const mac = Buffer.from(rig.ports.east.mac.replaceAll(':', ''), 'hex');
  const frame = tagged(7, patched(transitFrame(rig, [3, 4]), 0, ...mac));
  const tags = await onEveryPath(async () => {
    const { out } = await rig.exchange('e1', frame);
    return [Object.keys(out), out.e1.map((copy) => copy.readUInt16BE(12)).sort()];
  });
  expect(tags).toEqual([['e1'], [0x8100, 0x86dd]]);
});

test("what a synthetic NIC's virtual function receives is the NIC's", async () => {
  // hv_netvsc passes its program on to the virtual function.
  await rig.dataplane.attaching.attachXdp(rig.ports.vf);
  const before = rig.dataplane.portTraffic('core0').received.packets;
  const { out } = await rig.exchange('vf', transitFrame(rig, [2]));
  expect(copiesIn(out).map(({ bfrIds }) => bfrIds)).toEqual([[2]]);
  expect(rig.dataplane.portTraffic('core0').received.packets).toBe(before + 1);
});
