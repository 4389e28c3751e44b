// What isolated ports may reach of this router, from the configuration and the kernel's addresses.
import type { Config } from '../config/types.js';
import { type ConnectedRoute, type Isolation, type LocalAddress, NO_ISOLATION } from '../dataplane/types.js';
import type { Netlink } from '../linux/netlink.js';
import { lookUpPaths } from '../linux/next-hops.js';
import { familyOf, formatPrefix, isLinkLocal } from '../net/address.js';
import { groupBy } from '../net/group-by.js';
import { onLinkPrefixes } from '../net/link.js';
import type { KnownInterface } from './interface-monitor.js';

/** A VRF has routes and sockets of its own, so its ports need no isolation. */
function outsideVrfs(interfaces: readonly KnownInterface[]): KnownInterface[] {
  const vrfs = new Set(interfaces.filter(({ kind }) => kind === 'vrf').map(({ ifindex }) => ifindex));
  return interfaces.filter(({ ifindex, master }) => !vrfs.has(master ?? ifindex));
}

/** Their instances, by name. */
export function isolatedPorts(
  { instances }: Config,
  interfaces: readonly KnownInterface[],
): Map<string, string> {
  const names = new Set(outsideVrfs(interfaces).map(({ name }) => name));
  return new Map(
    instances
      .filter(({ isolatesUnicast }) => isolatesUnicast)
      .flatMap(({ name, interfaces }) => interfaces.map((port) => [port, name] as const))
      .filter(([port]) => names.has(port)),
  );
}

export function describeIsolation(
  config: Config,
  allInterfaces: readonly KnownInterface[],
  netlink: Netlink,
): Isolation {
  const instanceOf = isolatedPorts(config, allInterfaces);
  if (instanceOf.size === 0) return NO_ISOLATION;
  const names = new Set(instanceOf.values());
  const isolated = config.instances.filter(({ name }) => names.has(name));
  const interfaces = outsideVrfs(allInterfaces);
  const ownerOf = new Map([
    ...instanceOf,
    ...isolated.flatMap(({ name, hostInterface }) => (hostInterface ? [[hostInterface, name] as const] : [])),
  ]);

  const own = interfaces.flatMap(({ name, addresses }) =>
    addresses.flatMap(({ address }): LocalAddress[] => {
      const instance = ownerOf.get(name);
      const forNeighbors: LocalAddress = { address, serves: 'bgp' };
      return instance === undefined ? [forNeighbors] : [forNeighbors, { address, instance, serves: 'link' }];
    }),
  );
  // The kernel need not know the address of an RP.
  const rendezvousPoints = isolated.flatMap(({ name: instance, pim }) =>
    (pim?.rendezvousPoints ?? [])
      .filter(({ local }) => local)
      .map(({ address }): LocalAddress => ({ address, instance, serves: 'pim' })),
  );

  const subnets = interfaces.flatMap(({ name, ifindex, addresses }) =>
    onLinkPrefixes(addresses)
      .filter(({ address }) => familyOf(address) === 4 || !isLinkLocal(address))
      .map((prefix) => ({ prefix, ifindex, instance: instanceOf.get(name) })),
  );
  // Of several interfaces with one subnet, the kernel routes to one.
  const connected = [...groupBy(subnets, ({ prefix }) => formatPrefix(prefix)).values()].flatMap(
    (rivals): ConnectedRoute[] => {
      const [first] = rivals;
      if (!first || rivals.length === 1) return rivals;
      const [path] = lookUpPaths(netlink, first.prefix.address);
      return [rivals.find(({ ifindex }) => ifindex === path?.ifindex) ?? { prefix: first.prefix }];
    },
  );
  const behindRouters = isolated.flatMap(({ name: instance, sourceRoutes }) =>
    sourceRoutes.map(({ prefix }) => ({ prefix, instance })),
  );

  return {
    localAddresses: [...own, ...rendezvousPoints],
    connectedRoutes: [...connected, ...behindRouters],
    bgpNeighbors: config.bgp?.neighbors.map(({ address }) => address) ?? [],
  };
}
