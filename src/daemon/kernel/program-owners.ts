// Whose a program is. A bierd puts the same one on all its ports, its own veths among them, so that can be told
// without CAP_SYS_ADMIN, which opening a program takes.
import { type Interface, listInterfaces } from '../../linux/interfaces.js';
import type { Netlink } from '../../linux/netlink.js';
import { parsePaths } from '../../linux/next-hops.js';
import { tcProgramId } from '../../linux/tc.js';
import { isPrivateName } from './veth-names.js';

/** On either hook. */
export function programsOn({ ifindex, xdpProgramId }: Interface): number[] {
  return [xdpProgramId, tcProgramId(ifindex, 'ingress')].filter((id): id is number => Boolean(id));
}

/** The ifindexes of the ports of any bierd but the one whose veths have these inner ends. */
export function portsOfOthers(netlink: Netlink, ownVeths: ReadonlySet<string>): Set<number> {
  const interfaces = listInterfaces(netlink);
  const veths = interfaces.filter(({ name }) => isPrivateName(name) && !ownVeths.has(name));
  const programs = new Set(veths.flatMap(programsOn));
  if (programs.size === 0) return new Set();
  const attached = interfaces.filter((each) => programsOn(each).some((id) => programs.has(id)));
  const ports = new Set(attached.map(({ ifindex }) => ifindex));
  for (const { ifindex, vlan } of interfaces) if (vlan && ports.has(vlan.parent)) ports.add(ifindex);
  return ports;
}

/** Every bierd uses the same protocol numbers, so another's routes are known by the ports that they leave by. */
export function routesOfOthers(netlink: Netlink, ownVeths: readonly string[]): (route: Buffer) => boolean {
  const ports = portsOfOthers(netlink, new Set(ownVeths));
  return (route) => ports.size > 0 && parsePaths(route).some(({ ifindex }) => ports.has(ifindex));
}
