// Next-hop lookups in the kernel: the paths of a route, and the neighbour table.
import { align, getU32, type StreamData } from 'netlink/dist/structs.js';
import {
  type Address,
  addressBytes,
  addressFromBytes,
  type Mac,
  macFromBytes,
  prefixContains,
} from '../net/address.js';
import { hasCode } from '../util/errors.js';
import { lookupOf, type LookupOptions, matchRoutes } from './fib-match.js';
import { attributesOf, type Netlink, NLM_F_CREATE, watchEvents } from './netlink.js';
import { watchChanges } from './netlink-changes.js';
import { pathsOfObject } from './next-hop-objects.js';
import { rt } from './route-codecs.js';
import { routeKeyOf, RTA_DST, RTA_GATEWAY, RTA_NH_ID, RTA_VIA, RTM_DST_LEN } from './routes.js';
import type { Path, RouteKey } from './routes.js';
import { addressFamily, AF_INET, AF_INET6 } from './socket.js';
import type { Watcher } from './watcher.js';

export const RTA_OIF = 4;
export const RTA_MULTIPATH = 9;
const LOOKUP_ATTEMPTS = 3;

function gatewayOf(attributes: Map<number, Buffer>): Address | undefined {
  const bytes = attributes.get(RTA_GATEWAY) ?? attributes.get(RTA_VIA)?.subarray(2);
  return bytes && addressFromBytes(bytes);
}

function parseMultipath(list: Buffer): Path[] {
  const paths: Path[] = [];
  while (list.length >= rt.__LENGTH_RouteNextHop) {
    const {
      len = list.length,
      flags,
      ifindex = 0,
    } = rt.parseRouteNextHop(list.subarray(0, rt.__LENGTH_RouteNextHop));
    const gateway = gatewayOf(attributesOf(list.subarray(rt.__LENGTH_RouteNextHop, len)));
    if (!flags?.dead) paths.push({ ifindex, gateway });
    list = list.subarray(align(len));
  }
  return paths;
}

export function isUnicast(route: Buffer): boolean {
  return rt.parseRoute(route.subarray(0, rt.__LENGTH_Route)).type === 'UNICAST';
}

/** The paths that the message itself lists. The package's own route parser throws on RTA_VIA. */
export function parsePaths(body: Buffer): Path[] {
  if (!isUnicast(body)) return [];
  const attributes = attributesOf(body.subarray(rt.__LENGTH_Route));
  const multipath = attributes.get(RTA_MULTIPATH);
  if (multipath) return parseMultipath(multipath);
  const ifindex = attributes.get(RTA_OIF);
  return ifindex ? [{ ifindex: getU32(ifindex), gateway: gatewayOf(attributes) }] : [];
}

export interface FoundRoute {
  /** Absent unless it is in the main table. */
  readonly key?: RouteKey;
  /** Every equal-cost path. Empty without a route, and for a local address. */
  readonly paths: Path[];
}

/** A route by a next-hop object may only name it, or list paths that it no longer has. Undefined if that has gone. */
export function pathsOf(netlink: Netlink, route: Buffer): Path[] | undefined {
  const object = attributesOf(route.subarray(rt.__LENGTH_Route)).get(RTA_NH_ID);
  return object && isUnicast(route) ? pathsOfObject(netlink, object) : parsePaths(route);
}

function matchRoute(netlink: Netlink, destination: Address, options: LookupOptions): Buffer | undefined {
  return matchRoutes(netlink, [lookupOf(destination, options)], (route) => Buffer.from(route))[0];
}

/** `vrf` is the ifindex of the VRF to look in. */
export function lookUpRoute(netlink: Netlink, destination: Address, vrf?: number): FoundRoute {
  // A deleted object takes its routes with it, so that another route may match.
  for (let attempt = 0; attempt < LOOKUP_ATTEMPTS; attempt++) {
    const route = matchRoute(netlink, destination, { vrf });
    if (!route) break;
    const paths = pathsOf(netlink, route);
    if (paths) return { key: routeKeyOf(route), paths };
  }
  return { paths: [] };
}

export function lookUpPaths(netlink: Netlink, destination: Address, vrf?: number): Path[] {
  return lookUpRoute(netlink, destination, vrf).paths;
}

