// Unicast routes that a protocol puts in the main table. Its protocol number marks them as its own.
import { align, getU32, type StreamData } from 'netlink/dist/structs.js';
import { addressBytes, addressFromBytes, familyOf, formatPrefix } from '../net/address.js';
import type { Address, Family, Prefix } from '../net/address.js';
import { hasCode } from '../util/errors.js';
import { inSlices } from '../util/slices.js';
import { dumpInBackground } from './background-dump.js';
import { attributesOf, encode, type Netlink, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE } from './netlink.js';
import { changesDuring } from './netlink-changes.js';
import { rt } from './route-codecs.js';
import { addressFamily, AF_INET, AF_INET6 } from './socket.js';

export const RTA_DST = 1;
const RTA_SRC = 2;
export const RTA_GATEWAY = 5;
export const RTA_PRIORITY = 6;
export const RTA_TABLE = 15;
export const RTA_VIA = 18;
export const RTA_NH_ID = 30;
const IDENTIFYING = [RTA_DST, RTA_SRC, RTA_PRIORITY, RTA_NH_ID];
const RT_TABLE_COMPAT = 252;
export const RT_TABLE_MAIN = 254;
/** Offsets in struct rtmsg. */
export const RTM_DST_LEN = 1;
export const RTM_TABLE = 4;
export const RTM_PROTOCOL = 5;
export const RTM_TYPE = 7;

export interface Path {
  readonly ifindex: number;
  /** Absent if the destination is on the link. */
  readonly gateway?: Address;
}

export interface RouteKey {
  readonly prefix: Prefix;
  readonly protocol: number;
  readonly metric: number;
}

export function routeMessage(prefix: Prefix, route: rt.Route, more: rt.RouteAttrs = {}): StreamData {
  const data = { family: addressFamily(prefix.address), dstLen: prefix.length, ...route };
  const attrs = { dst: addressBytes(prefix.address), ...more };
  return (out) => rt.formatRouteMessage({ kind: 'route', data, attrs }, out);
}

/** An IPv4 route may have an IPv6 gateway (RFC 8950). */
function formatPath({ ifindex, gateway }: Path, prefix: Prefix): Buffer {
  const attributes = encode((out) => {
    if (gateway === undefined) return;
    const bytes = addressBytes(gateway);
    if (familyOf(gateway) === familyOf(prefix.address)) out.push(RTA_GATEWAY, bytes);
    else out.push(RTA_VIA, Buffer.of(addressFamily(gateway), 0, ...bytes));
  });
  const len = align(rt.__LENGTH_RouteNextHop + attributes.length);
  return Buffer.concat([rt.formatRouteNextHop({ len, ifindex }), attributes], len);
}

function writeRoute(
  netlink: Netlink,
  key: RouteKey,
  paths: readonly Path[],
  flags: number,
  source?: Address,
): void {
  const body = routeMessage(
    key.prefix,
    { table: RT_TABLE_MAIN, protocol: key.protocol, type: 'UNICAST' },
    {
      priority: key.metric,
      multipath: Buffer.concat(paths.map((path) => formatPath(path, key.prefix))),
      ...(source && { prefsrc: addressBytes(source) }),
    },
  );
  const action = `add the route to ${formatPrefix(key.prefix)}`;
  netlink.request(action, rt.MessageType.NEWROUTE, body, NLM_F_CREATE | flags);
}

/** Fails with EEXIST if any protocol has a route with the same prefix and metric. */
export function addRoute(netlink: Netlink, key: RouteKey, paths: readonly Path[]): void {
  writeRoute(netlink, key, paths, NLM_F_EXCL);
}

/** Replaces any route with the same prefix and metric. `source` is the address preferred for local senders. */
export function replaceRoute(
  netlink: Netlink,
  key: RouteKey,
  paths: readonly Path[],
  source?: Address,
): void {
  writeRoute(netlink, key, paths, NLM_F_REPLACE, source);
}

function deleteIfPresent(netlink: Netlink, action: string, body: Buffer): void {
  try {
    netlink.request(action, rt.MessageType.DELROUTE, body);
  } catch (error) {
    if (!hasCode(error, 'ESRCH')) throw error;
  }
}

/**
 * Does nothing if the kernel has already dropped the route with its interface. Without `paths`, any path that
 * another protocol has appended is deleted too.
 */
export function deleteRoute(
  netlink: Netlink,
  { prefix, protocol, metric }: RouteKey,
  paths?: readonly Path[],
): void {
  const body = routeMessage(
    prefix,
    { table: RT_TABLE_MAIN, protocol, scope: 'NOWHERE' },
    {
      priority: metric,
      ...(paths && { multipath: Buffer.concat(paths.map((path) => formatPath(path, prefix))) }),
    },
  );
  deleteIfPresent(netlink, `delete the route to ${formatPrefix(prefix)}`, encode(body));
}

/** Follows those of IS-IS and BGP. */
const RTPROT_HOST_ROUTES: number = 203;
/** In the local table, ahead of the `ff00::/8` that IPv6 gives every interface there. */
const GROUP_ROUTE: { header: rt.Route; priority: number } = {
  header: { table: 255, protocol: RTPROT_HOST_ROUTES, type: 'MULTICAST' },
  priority: 1,
};

