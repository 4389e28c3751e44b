// The route events that concern one protocol, or some addresses. The kernel filters them, so that another daemon's million routes
// neither cost time here nor overrun the socket.
import { HEADER_LENGTH } from 'netlink/dist/structs.js';
import { type Address, addressBytes, addressFromBytes, familyOf, type Prefix } from '../net/address.js';
import { attributesOf, NLMSG_TYPE_AT, watchEvents } from './netlink.js';
import { rt } from './route-codecs.js';
import {
  type RouteKey,
  routeKeyOf,
  RTA_DST,
  RTA_PRIORITY,
  RTM_DST_LEN,
  RTM_PROTOCOL,
  tableOf,
} from './routes.js';
import type { FilterInstruction } from './socket.js';
import type { Watcher } from './watcher.js';

export const RTPROT_KERNEL = 2;

/** Opcodes of classic BPF. */
const LOAD_BYTE = 0x30;
const LOAD_WORD = 0x20;
const LOAD_WORD_AT_X = 0x40;
const SET_A = 0x00;
const SET_X = 0x01;
const COPY_TO_X = 0x07;
const IF_EQUAL = 0x15;
const IF_ABOVE = 0x25;
const IF_AT_LEAST = 0x35;
const STORE = 0x02;
const LOAD_STORED = 0x60;
const LOAD_STORED_TO_X = 0x61;
const SHIFT_RIGHT_BY_X = 0x7c;
const OR_X = 0x4c;
const RETURN = 0x06;
/** SKF_AD_NLATTR. Loading it searches from offset A for the attribute of type X, and gives its offset or 0. */
const FIND_ATTRIBUTE = -0x1000 + 12;
/** The kernel limits a filter's size. */
const MAX_RANGES = 64;
/** Room for some hundred events. Beyond that it is cheaper to look all the addresses up again. */
const COVERING_BUFFER_BYTES = 64 << 10;

export interface RouteListener {
  changed(key: RouteKey, isDeleted: boolean): void;
  /** The kernel dropped events. */
  overrun(): void;
}

function filterFor({ protocol, metric }: Omit<RouteKey, 'prefix'>): FilterInstruction[] {
  // The filter loads big-endian.
  const loadedMetric = Buffer.from(Uint32Array.of(metric).buffer).readUInt32BE();
  return [
    [LOAD_BYTE, 0, 0, HEADER_LENGTH + RTM_PROTOCOL],
    [IF_EQUAL, 10, 0, RTPROT_KERNEL], // accept
    [IF_EQUAL, 0, 2, protocol], // else compare the metric
    [LOAD_BYTE, 0, 0, NLMSG_TYPE_AT],
    [IF_EQUAL, 7, 8, rt.MessageType.DELROUTE], // accept, else drop
    [SET_A, 0, 0, HEADER_LENGTH + rt.__LENGTH_Route],
    [SET_X, 0, 0, RTA_PRIORITY],
    [LOAD_WORD, 0, 0, FIND_ATTRIBUTE],
    [IF_EQUAL, 4, 0, 0], // drop
    [COPY_TO_X, 0, 0, 0],
    [LOAD_WORD_AT_X, 0, 0, 4],
    [IF_EQUAL, 0, 1, loadedMetric], // accept, else drop
    [RETURN, 0, 0, -1],
    [RETURN, 0, 0, 0],
  ];
}

/**
 * Reports, for the main table, the deletion of the owner's routes, any change of another protocol's at the owner's
 * metric, and any change of the kernel's own routes.
 */
export function watchRoutes(owner: Omit<RouteKey, 'prefix'>, listener: RouteListener): Watcher {
  const event = (type: rt.MessageType, body: Buffer): void => {
    const key = routeKeyOf(body);
    if (key) listener.changed(key, type === rt.MessageType.DELROUTE);
  };
  const overrun = (): void => listener.overrun();
  return watchEvents(['ipv4Route', 'ipv6Route'], { event, overrun }, { filter: filterFor(owner) });
}

/** Accepts the routes that overlap a /32 which starts with one of these words. With many, it accepts those between too. */
export function coveringFilter(words: readonly number[]): FilterInstruction[] {
  const distinct = [...new Set(words)];
  const ranges =
    distinct.length > MAX_RANGES
      ? [[Math.min(...distinct), Math.max(...distinct)]]
      : distinct.map((word) => [word, word]);
  const [FIRST, LAST] = [0, 1];
  return [
    [SET_A, 0, 0, HEADER_LENGTH + rt.__LENGTH_Route],
    [SET_X, 0, 0, RTA_DST],
    [LOAD_WORD, 0, 0, FIND_ATTRIBUTE],
    [IF_EQUAL, 0, 1, 0],
    [RETURN, 0, 0, -1], // a default route
    [COPY_TO_X, 0, 0, 0],
    [LOAD_WORD_AT_X, 0, 0, 4],
    [STORE, 0, 0, FIRST],
    [STORE, 0, 0, LAST],
    [LOAD_BYTE, 0, 0, HEADER_LENGTH + RTM_DST_LEN],
    [IF_AT_LEAST, 6, 0, 32], // to the ranges
    [COPY_TO_X, 0, 0, 0],
    [SET_A, 0, 0, -1],
    [SHIFT_RIGHT_BY_X, 0, 0, 0],
    [LOAD_STORED_TO_X, 0, 0, FIRST],
    [OR_X, 0, 0, 0],
    [STORE, 0, 0, LAST],
    ...ranges.flatMap(([lowest = 0, highest = 0]): FilterInstruction[] => [
      [LOAD_STORED, 0, 0, FIRST],
      [IF_ABOVE, 3, 0, highest], // to the next range
      [LOAD_STORED, 0, 0, LAST],
      [IF_AT_LEAST, 0, 1, lowest],
      [RETURN, 0, 0, -1],
    ]),
    [RETURN, 0, 0, 0],
  ];
}

/** Reports the changes, in any table, of the routes that cover one of some addresses of one family, and a few more. */
export function watchCoveringRoutes(
  addresses: readonly Address[],
  listener: { changed(prefix: Prefix, table: number | undefined): void; overrun(): void },
): Watcher {
  const words = addresses.map((address) => addressBytes(address).readUInt32BE());
  const family = familyOf(addresses[0] ?? '');
  const event = (_: rt.MessageType, body: Buffer): void => {
    const destination = attributesOf(body.subarray(rt.__LENGTH_Route)).get(RTA_DST);
    const address = addressFromBytes(destination ?? Buffer.alloc(family === 4 ? 4 : 16));
    listener.changed({ address, length: body.readUInt8(RTM_DST_LEN) }, tableOf(body));
  };
  return watchEvents(
    [`ipv${family}Route`],
    { event, overrun: () => listener.overrun() },
    { filter: coveringFilter(words), bufferBytes: COVERING_BUFFER_BYTES },
  );
}