/** The one path that a packet from this machine would take. Unlike `lookUpRoute`, it is cheap for any address. */
export function lookUpPath(netlink: Netlink, destination: Address): Path | undefined {
  const route = matchRoute(netlink, destination, { isPlain: true });
  return route && parsePaths(route)[0];
}

/** Whether an address has a route other than the default. Also cheap, but it may miss one by an IPv6 next-hop object. */
export function hasSpecificRoute(netlink: Netlink, destination: Address): boolean {
  let isSpecific = false;
  netlink.requestAll(`look up ${destination}`, [lookupOf(destination).request], (route) => {
    const address = typeof route !== 'number' && attributesOf(route.subarray(rt.__LENGTH_Route)).get(RTA_DST);
    if (address)
      isSpecific = prefixContains(
        { address: addressFromBytes(address), length: route.readUInt8(RTM_DST_LEN) },
        destination,
      );
  });
  return isSpecific;
}

export interface Neighbor {
  readonly ifindex: number;
  readonly address: Address;
  /** Absent while it is being resolved, and after that has failed. */
  readonly mac?: Mac;
  /** Set by hand or by another program: the kernel never probes it. */
  readonly permanent: boolean;
}

/** Undefined for other entries that use this message type, such as those of a bridge's FDB. */
function parseNeighbor(body: Buffer): Neighbor | undefined {
  if (body[0] !== AF_INET && body[0] !== AF_INET6) return undefined;
  const { data, attrs } = rt.parseNeighborMessage(body);
  if (!attrs.dst || data.flags?.proxy) return undefined;
  return {
    ifindex: data.ifindex ?? 0,
    address: addressFromBytes(attrs.dst),
    mac: attrs.lladdr?.length === 6 ? macFromBytes(attrs.lladdr) : undefined,
    permanent: Boolean(data.state?.permanent ?? data.state?.noarp ?? data.flags?.extLearned),
  };
}

function neighborMessage(ifindex: number, address: Address, flags: rt.NeighborFlags): StreamData {
  const data = { family: addressFamily(address), ifindex, flags };
  return (out) =>
    rt.formatNeighborMessage({ kind: 'neighbor', data, attrs: { dst: addressBytes(address) } }, out);
}

export function findNeighbor(netlink: Netlink, ifindex: number, address: Address): Neighbor | undefined {
  try {
    const body = neighborMessage(ifindex, address, {});
    return netlink.request(`find neighbour ${address}`, rt.MessageType.GETNEIGH, body).map(parseNeighbor)[0];
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENODEV')) return undefined;
    throw error;
  }
}

/** Has the kernel resolve or confirm a neighbour, as if it had sent it a packet. This clears a permanent entry. */
export function useNeighbor(netlink: Netlink, ifindex: number, address: Address): void {
  const body = neighborMessage(ifindex, address, { use: true });
  netlink.request(`resolve neighbour ${address}`, rt.MessageType.NEWNEIGH, body, NLM_F_CREATE);
}

export interface NextHopListener {
  /** Also called when events were lost. */
  routesChanged(): void;
  /** A deleted entry comes without a MAC. */
  neighborChanged(neighbor: Neighbor): void;
}

/** Calls back after events that may change the result of `lookUpRoute`. Those of links may too. */
export function watchLookups(changed: () => void): Watcher {
  return watchChanges(['ipv4Route', 'ipv6Route', 'ipv4Rule', 'ipv6Rule', 'nextHop'], changed);
}

/** Reports the events that may change an address's next hop. */
export function watchNextHops(listener: NextHopListener): Watcher {
  const routesChanged = (): void => listener.routesChanged();
  const routes = watchLookups(routesChanged);
  const neighbors = watchEvents(['neighbor'], {
    event(type, body) {
      const deleted = type === rt.MessageType.DELNEIGH;
      const neighbor = (deleted || type === rt.MessageType.NEWNEIGH) && parseNeighbor(body);
      if (neighbor) listener.neighborChanged(deleted ? { ...neighbor, mac: undefined } : neighbor);
    },
    overrun: routesChanged,
  });
  return { close: () => [routes, neighbors].forEach((watcher) => watcher.close()) };
}
