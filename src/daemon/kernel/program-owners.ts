// Tells which bierd in a namespace owns a port or a route. Each bierd attaches one program to all its ports, its own
// veths included, so comparing program ids is enough. Opening a program would take CAP_SYS_ADMIN.
import { type Interface, listInterfaces } from '../../linux/interfaces.js';
import type { Netlink } from '../../linux/netlink.js';
import { parsePaths } from '../../linux/next-hops.js';
import { tcProgramId } from '../../linux/tc.js';
import { isPrivateName } from './veth-names.js';

/** The ids of an interface's XDP and tc ingress programs. */
export function programsOn({ ifindex, xdpProgramId }: Interface): number[] {
  return [xdpProgramId, tcProgramId(ifindex, 'ingress')].filter((id): id is number => Boolean(id));
}

/** The ifindexes of other bierds' ports. `ownVeths` names the inner ends of this bierd's veths. */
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

/** Every bierd uses the same protocol numbers, so another bierd's routes are recognized by their outgoing ports. */
export function routesOfOthers(netlink: Netlink, ownVeths: readonly string[]): (route: Buffer) => boolean {
  const ports = portsOfOthers(netlink, new Set(ownVeths));
  return (route) => ports.size > 0 && parsePaths(route).some(({ ifindex }) => ports.has(ifindex));
}
