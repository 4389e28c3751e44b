// The kernel deletes VXLAN devices with the interface that they flood through. One in a bridge carries its tenants'
// unicast too, as in EVPN. So its host interface outlasts a stop, and the next daemon takes it over.
import { findInterface } from '../../linux/interfaces.js';
import { listAliases, setAlias } from '../../linux/marks.js';
import type { Netlink } from '../../linux/netlink.js';
import { listVxlanFloodings } from '../../linux/vxlan.js';
import { isPrivateName } from './veth-names.js';

const aliasFor = (outer: string): string => `bierd-kept ${outer}`;

/** Returns whether the pair is to stay. */
export function keepIfBridged(netlink: Netlink, inner: string, outer: string | undefined): boolean {
  const end = outer === undefined || isPrivateName(outer) ? undefined : findInterface(netlink, outer);
  if (!end || !listVxlanFloodings(netlink).some(({ link, hasMaster }) => link === end.ifindex && hasMaster))
    return false;
  setAlias(netlink, inner, aliasFor(end.name));
  return true;
}

/** The inner end of a host interface that a stopped daemon has left. */
export function keptInnerEnd(netlink: Netlink, outer: string): string | undefined {
  return [...listAliases(netlink)].find(
    ([name, alias]) => isPrivateName(name) && alias === aliasFor(outer),
  )?.[0];
}