export function replaceGroupRoute(netlink: Netlink, groups: Prefix, oif: number, source?: Address): void {
  const attributes = {
    oif,
    priority: GROUP_ROUTE.priority,
    ...(source && { prefsrc: addressBytes(source) }),
  };
  const body = routeMessage(groups, { ...GROUP_ROUTE.header, scope: 'LINK' }, attributes);
  netlink.request(
    `route ${formatPrefix(groups)}`,
    rt.MessageType.NEWROUTE,
    body,
    NLM_F_CREATE | NLM_F_REPLACE,
  );
}

export function deleteGroupRoute(netlink: Netlink, groups: Prefix, oif: number): void {
  const body = routeMessage(
    groups,
    { ...GROUP_ROUTE.header, scope: 'NOWHERE' },
    { oif, priority: GROUP_ROUTE.priority },
  );
  deleteIfPresent(netlink, `delete the route to ${formatPrefix(groups)}`, encode(body));
}

/** A dumped route, as a request to delete it. The kernel lists an object's paths beside its id, but refuses both. */
function deletionOf(route: Buffer): Buffer {
  const attributes = attributesOf(route.subarray(rt.__LENGTH_Route));
  if (!attributes.has(RTA_NH_ID)) return route;
  const header = Buffer.from(route.subarray(0, rt.__LENGTH_Route));
  // Any type, as a route by a blackhole object is listed with another type than it has.
  header.writeUInt8(0, RTM_TYPE);
  return encode((out) => {
    out.emit(header);
    for (const [type, value] of attributes) if (IDENTIFYING.includes(type)) out.push(type, value);
  });
}

/**
 * Deletes a protocol's routes from the main table, except those whose message `keeps` accepts. It blocks while the
 * kernel walks all routes, so it is for a daemon that has not started or has stopped.
 */
export function flushRoutes(netlink: Netlink, protocol: number, keeps?: (route: Buffer) => boolean): void {
  for (const family of [AF_INET, AF_INET6]) {
    const filter = rt.formatRoute({ family, protocol });
    for (const route of netlink.dump('list routes', rt.MessageType.GETROUTE, filter)) {
      if (route[RTM_TABLE] === RT_TABLE_MAIN && !keeps?.(route))
        deleteIfPresent(netlink, 'delete a route', deletionOf(route));
    }
  }
}

/** As `flushRoutes`, for a running daemon. */
export async function flushRoutesInBackground(
  netlink: Netlink,
  protocol: number,
  keeps: (route: Buffer) => boolean,
): Promise<void> {
  for (const family of [4, 6] as const) {
    // A dump of IPv6 routes resumes by their count, and so would skip some after a deletion.
    const routes: Buffer[] = [];
    await visitRoutes(family, protocol, (route) => keeps(route) || routes.push(Buffer.from(route)));
    await inSlices(routes, (route) => deleteIfPresent(netlink, 'delete a route', deletionOf(route)));
  }
}

/** Undefined for a table above 255, which the message's header has no room for. */
export function tableOf(route: Buffer): number | undefined {
  return route[RTM_TABLE] === RT_TABLE_COMPAT ? undefined : route[RTM_TABLE];
}

/** Undefined unless the message is about an IP route of the main table, without a source prefix. */
export function routeKeyOf(body: Buffer): RouteKey | undefined {
  const { family, table, dstLen = 0, srcLen } = rt.parseRoute(body.subarray(0, rt.__LENGTH_Route));
  if ((family !== AF_INET && family !== AF_INET6) || table !== RT_TABLE_MAIN || srcLen) return undefined;
  const attributes = attributesOf(body.subarray(rt.__LENGTH_Route));
  const priority = attributes.get(RTA_PRIORITY);
  return {
    prefix: {
      address: addressFromBytes(attributes.get(RTA_DST) ?? Buffer.alloc(family === AF_INET ? 4 : 16)),
      length: dstLen,
    },
    // The package would give the well-known protocols by name.
    protocol: body.readUInt8(RTM_PROTOCOL),
    metric: priority ? getU32(priority) : 0,
  };
}

/**
 * Visits the message of each of a protocol's routes in the main table, perhaps twice, without blocking. A message is
 * valid only during its visit. Without a protocol, it visits every route.
 *
 * While the kernel fills one part of a dump it holds a CPU and its locks, in Linux 6.1 also the RTNL, which our other
 * requests need. If it filters by protocol, one part may take the whole table. So that is done here.
 */
export async function visitRoutes(
  family: Family,
  protocol: number | undefined,
  visit: (route: Buffer) => void,
): Promise<void> {
  const dump = async (filter: rt.Route, isAbandoned?: () => boolean): Promise<void> => {
    // IPv4's local table shares its trie with the main one, so its few routes would take a walk of them all.
    const body = rt.formatRoute({ ...filter, table: RT_TABLE_MAIN });
    const visitOwn = (route: Buffer): void =>
      protocol === undefined || route[RTM_PROTOCOL] === protocol ? visit(route) : undefined;
    try {
      await dumpInBackground('list routes', rt.MessageType.GETROUTE, body, { visit: visitOwn, isAbandoned });
    } catch (error) {
      // The table is made with its first route.
      if (!hasCode(error, 'ENOENT')) throw error;
    }
  };
  if (family === 4) return dump({ family: AF_INET });
  // After each change, the kernel walks the IPv6 table again from the start and may skip routes. One walk is less.
  if (await changesDuring(['ipv6Route'], (hasChanged) => dump({ family: AF_INET6 }, hasChanged)))
    await dump({ family: AF_INET6, protocol });
}
