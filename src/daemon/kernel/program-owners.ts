// Tells which bierd in a namespace owns a port or a route. Each bierd attaches the same programs to all its ports, its
// own veths included, so comparing program ids is enough. Opening a program would take CAP_SYS_ADMIN.
import { type Interface, listInterfaces } from '../../linux/interfaces.js';
import type { Netlink } from '../../linux/netlink.js';
import { parsePaths } from '../../linux/next-hops.js';
import { filterProgram } from '../../linux/tc.js';
import { tcxPrograms } from '../../linux/tcx.js';
import { isPrivateName } from './veth-names.js';

/** The ids of an interface's XDP and tc ingress programs. */
function programsOn({ ifindex, xdpProgramId }: Interface, mostByTcx = Infinity): number[] {
  const ids = [
    xdpProgramId,
    ...tcxPrograms(ifindex, 'ingress').slice(0, mostByTcx),
    filterProgram(ifindex, 'ingress'),
  ];
  return ids.filter((id): id is number => Boolean(id));
}

/** The ids of a bierd's programs on one of its veths. Others may attach by tcx too, and bierd keeps them behind. */
export const ownersPrograms = (veth: Interface): number[] => programsOn(veth, 1);

/** Gives the test of whether a device has another bierd's program. */
export function hasProgramOfOthers(
  interfaces: readonly Interface[],
  ownVeths: ReadonlySet<string>,
): (device: Interface) => boolean {
  const veths = interfaces.filter(({ name }) => isPrivateName(name) && !ownVeths.has(name));
  const programs = new Set(veths.flatMap(ownersPrograms));
  // A program that is on our own veths too is an agent's that attaches to every interface.
  for (const veth of interfaces.filter(({ name }) => ownVeths.has(name)))
    for (const id of programsOn(veth)) programs.delete(id);
  return (device) => programs.size > 0 && programsOn(device).some((id) => programs.has(id));
}

function devicesAmong(interfaces: readonly Interface[], ownVeths: ReadonlySet<string>): Interface[] {
  return interfaces.filter(hasProgramOfOthers(interfaces, ownVeths));
}

/** The ifindexes of the devices with other bierds' programs. `ownVeths` names the inner ends of this bierd's veths. */
export function devicesOfOthers(netlink: Netlink, ownVeths: ReadonlySet<string>): Set<number> {
  return new Set(devicesAmong(listInterfaces(netlink), ownVeths).map(({ ifindex }) => ifindex));
}

/** As devicesOfOthers, with the VLANs of those devices. */
export function portsOfOthers(netlink: Netlink, ownVeths: ReadonlySet<string>): Set<number> {
  const interfaces = listInterfaces(netlink);
  const ports = new Set(devicesAmong(interfaces, ownVeths).map(({ ifindex }) => ifindex));
  for (const { ifindex, vlan } of interfaces) if (vlan && ports.has(vlan.parent)) ports.add(ifindex);
  return ports;
}

/** Every bierd uses the same protocol numbers, so another bierd's routes are recognized by their outgoing ports. */
export function routesOfOthers(netlink: Netlink, ownVeths: readonly string[]): (route: Buffer) => boolean {
  const ports = portsOfOthers(netlink, new Set(ownVeths));
  return (route) => ports.size > 0 && parsePaths(route).some(({ ifindex }) => ports.has(ifindex));
}
