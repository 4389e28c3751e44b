// The kernel's next-hop objects (`ip nexthop`). They are read by id when a route names one.
import { getU32 } from 'netlink/dist/structs.js';
import { addressFromBytes } from '../net/address.js';
import { hasCode } from '../util/errors.js';
import { attributesOf, type Netlink } from './netlink.js';
import type { Path } from './routes.js';
import { AF_INET6 } from './socket.js';

const RTM_GETNEXTHOP = 106;
const NHA_ID = 1;
const NHA_GROUP = 2;
const NHA_BLACKHOLE = 4;
const NHA_OIF = 5;
const NHA_GATEWAY = 6;
/** Of struct nhmsg and struct nexthop_grp. */
const HEADER_BYTES = 8;
const MEMBER_BYTES = 8;

/** Every path of an object or a group: none for a blackhole, and undefined if it has just been deleted. */
export function pathsOfObject(netlink: Netlink, id: Buffer): Path[] | undefined {
  const attributes = readObject(netlink, id);
  if (!attributes) return undefined;
  const group = attributes.get(NHA_GROUP);
  if (group) {
    // A group holds no groups, so this recurses once.
    return Array.from({ length: group.length / MEMBER_BYTES }, (_, index) => index * MEMBER_BYTES).flatMap(
      (offset) => pathsOfObject(netlink, group.subarray(offset, offset + 4)) ?? [],
    );
  }
  const [ifindex, gateway] = [attributes.get(NHA_OIF), attributes.get(NHA_GATEWAY)];
  if (!ifindex || attributes.has(NHA_BLACKHOLE)) return [];
  return [{ ifindex: getU32(ifindex), gateway: gateway && addressFromBytes(gateway) }];
}

export function hasIpv6Objects(netlink: Netlink): boolean {
  const filter = Buffer.from([AF_INET6, ...Buffer.alloc(HEADER_BYTES - 1)]);
  return netlink.dump('list next hops', RTM_GETNEXTHOP, filter).length > 0;
}

function readObject(netlink: Netlink, id: Buffer): Map<number, Buffer> | undefined {
  try {
    const [reply] = netlink.request(`read next hop ${getU32(id)}`, RTM_GETNEXTHOP, (out) => {
      out.emit(Buffer.alloc(HEADER_BYTES));
      out.push(NHA_ID, id);
    });
    return reply && attributesOf(reply.subarray(HEADER_BYTES));
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}
