// Whole routing tables: their dumps, and the events that change them. A table may hold a million routes, so a
// message is only skimmed until its route is wanted.
import { getU32, putU32 } from 'netlink/dist/structs.js';
import { addressFromBytes, type Family, type Prefix } from '../net/address.js';
import { hasCode } from '../util/errors.js';
import { dumpInBackground } from './background-dump.js';
import { attributesOf, NLM_F_REPLACE, watchEvents } from './netlink.js';
import { parsePaths, RTA_MULTIPATH, RTA_OIF } from './next-hops.js';
import { rt } from './route-codecs.js';
import { FloodGate } from './route-flood.js';
import {
  type Path,
  RTA_DST,
  RTA_NH_ID,
  RTA_PRIORITY,
  RTA_TABLE,
  RTM_PROTOCOL,
  RTM_TABLE,
  RTM_TYPE,
} from './routes.js';
import { AF_INET, AF_INET6 } from './socket.js';
import type { Watcher } from './watcher.js';

const RTM_NEWNEXTHOP = 104;
const RTM_DELNEXTHOP = 105;
const NHA_ID = 1;
const NHMSG_BYTES = 8;
const RTM_FLAGS = 8;
const RTNH_F_DEAD = 0x1;
const RTM_F_CLONED = 0x200;
/** IFF_UP, IFF_RUNNING and IFF_LOWER_UP. */
const LINK_STATE_FLAGS = 0x10041;
/** Unicast, blackhole, unreachable, prohibit and throw. A VRF's table also has local and broadcast routes. */
const ROUTE_TYPES: readonly number[] = [1, 6, 7, 8, 9];
const BYTE_BITS = Array.from({ length: 256 }, (_, byte) => byte.toString(2).padStart(8, '0'));

export interface TableRoute {
  readonly prefix: Prefix;
  readonly protocol: number;
  readonly metric: number;
  /** The next-hop object that has its paths. */
  readonly nextHopId?: number;
  /** Without an object: the paths that are not dead. A blackhole has none. */
  readonly paths: readonly Path[];
}

export interface RouteMessage {
  readonly table: number;
  readonly family: Family;
  /** The prefix in binary digits, so that those which cover it are its beginnings. */
  readonly bits: string;
  readonly protocol: number;
  /** Of the first path that the message lists, or 0. */
  readonly ifindex: number;
  readonly nextHopId?: number;
  read(): TableRoute;
}

export type RouteChange = 'add' | 'replace' | 'delete';

/** Undefined for a route that a lookup by destination alone does not find, or that leads to this machine. */
function skim(body: Buffer): RouteMessage | undefined {
  const [addressFamily, length, sourceLength, tos] = [body[0], body.readUInt8(1), body[2], body[3]];
  const flags = body.readUInt32LE(RTM_FLAGS);
  if ((addressFamily !== AF_INET && addressFamily !== AF_INET6) || sourceLength || tos) return undefined;
  if (flags & RTM_F_CLONED || !ROUTE_TYPES.includes(body.readUInt8(RTM_TYPE))) return undefined;
  let [table, destination, metric, ifindex] = [body.readUInt8(RTM_TABLE), 0, 0, 0];
  let nextHopId: number | undefined;
  for (let start = rt.__LENGTH_Route; start < body.length; start += (body.readUInt16LE(start) + 3) & ~3) {
    const [type, value] = [body.readUInt16LE(start + 2), start + 4];
    if (type === RTA_DST) destination = value;
    else if (type === RTA_TABLE) table = body.readUInt32LE(value);
    else if (type === RTA_PRIORITY) metric = body.readUInt32LE(value);
    else if (type === RTA_OIF) ifindex = body.readUInt32LE(value);
    else if (type === RTA_MULTIPATH) ifindex = body.readUInt32LE(value + 4);
    else if (type === RTA_NH_ID) nextHopId = body.readUInt32LE(value);
  }
  let bits = '';
  for (let index = destination; bits.length < length; index++) bits += BYTE_BITS[body.readUInt8(index)];
  const [family, size] = addressFamily === AF_INET ? ([4, 4] as const) : ([6, 16] as const);
  const protocol = body.readUInt8(RTM_PROTOCOL);
  const read = (): TableRoute => {
    const address = addressFromBytes(
      destination ? body.subarray(destination, destination + size) : Buffer.alloc(size),
    );
    const paths = nextHopId !== undefined || flags & RTNH_F_DEAD ? [] : parsePaths(body);
    return { prefix: { address, length }, protocol, metric, nextHopId, paths };
  };
  return { table, family, bits: bits.slice(0, length), protocol, ifindex, nextHopId, read };
}

