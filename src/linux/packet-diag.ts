// The packet sockets of this network namespace, as `ss --packet` lists them. It takes no privileges.
import { type Mac, macFromBytes } from '../net/address.js';
import { hasCode } from '../util/errors.js';
import { attributesOf, type Netlink, withNetlink } from './netlink.js';

const NETLINK_SOCK_DIAG = 4;
const SOCK_DIAG_BY_FAMILY = 20;
const AF_PACKET = 17;
const PACKET_SHOW_INFO = 1;
const PACKET_SHOW_MCLIST = 2;
const PACKET_DIAG_MCLIST = 1;
const PACKET_DIAG_UID = 5;
const PACKET_MR_MULTICAST = 0;
/** struct packet_diag_msg and struct packet_diag_mclist */
const MESSAGE = { bytes: 16, inode: 4 };
const MEMBERSHIP = { bytes: 44, type: 8, address: 12 };

export interface Membership {
  readonly inode: number;
  readonly uid: number;
  readonly ifindex: number;
  readonly group: Mac;
}

function* membershipsOf(message: Buffer): Generator<Membership> {
  const attributes = attributesOf(message.subarray(MESSAGE.bytes));
  const list = attributes.get(PACKET_DIAG_MCLIST) ?? Buffer.alloc(0);
  for (let at = 0; at + MEMBERSHIP.bytes <= list.length; at += MEMBERSHIP.bytes) {
    if (list.readUInt16LE(at + MEMBERSHIP.type) !== PACKET_MR_MULTICAST) continue;
    yield {
      inode: message.readUInt32LE(MESSAGE.inode),
      uid: attributes.get(PACKET_DIAG_UID)?.readUInt32LE() ?? 0,
      ifindex: list.readInt32LE(at),
      group: macFromBytes(list.subarray(at + MEMBERSHIP.address, at + MEMBERSHIP.address + 6)),
    };
  }
}

/** The multicast groups that packet sockets have joined. Undefined if the kernel lacks `af_packet_diag`. */
export function listPacketMemberships(): Membership[] | undefined {
  const request = Buffer.alloc(20); // struct packet_diag_req
  request.writeUInt8(AF_PACKET, 0);
  request.writeUInt32LE(PACKET_SHOW_INFO | PACKET_SHOW_MCLIST, 8);
  const dump = (netlink: Netlink): Buffer[] =>
    netlink.dump('list packet sockets', SOCK_DIAG_BY_FAMILY, request);
  try {
    return withNetlink(dump, NETLINK_SOCK_DIAG).flatMap((message) => [...membershipsOf(message)]);
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}
