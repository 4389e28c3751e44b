// Every core and access port is a bond of two igb.
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { Streams } from '../../support/lab/streams.js';
import { ACTIVE_BACKUP, LACP, membersInUse, meter } from '../support/bonds.js';
import { setCable } from '../support/cables.js';
import { GROUPS, sharedLine } from '../support/line.js';
import { untilNone } from '../support/wait.js';

const PORTS = {
  ingress: ['a', 'access'],
  core: ['a', 'core'],
  egress: ['b', 'access'],
};
const SIZE = 1316;
/** What `expectExact` sends of that size, which is far more than LACP, IGMP and probes add up to. */
const FLOW_BYTES = 20 * SIZE;

function settled(line, kind) {
  return untilNone('bonds that have not settled', async () => {
    const unsettled = [];
    for (const end of line.ends) if (!kind.isSettled(end, await membersInUse(line, end))) unsettled.push(end);
    return unsettled;
  });
}

function bondedLine(kind) {
  const line = sharedLine(kind.bundle);
  beforeEach(() => settled(line, kind));
  return line;
}

async function openFlows(line, groups) {
  const flows = [];
  for (const group of groups) flows.push(await line.flow(group));
  for (const [sender, receiver] of flows) await sender.reach(receiver);
  return flows;
}

async function expectLossToStop(streams) {
  const first = await streams.arrive();
  await streams.arrive(20);
  await streams.expectSince(first);
}

async function expectFailover(line, kind, end) {
  const streams = new Streams();
  const flows = await openFlows(line, GROUPS.slice(0, 6));
  streams.all = flows.map(([sender, receiver]) => ({ sender, receiver }));
  const carried = await meter(line, end);
  onTestFinished(() => streams.stop());
  streams.start();
  await expectLossToStop(streams);

  const bytes = await carried();
  const [busiest] = (await membersInUse(line, end)).sort((one, other) => bytes[other] - bytes[one]);
  onTestFinished(() => setCable(busiest, true));
  setCable(busiest, false);
  await expect.poll(() => membersInUse(line, end)).not.toContain(busiest);
  await expectLossToStop(streams);

  const carriedAgain = await meter(line, end);
  setCable(busiest, true);
  await line.cablesUp();
  await settled(line, kind);
  if (kind.takesMemberBack(end))
    await expect.poll(async () => (await carriedAgain())[busiest]).toBeGreaterThan(FLOW_BYTES);
  await expectLossToStop(streams);
  // While members change, datagrams may be lost, but none may come twice.
  await streams.expectSince(0, () => Infinity);
}

function testPorts(line, kind) {
  it('auto takes xdp', () => line.expectHook('xdp'));

  it('delivers', async () => line.expectExact(await line.flow()));

  it.for(Object.keys(PORTS))('survives the loss and return of a member of the %s port', (port) =>
    expectFailover(line, kind, line.end(...PORTS[port])),
  );
}

/** Last in each `describe`, as it replaces the ports. */
function testVlans(line, kind) {
  it('delivers between VLANs', async () => {
    await line.configure({ vlans: true });
    await settled(line, kind);
    await line.expectVlansServed();
  });

  it('auto takes xdp for VLANs', async () => {
    await line.configure({ vlans: true });
    await line.expectHook('xdp', true);
  });
}

/** Requires exact delivery of `flows`, during which each member of these ports carries a whole flow at least. */
async function expectAllMembersCarry(line, ports, flows) {
  const meters = await Promise.all(ports.map((port) => meter(line, line.end(...port))));
  for (const flow of flows) await line.expectExact(flow, [SIZE]);
  for (const carried of meters) {
    for (const [nic, bytes] of Object.entries(await carried()))
      expect(bytes, `bytes through ${nic}`).toBeGreaterThan(FLOW_BYTES);
  }
}

describe('LACP', () => {
  const line = bondedLine(LACP);
  testPorts(line, LACP);

  it('spreads flows over both members', async () =>
    expectAllMembersCarry(line, Object.values(PORTS), await openFlows(line, GROUPS)));

  testVlans(line, LACP);
});

describe('active-backup', () => {
  const line = bondedLine(ACTIVE_BACKUP);
  testPorts(line, ACTIVE_BACKUP);

  it('ignores multicast that reaches an inactive member', async () =>
    expectAllMembersCarry(line, [PORTS.ingress, PORTS.egress], [await line.flow()]));

  testVlans(line, ACTIVE_BACKUP);
});
