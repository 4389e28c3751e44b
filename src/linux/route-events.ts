// The route events that concern one protocol. The kernel filters them, so that another daemon's million routes
// neither cost time here nor overrun the socket.
import { HEADER_LENGTH } from 'netlink/dist/structs.js';
import { watchEvents } from './netlink.js';
import { rt } from './route-codecs.js';
import { type RouteKey, routeKeyOf, RTA_PRIORITY, RTM_PROTOCOL } from './routes.js';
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
const RETURN = 0x06;
/** SKF_AD_NLATTR. Loading it searches from offset A for the attribute of type X, and gives its offset or 0. */
const FIND_ATTRIBUTE = -0x1000 + 12;
const NLMSG_TYPE = 4;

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
    [LOAD_BYTE, 0, 0, NLMSG_TYPE],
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
