// The fields in which a program can tag kernel objects: the alias of an interface, and the metric of an address.
import { type Address, addressFromBytes } from '../net/address.js';
import { LOOPBACK_IFINDEX } from './interfaces.js';
import { type Netlink, NLM_F_REPLACE } from './netlink.js';
import { rt } from './route-codecs.js';

export const MAX_ALIAS_LENGTH = 254;

/** The aliases that are set, by interface name. */
export function listAliases(netlink: Netlink): Map<string, string> {
  const links = netlink.dump('list interfaces', rt.MessageType.GETLINK, rt.formatLink({}));
  return new Map(
    links.flatMap((body) => {
      const { ifname, ifalias } = rt.parseLinkMessage(body).attrs;
      return ifname && ifalias ? [[ifname, ifalias]] : [];
    }),
  );
}

export function setAlias(netlink: Netlink, ifname: string, ifalias: string): void {
  netlink.request(`set the alias of ${ifname}`, rt.MessageType.SETLINK, (out) =>
    rt.formatLinkMessage({ kind: 'link', data: {}, attrs: { ifname, ifalias } }, out),
  );
}

export interface LoopbackAddress {
  readonly address: Address;
  readonly metric: number | undefined;
  /** Keeps the address's flags and lifetimes. */
  setMetric(metric: number): void;
}

export function listLoopbackAddresses(netlink: Netlink): LoopbackAddress[] {
  return netlink.dump('list addresses', rt.MessageType.GETADDR, rt.formatAddress({})).flatMap((body) => {
    const { data, attrs } = rt.parseAddressMessage(body);
    const local = attrs.local ?? attrs.address;
    if (data.index !== LOOPBACK_IFINDEX || !local) return [];
    const setMetric = (rtPriority: number): void => {
      const wanted = { local, cacheInfo: attrs.cacheInfo, rtPriority };
      netlink.request(
        'set the metric of an address',
        rt.MessageType.NEWADDR,
        (out) => rt.formatAddressMessage({ kind: 'address', data, attrs: wanted }, out),
        NLM_F_REPLACE,
      );
    };
    return { address: addressFromBytes(local), metric: attrs.rtPriority, setMetric };
  });
}
