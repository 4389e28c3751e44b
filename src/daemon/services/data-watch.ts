import type { FilterInstruction } from '../../linux/packet-socket.js';
import { macBytes, type Mac } from '../../net/address.js';
import type { ServiceContext } from '../service.js';

/** Frames from one MAC to groups beyond the link's own scope, cut to their Ethernet header. */
function routedMulticastFrom(mac: Mac): FilterInstruction[] {
  const bytes = macBytes(mac);
  return [
    [0x28, 0, 0, 6], // load the source MAC
    [0x15, 0, 13, bytes.readUInt16BE(0)],
    [0x20, 0, 0, 8],
    [0x15, 0, 11, bytes.readUInt32BE(2)],
    [0x28, 0, 0, 12], // load the EtherType
    [0x15, 0, 3, 0x0800],
    [0x20, 0, 0, 30], // load the IPv4 destination
    [0x35, 0, 7, 0xe0000100],
    [0x35, 6, 5, 0xf0000000],
    [0x15, 0, 5, 0x86dd],
    [0x28, 0, 0, 38], // load the start of the IPv6 destination
    [0x35, 0, 3, 0xff00],
    [0x54, 0, 0, 0xf], // keep its scope
    [0x25, 0, 1, 2],
    [0x06, 0, 0, 14], // accept
    [0x06, 0, 0, 0], // refuse
  ];
}

/** What another router forwards onto a link fails the source check here, so XDP passes it to the kernel. */
export function watchData(context: ServiceContext, port: string, from: Mac, onData: () => void): () => void {
  const link = context.openLink(port, { filter: routedMulticastFrom(from) });
  link.listen({ frame: onData, stateChanged: () => undefined });
  return () => link.close();
}
