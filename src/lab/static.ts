// `underlay: static`: the kernel routes and BIER neighbours that a link-state protocol would compute.
import {
  familyOf,
  formatPrefix,
  hostPrefix,
  networkOf,
  prefixContains,
  type Family,
  type Prefix,
} from '../net/address.js';
import { BFR_PREFIXES } from './addresses.js';
import type { Fragment } from './fragments.js';
import { ShortestPaths } from './shortest-paths.js';
import type { LabFile } from './schema.js';
import {
  addressOf,
  getsThrough,
  membersOf,
  type KernelRoute,
  type LabRouter,
  type LabSubDomain,
  type Topology,
} from './topology.js';
import type { RouterUnderlay } from './underlay.js';

interface Destination {
  readonly prefix: Prefix;
  readonly owners: string[];
}

/** Every router's own addresses, and the subnets of the core links. */
function destinationsOf({ routers, links }: Topology, family: Family): Destination[] {
  const destinations = new Map<string, Destination>();
  const add = (prefix: Prefix, owner: string): void => {
    if (familyOf(prefix.address) !== family) return;
    const owners = destinations.get(formatPrefix(prefix))?.owners ?? [];
    destinations.set(formatPrefix(prefix), { prefix, owners: [...new Set([...owners, owner])] });
  };
  for (const { name, prefix, subDomains, vpns } of routers) {
    const addresses = [
      prefix,
      ...subDomains.map(({ address }) => address),
      ...vpns.map(({ source }) => source),
    ];
    for (const address of addresses) add(hostPrefix(address), name);
  }
  for (const { node, addresses } of links.filter((link) => link.inUnderlay).flatMap((link) => link.ports)) {
    for (const subnet of addresses) add(networkOf(subnet), node);
  }
  return [...destinations.values()];
}

function kernelRoutes(
  router: string,
  destinations: readonly Destination[],
  paths: ShortestPaths,
): KernelRoute[] {
  return destinations.flatMap(({ prefix, owners }) =>
    paths.firstHops(router, owners).map(({ from, to }) => ({
      to: prefix,
      via: addressOf(to, familyOf(prefix.address)),
      interface: from.interface,
    })),
  );
}

function staticNeighbors(
  router: string,
  members: ReadonlyMap<string, LabSubDomain>,
  paths: ShortestPaths,
): Fragment[] {
  const bfrIds = new Map<LabSubDomain, number[]>();
  for (const [target, { bfrId }] of members) {
    if (bfrId === undefined) continue;
    const reached = new Set([router]);
    for (const node of reached) {
      if (node !== router && !getsThrough(members, node, target)) continue;
      const neighbor = node === router ? undefined : members.get(node);
      if (neighbor) bfrIds.set(neighbor, [...(bfrIds.get(neighbor) ?? []), bfrId]);
      // A router without BIER is replaced by its children (RFC 8279 §6.9).
      else for (const { to } of paths.firstHops(node, [target])) reached.add(to.node);
    }
  }
  return [...bfrIds].map(([{ address, firstLabel, phpRequest }, ids]) => ({
    address,
    'bfr-ids': ids,
    'first-label': firstLabel,
    php: phpRequest || undefined,
  }));
}

export function staticUnderlay(topology: Topology, file: LabFile): (router: LabRouter) => RouterUnderlay {
  const paths = new ShortestPaths(topology.links.filter((link) => link.inUnderlay));
  const destinations = destinationsOf(topology, file.core);
  const otherPrefixes = topology.routers
    .map(({ prefix }) => prefix)
    .filter((prefix) => familyOf(prefix) === 6 && !prefixContains(BFR_PREFIXES, prefix));
  const roots = [formatPrefix(BFR_PREFIXES), ...otherPrefixes];
  return ({ name, subDomains }) => {
    const routes = kernelRoutes(name, destinations, paths);
    if (subDomains.length === 0) return { routes };
    const sections = subDomains.map(({ id }) => ({
      id,
      'static-neighbors': staticNeighbors(name, membersOf(topology, id), paths),
    }));
    const instances = [{ name: 'public', 'static-roots': roots }];
    return { routes, config: { bier: { 'sub-domains': sections }, instances } };
  };
}
