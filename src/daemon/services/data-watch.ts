import type { FilterInstruction } from '../../linux/packet-socket.js';
import { addressBytes, familyOf, macBytes, type Family, type Mac, type Prefix } from '../../net/address.js';
import { ETHER_TYPES } from '../../net/ip-packet.js';
import { onLinkPrefixes } from '../../net/link.js';
import type { Uses } from '../context/context.js';

/** This many subnets fit in a socket filter on any kernel. */
const MAX_SUBNETS = 32;
const SOURCE_OFFSET = { 4: 26, 6: 22 } as const;

/** Refuses frames from a source in a prefix, and goes on with the others. */
function refuseFrom({ address, length }: Prefix): FilterInstruction[] {
  const [family, bytes] = [familyOf(address), addressBytes(address)];
  const words = Math.ceil(length / 32);
  const comparisons = Array.from({ length: words }, (_, word): FilterInstruction[] => [
    [0x20, 0, 0, SOURCE_OFFSET[family] + 4 * word],
    [0x54, 0, 0, -1 << Math.max(0, 32 * (word + 1) - length)], // keep the prefix's bits
    [0x15, 0, 3 * (words - word) - 2, bytes.readUInt32BE(4 * word)],
  ]);
  return [
    [0x28, 0, 0, 12], // load the EtherType
    [0x15, 0, 3 * words + 1, ETHER_TYPES[family]],
    ...comparisons.flat(),
    [0x06, 0, 0, 0], // refuse
  ];
}

function refuseAllBut(family: Family): FilterInstruction[] {
  return [
    [0x28, 0, 0, 12], // load the EtherType
    [0x15, 1, 0, ETHER_TYPES[family]],
    [0x06, 0, 0, 0], // refuse
  ];
}

/** Frames from one MAC to groups beyond the link's own scope, cut to their Ethernet header. */
function routedMulticastFrom(mac: Mac): FilterInstruction[] {
  const bytes = macBytes(mac);
  return [
    [0x28, 0, 0, 6], // load the source MAC
    [0x15, 0, 17, bytes.readUInt16BE(0)],
    [0x20, 0, 0, 8],
    [0x15, 0, 15, bytes.readUInt32BE(2)],
    [0x28, 0, 0, 12], // load the EtherType
    [0x15, 0, 5, 0x0800],
    [0x30, 0, 0, 23], // load the protocol
    [0x15, 11, 0, 2], // IGMP may be addressed to a group
    [0x20, 0, 0, 30], // load the IPv4 destination
    [0x35, 0, 9, 0xe0000100],
    [0x35, 8, 7, 0xf0000000],
    [0x15, 0, 7, 0x86dd],
    [0x28, 0, 0, 22], // load the start of the IPv6 source
    [0x35, 5, 0, 0xfe80], // MLD has a link-local one
    [0x28, 0, 0, 38], // load the start of the IPv6 destination
    [0x35, 0, 3, 0xff00],
    [0x54, 0, 0, 0xf], // keep its scope
    [0x25, 0, 1, 2],
    [0x06, 0, 0, 14], // accept
    [0x06, 0, 0, 0], // refuse
  ];
}

/**
 * Calls back for multicast that another router forwards onto a link. Such a frame fails the RPF check here, so XDP passes it to the kernel.
 * Frames whose source is on the link are left out, since they come from a host.
 */
export function watchData(
  context: Uses<'interfaces'>,
  port: string,
  from: Mac,
  onData: () => void,
  family?: Family,
): () => void {
  const subnets = onLinkPrefixes(context.interfaces.get(port)?.addresses ?? []).slice(0, MAX_SUBNETS);
  const link = context.interfaces.openLink(port, {
    filter: [
      ...(family ? refuseAllBut(family) : []),
      ...subnets.flatMap(refuseFrom),
      ...routedMulticastFrom(from),
    ],
  });
  link.listen({ frame: onData, stateChanged: () => undefined });
  return () => link.close();
}