/** Visits each route, perhaps twice, without blocking. A message can be read only during its visit. */
export async function visitTable(
  table: number,
  family: Family,
  visit: (message: RouteMessage) => void,
  isAbandoned: () => boolean,
): Promise<void> {
  const visitBody = (body: Buffer): void => {
    const message = skim(body);
    if (message?.table === table) visit(message);
  };
  try {
    await dumpInBackground(
      `list the routes of table ${table}`,
      rt.MessageType.GETROUTE,
      (out) => {
        out.emit(rt.formatRoute({ family: family === 4 ? AF_INET : AF_INET6 }));
        out.push(RTA_TABLE, putU32(table));
      },
      { visit: visitBody, isAbandoned },
    );
  } catch (error) {
    // The table is made with its first route.
    if (!hasCode(error, 'ENOENT')) throw error;
  }
}

export interface TablesListener {
  route(message: RouteMessage, change: RouteChange): void;
  /** Whether the message's table is small, and needed. The events of others may be dropped in a flood. */
  wantsAll(message: RouteMessage): boolean;
  /** A next-hop object was made or replaced. */
  nextHop(id: number): void;
  /** Routes and objects may have changed without an event: with a link, an address or an object, or in an overrun. */
  unknownChanges(): void;
}

export function watchTables(listener: TablesListener): Watcher {
  const linkStates = new Map<number, number>();
  const hasLinkChanged = (body: Buffer, isDeleted: boolean): boolean => {
    const [ifindex, state] = [body.readUInt32LE(4), body.readUInt32LE(8) & LINK_STATE_FLAGS];
    const before = linkStates.get(ifindex);
    if (isDeleted) linkStates.delete(ifindex);
    else linkStates.set(ifindex, state);
    return isDeleted || state !== before;
  };
  const { NEWROUTE, DELROUTE, NEWLINK, DELLINK } = rt.MessageType;
  const flood = new FloodGate(
    (filter) => events.setFilter(filter),
    () => listener.unknownChanges(),
  );
  const events = watchEvents(['ipv4Route', 'ipv6Route', 'nextHop', 'link', 'ipv4Address'], {
    event(type, body, flags) {
      if (type === NEWROUTE || type === DELROUTE) {
        const message = skim(body);
        const change = type === DELROUTE ? 'delete' : flags & NLM_F_REPLACE ? 'replace' : 'add';
        if (message) listener.route(message, change);
        if (message && !listener.wantsAll(message)) flood.count(body);
      } else if (type === NEWLINK || type === DELLINK) {
        if (hasLinkChanged(body, type === DELLINK)) listener.unknownChanges();
      } else if (Number(type) === RTM_NEWNEXTHOP) {
        const id = attributesOf(body.subarray(NHMSG_BYTES)).get(NHA_ID);
        if (id) listener.nextHop(getU32(id));
      } else if ([RTM_DELNEXTHOP, rt.MessageType.NEWADDR, rt.MessageType.DELADDR].includes(type)) {
        listener.unknownChanges();
      }
    },
    overrun() {
      linkStates.clear();
      listener.unknownChanges();
    },
  });
  return {
    close() {
      flood.close();
      events.close();
    },
  };
}
