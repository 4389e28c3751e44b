// Tells XDP which member of a bond transmits each lane, and which members may receive; see bpf/lib/bond.h.
import { abi } from '../abi.js';
import type { ActiveMembers } from '../types.js';
import { type Maps, NO_PORT } from './definitions.js';
import type { Device, Layout } from './layout.js';

/** The lanes of an inactive member are shared among the active ones, and no other lane moves. */
function memberFor(lane: number, members: readonly Device[], active: readonly Device[]): Device | undefined {
  const own = members[lane % members.length];
  return own && active.includes(own) ? own : active[Math.floor(lane / members.length) % active.length];
}

export function writeBonds(maps: Maps, layout: Layout, activeMembers: ActiveMembers): void {
  const { BOND_LANES } = abi().constants;
  const links = new Map(layout.portsOn('xdp').map((port) => [port.link.slot, port]));
  for (const [slot, { bondMembers, virtualFunctions = [], devices, link }] of links) {
    for (const ifindex of virtualFunctions) maps.masters.publish(layout.slotOf(ifindex), slot);
    if (!layout.hasBonds) continue;
    const active = devices.xdp.filter(
      ({ ifindex }) => !bondMembers || activeMembers.get(ifindex) === link.ifindex,
    );
    for (const member of devices.xdp)
      maps.masters.publish(member.slot, active.includes(member) ? slot : NO_PORT);
    for (let lane = 0; lane < BOND_LANES; lane++)
      maps.lanes.publish(slot * BOND_LANES + lane, memberFor(lane, devices.xdp, active)?.slot ?? NO_PORT);
  }
  if (layout.hasBonds) maps['.data.replication'].increment(0);
}
