// Unicast isolation: works out which of this router's addresses and routes an isolated port may use.
import { isUnnumbered, listensFor } from '../../config/sections/bgp-endpoints.js';
import type { Config } from '../../config/types.js';
import type { Dataplane } from '../../dataplane/dataplane.js';
import type { BgpNeighbor, ConnectedRoute, Isolation, LocalAddress } from '../../dataplane/types.js';
import type { Netlink } from '../../linux/netlink.js';
import { lookUpPath, lookUpPaths } from '../../linux/next-hops.js';
import { familyOf, formatPrefix, hostPrefix, isLinkLocal } from '../../net/address.js';
import { withoutZone } from '../../net/zone.js';
import { Alarm } from '../../util/alarm.js';
import { systemClock } from '../../util/clock.js';
import { messageOf } from '../../util/errors.js';
import { groupBy } from '../../util/group-by.js';
import { onLinkPrefixes } from '../../net/link.js';
import type { Log } from '../../util/log.js';
import type { KnownInterface } from '../../linux/interface-monitor.js';
import type { Kernel } from './kernel.js';

/** Routes change in bursts. */
const GATHER_MS = 500;

/** A VRF has routes and sockets of its own, so its ports need no isolation. */
function outsideVrfs(interfaces: readonly KnownInterface[]): KnownInterface[] {
  const vrfs = new Set(interfaces.filter(({ kind }) => kind === 'vrf').map(({ ifindex }) => ifindex));
  return interfaces.filter(({ ifindex, master }) => !vrfs.has(master ?? ifindex));
}

/** Maps the name of each isolated port to its instance. */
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

function describeNeighbors({ bgp }: Config, interfaces: readonly KnownInterface[]): BgpNeighbor[] {
  const ifindexes = new Map(interfaces.map(({ name, ifindex }) => [name, ifindex]));
  return (bgp?.neighbors ?? []).flatMap((neighbor) => {
    const ifindex = ifindexes.get(neighbor.interface ?? '');
    if (neighbor.interface !== undefined && ifindex === undefined) return [];
    const address = isUnnumbered(neighbor) ? undefined : withoutZone(neighbor.address);
    const listen = listensFor(bgp?.listen, neighbor) ? bgp?.listen : undefined;
    return { address, ifindex, port: neighbor.port, listen };
  });
}

/** Undefined if no port is isolated, and no pattern may bring one. */
function describeIsolation(
  config: Config,
  allInterfaces: readonly KnownInterface[],
  netlink: Netlink,
): Isolation | undefined {
  const instanceOf = isolatedPorts(config, allInterfaces);
  const mayIsolate = config.instances.some((each) => each.isolatesUnicast && each.interfacePatterns);
  if (instanceOf.size === 0 && !mayIsolate) return undefined;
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
  // The gateway of a port that is not isolated may lie in an isolated port's subnet, as with a VRF.
  const openPorts = new Map(
    config.instances
      .filter(({ name }) => !names.has(name))
      .flatMap(({ name, interfaces }) => interfaces.map((port) => [port, name] as const)),
  );
  const gateways = allInterfaces
    .filter(({ name }) => openPorts.has(name))
    .flatMap(({ name, addresses }) =>
      addresses.map(({ address }): LocalAddress => ({
        address,
        instance: openPorts.get(name),
        serves: 'link',
      })),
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
  // If several interfaces share a subnet, ask the kernel which of them it routes to.
  const connected = [...groupBy(subnets, ({ prefix }) => formatPrefix(prefix)).values()].flatMap(
    (candidates): ConnectedRoute[] => {
      const [first] = candidates;
      if (!first || candidates.length === 1) return candidates;
      const path = lookUpPath(netlink, first.prefix.address);
      return [candidates.find(({ ifindex }) => ifindex === path?.ifindex) ?? { prefix: first.prefix }];
    },
  );
  const behindRouters = isolated.flatMap(({ name: instance, sourceRoutes }) =>
    sourceRoutes.map(({ prefix }) => ({ prefix, instance })),
  );
  const bgpNeighbors = describeNeighbors(config, interfaces);
  // A neighbour may be several hops away.
  const instanceAt = new Map(interfaces.map(({ ifindex, name }) => [ifindex, instanceOf.get(name)]));
  const toNeighbors = bgpNeighbors.flatMap(({ address, ifindex }) => {
    if (address === undefined || ifindex !== undefined) return [];
    const [path] = lookUpPaths(netlink, address);
    return path ? { prefix: hostPrefix(address), instance: instanceAt.get(path.ifindex) } : [];
  });

  return {
    localAddresses: [...own, ...gateways, ...rendezvousPoints],
    connectedRoutes: [...connected, ...toNeighbors, ...behindRouters],
    bgpNeighbors,
  };
}

/** Keeps the data plane's tables for isolated ports up to date. */
export class Isolator {
  /** Undefined while no port is isolated. */
  private config: Config | undefined;
  private readonly alarm = new Alarm(systemClock, () => this.followRoutes());

  constructor(
    private readonly kernel: Kernel,
    private readonly dataplane: Dataplane,
    private readonly log: Log,
  ) {}

  /** To be called on each configuration, and after the interfaces changed. */
  apply(config: Config): void {
    const isolation = describeIsolation(config, this.kernel.monitor.all(), this.kernel.netlink);
    this.config = isolation && config;
    // The last tables stay, since the programs go on isolating until they are replaced.
    if (isolation) this.dataplane.setIsolation(isolation);
  }

  routesChanged(): void {
    if (this.config) this.alarm.ringWithin(GATHER_MS);
  }

  close(): void {
    this.config = undefined;
    this.alarm.cancel();
  }

  private followRoutes(): void {
    try {
      if (this.config) this.apply(this.config);
    } catch (error) {
      this.log.error({ error: messageOf(error) }, 'cannot follow a change of the routes');
    }
  }
}
