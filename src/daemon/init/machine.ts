// What `bierctl init` reads from the kernel. None of it needs a privilege.
import * as field from '../../config/fields.js';
import { validate } from '../../config/issues.js';
import { markedVeths } from '../kernel/marks.js';
import {
  type Interface,
  type InterfaceAddress,
  listAddresses,
  listInterfaces,
  LOOPBACK_IFINDEX,
} from '../../linux/interfaces.js';
import { Netlink } from '../../linux/netlink.js';
import { lookUpRoute, pathsOf } from '../../linux/next-hops.js';
import { routeKeyOf, visitRoutes } from '../../linux/routes.js';
import { type Address, compareAddresses, type Family, familyOf, prefixContains } from '../../net/address.js';
import { groupBy } from '../../util/group-by.js';
import { unstableAddresses } from '../../linux/address-flags.js';

/** The kernel's, the administrator's, and those of router advertisements and DHCP (RTPROT_*). */
const STATIC_PROTOCOLS: readonly number[] = [1, 2, 3, 4, 9, 16];

/** The routes that leave by an interface. */
export interface Routes {
  /** The first peer whose route does. */
  peer?: Address;
  /** A peer that a static route other than the default covers, be it the best route or not. */
  standbyFor?: Address;
  readonly defaults: Set<Family>;
  /** Some have a gateway, and come from a routing daemon. */
  areLearnt: boolean;
  haveGateway: boolean;
}

export interface Device extends Interface {
  /** Those that could be a BFR-prefix: neither link-local nor temporary. */
  readonly addresses: readonly InterfaceAddress[];
  readonly routes: Routes;
  /** A running bierd has made it. */
  readonly isOfBierd: boolean;
}

type RouteKind = 'learnt' | 'static' | `default ${Family}`;

export interface Machine {
  readonly devices: readonly Device[];
  readonly ownAddresses: ReadonlySet<Address>;
  /** The kinds of route that lead to peers. */
  readonly peerRoutes: ReadonlySet<RouteKind>;
}

export function isLoopback({ ifindex, kind }: Device): boolean {
  return ifindex === LOOPBACK_IFINDEX || kind === 'dummy';
}

async function readRoutes(
  netlink: Netlink,
  byIndex: ReadonlyMap<number, Device>,
  peers: readonly Address[],
): Promise<void> {
  for (const family of [4, 6] as const) {
    await visitRoutes(family, undefined, (message) => {
      const key = routeKeyOf(message);
      if (!key) return;
      const isLearnt = !STATIC_PROTOCOLS.includes(key.protocol);
      for (const { ifindex, gateway } of pathsOf(netlink, message) ?? []) {
        const routes = byIndex.get(ifindex)?.routes;
        if (!routes) continue;
        if (key.prefix.length === 0) routes.defaults.add(family);
        if (gateway === undefined) continue;
        routes.haveGateway = true;
        routes.areLearnt ||= isLearnt;
        if (!isLearnt && key.prefix.length > 0)
          routes.standbyFor ??= peers.find((peer) => prefixContains(key.prefix, peer));
      }
    });
  }
}

function readDevices(netlink: Netlink, addresses: readonly InterfaceAddress[]): Device[] {
  const unstable = unstableAddresses();
  const usable = addresses.filter(
    ({ address }) => !unstable.has(address) && !validate(field.routerAddress, address).problems,
  );
  const byIndex = groupBy(usable, ({ ifindex }) => ifindex);
  const ofBierd = new Set(markedVeths(netlink).flatMap(({ name, outer }) => [name, outer]));
  return listInterfaces(netlink).map((each) => ({
    ...each,
    addresses: byIndex.get(each.ifindex) ?? [],
    routes: { defaults: new Set(), areLearnt: false, haveGateway: false },
    isOfBierd: ofBierd.has(each.name),
  }));
}

export async function readMachine(peers: readonly Address[]): Promise<Machine> {
  const netlink = new Netlink();
  try {
    const addresses = listAddresses(netlink);
    const devices = readDevices(netlink, addresses);
    const byIndex = new Map(devices.map((device) => [device.ifindex, device]));
    const ownAddresses = new Set(addresses.map(({ address }) => address));
    const others = peers.filter((peer) => !ownAddresses.has(peer)).sort(compareAddresses);
    const peerRoutes = new Set<RouteKind>();
    for (const peer of others) {
      const { key, paths } = lookUpRoute(netlink, peer);
      for (const device of paths.flatMap(({ ifindex }) => byIndex.get(ifindex) ?? [])) {
        device.routes.peer ??= peer;
        peerRoutes.add(key && !STATIC_PROTOCOLS.includes(key.protocol) ? 'learnt' : 'static');
        if (key?.prefix.length === 0) peerRoutes.add(`default ${familyOf(peer)}`);
      }
    }
    await readRoutes(netlink, byIndex, others);
    return { devices, ownAddresses, peerRoutes };
  } finally {
    netlink.close();
  }
}
