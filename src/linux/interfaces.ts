import { getU32, putString, type StreamData } from 'netlink/dist/structs.js';
import {
  addressBytes,
  addressFromBytes,
  formatPrefix,
  type Mac,
  macFromBytes,
  type Prefix,
} from '../net/address.js';
import { hasCode } from '../util/errors.js';
import type { LinkAddress } from '../net/link.js';
import { attributesOf, encode, type Netlink, NLM_F_CREATE, NLM_F_EXCL } from './netlink.js';
import { rt } from './route-codecs.js';
import { addressFamily, AF_INET, AF_INET6 } from './socket.js';

export const LOOPBACK_IFINDEX = 1;

const FOREVER = 0xffffffff;
export const IFLA_INFO_KIND = 1;
export const IFLA_INFO_DATA = 2;
const IFLA_INFO_SLAVE_KIND = 4;
const IFLA_INFO_SLAVE_DATA = 5;
const IFLA_BOND_SLAVE_STATE = 1;
const IFLA_BOND_SLAVE_MII_STATUS = 2;
const BOND_LINK_UP = 0;
const BOND_STATE_ACTIVE = 0;
const VETH_INFO_PEER = 1;
const IFLA_VLAN_ID = 1;
const IFLA_VLAN_PROTOCOL = 5;
const IFLA_VRF_TABLE = 1;
const IFLA_BOND_MODE = 1;
const IFLA_TUN_VNET_HDR = 5;
const ETH_P_8021Q = 0x8100;

export interface Interface {
  readonly name: string;
  readonly ifindex: number;
  /** As `veth` or `bridge`; absent for a physical device. */
  readonly kind?: string;
  /** Of a VRF. */
  readonly vrfTable?: number;
  readonly bondMode?: number;
  /** It is a tun or tap whose packets have virtio headers. */
  readonly hasVnetHeaders?: boolean;
  /** Of an 802.1Q sub-interface whose parent is in the same namespace. */
  readonly vlan?: { readonly id: number; readonly parent: number };
  /** The ifindex of its bridge, bond or VRF. */
  readonly master?: number;
  /** Set for a member of a bond: `down` until the bond takes its link to be up. */
  readonly bondState?: 'down' | 'backup' | 'active';
  readonly ethernet: boolean;
  /** It carries bare IP packets, as WireGuard and tun do. It has no neighbour table, and its `mac` is all zeros. */
  readonly isRawIp: boolean;
  readonly mac: Mac;
  readonly mtu: number;
  /** The most that the driver takes, if it says. */
  readonly maxMtu?: number;
  /** It is a veth whose other end is in the same namespace. */
  readonly hasLocalPeer: boolean;
  readonly isEnabled: boolean;
  /** Enabled, and with carrier. */
  readonly up: boolean;
  readonly allMulticast: boolean;
  readonly carrierChanges: number;
  readonly xdpProgramId?: number;
  readonly txDropped: number;
}

export interface InterfaceAddress extends LinkAddress {
  readonly ifindex: number;
  /** The address has not passed duplicate address detection. */
  readonly tentative: boolean;
}

type LinkAttributes = rt.LinkMessage['attrs'];

function linkMessage(data: rt.Link, attrs: LinkAttributes = {}): StreamData {
  return (out) => rt.formatLinkMessage({ kind: 'link', data, attrs }, out);
}

function parseVlan(
  { link, linkNetnsid }: LinkAttributes,
  attributes: ReadonlyMap<number, Buffer>,
): Interface['vlan'] {
  const id = attributes.get(IFLA_VLAN_ID)?.readUInt16LE();
  const is8021Q = attributes.get(IFLA_VLAN_PROTOCOL)?.readUInt16BE() === ETH_P_8021Q;
  return is8021Q && id !== undefined && link && linkNetnsid === undefined
    ? { id, parent: getU32(link) }
    : undefined;
}

/** Settings only. The same attribute has running timers, as of a bridge, which would pass for changes. */
function parseKindSettings(
  kind: string | undefined,
  attrs: LinkAttributes,
  data: Buffer = Buffer.alloc(0),
): Pick<Interface, 'vlan' | 'vrfTable' | 'bondMode' | 'hasVnetHeaders'> {
  switch (kind) {
    case 'vlan':
      return { vlan: parseVlan(attrs, attributesOf(data)) };
    case 'vrf':
      return { vrfTable: attributesOf(data).get(IFLA_VRF_TABLE)?.readUInt32LE() };
    case 'bond':
      return { bondMode: attributesOf(data).get(IFLA_BOND_MODE)?.[0] };
    case 'tun':
      return { hasVnetHeaders: attributesOf(data).get(IFLA_TUN_VNET_HDR)?.[0] === 1 };
    default:
      return {};
  }
}

function parseBondState(info: ReadonlyMap<number, Buffer> | undefined, up: boolean): Interface['bondState'] {
  const data = info?.get(IFLA_INFO_SLAVE_KIND)?.toString() === 'bond\0' && info.get(IFLA_INFO_SLAVE_DATA);
  if (!data) return undefined;
  const state = attributesOf(data);
  if (!up || state.get(IFLA_BOND_SLAVE_MII_STATUS)?.[0] !== BOND_LINK_UP) return 'down';
  return state.get(IFLA_BOND_SLAVE_STATE)?.[0] === BOND_STATE_ACTIVE ? 'active' : 'backup';
}

export function parseInterface(body: Buffer): Interface {
  const { data, attrs } = rt.parseLinkMessage(body);
  const info = attrs.linkinfo && attributesOf(attrs.linkinfo);
  const kind = info?.get(IFLA_INFO_KIND)?.toString().slice(0, -1);
  const up = Boolean(data.flags?.up && data.flags.lowerUp);
  return {
    name: attrs.ifname ?? '',
    ifindex: data.index ?? 0,
    kind,
    ...parseKindSettings(kind, attrs, info?.get(IFLA_INFO_DATA)),
    master: attrs.master,
    bondState: parseBondState(info, up),
    ethernet: data.type === 'ETHER',
    isRawIp: data.type === 'NONE',
    mac: macFromBytes(attrs.address ?? Buffer.alloc(6)),
    mtu: attrs.mtu ?? 0,
    maxMtu: attrs.maxMtu || undefined,
    hasLocalPeer: kind === 'veth' && attrs.linkNetnsid === undefined,
    isEnabled: Boolean(data.flags?.up),
    up,
    allMulticast: Boolean(data.flags?.allmulti),
    carrierChanges: attrs.carrierChanges ?? 0,
    xdpProgramId: attrs.xdp?.progId && getU32(attrs.xdp.progId),
    txDropped: Number(attrs.stats64?.txDropped ?? 0),
  };
}

export function listInterfaces(netlink: Netlink): Interface[] {
  return netlink.dump('list interfaces', rt.MessageType.GETLINK, linkMessage({})).map(parseInterface);
}

/** By name or by ifindex. */
export function findInterface(netlink: Netlink, which: string | number): Interface | undefined {
  const body = typeof which === 'string' ? linkMessage({}, { ifname: which }) : linkMessage({ index: which });
  try {
    return netlink.request(`find interface ${which}`, rt.MessageType.GETLINK, body).map(parseInterface)[0];
  } catch (error) {
    if (hasCode(error, 'ENODEV')) return undefined;
    throw error;
  }
}

/** Both ends start down. Each is given as link attributes: `ifname`, and perhaps `mtu`, `address` or `netNsFd`. */
export function createVeth(netlink: Netlink, end: LinkAttributes, peer: LinkAttributes): void {
  const linkinfo = encode((out) => {
    out.push(IFLA_INFO_KIND, putString('veth'));
    out.push(IFLA_INFO_DATA, (data) => data.push(VETH_INFO_PEER, linkMessage({}, peer)));
  });
  const body = linkMessage({}, { ...end, linkinfo });
  netlink.request(`make interface ${end.ifname}`, rt.MessageType.NEWLINK, body, NLM_F_CREATE | NLM_F_EXCL);
}

export function deleteInterface(netlink: Netlink, ifindex: number): void {
  netlink.request(`delete interface ${ifindex}`, rt.MessageType.DELLINK, linkMessage({ index: ifindex }));
}

export function setFlag(
  netlink: Netlink,
  ifindex: number,
  flag: 'up' | 'noarp' | 'allmulti',
  on: boolean,
): void {
  const body = linkMessage({ index: ifindex, change: { [flag]: true }, flags: on ? { [flag]: true } : {} });
  netlink.request(`set ${flag} on interface ${ifindex}`, rt.MessageType.SETLINK, body);
}

export function setMtu(netlink: Netlink, ifindex: number, mtu: number): void {
  const body = linkMessage({ index: ifindex }, { mtu });
  netlink.request(`set the MTU of interface ${ifindex}`, rt.MessageType.SETLINK, body);
}

/** Of all interfaces, or of one, which must exist. */
export function listAddresses(netlink: Netlink, index?: number): InterfaceAddress[] {
  return netlink
    .dump('list addresses', rt.MessageType.GETADDR, rt.formatAddress({ index }))
    .flatMap((body) => {
      const { data, attrs } = rt.parseAddressMessage(body);
      // On a point-to-point link `address` is the peer's.
      const bytes = attrs.local ?? attrs.address;
      if (!bytes || (data.family !== AF_INET && data.family !== AF_INET6)) return [];
      return {
        ifindex: data.index ?? 0,
        address: addressFromBytes(bytes),
        length: data.prefixlen ?? 0,
        ...(attrs.address && !attrs.address.equals(bytes) && { peer: addressFromBytes(attrs.address) }),
        tentative: Boolean(data.flags?.tentative),
      };
    });
}

function addressMessage(
  ifindex: number,
  { address, length }: Prefix,
  more: rt.AddressAttrs = {},
): StreamData {
  const data: rt.Address = {
    family: addressFamily(address),
    prefixlen: length,
    index: ifindex,
    flags: { nodad: true },
  };
  const attrs = { local: addressBytes(address), ...more };
  return (out) => rt.formatAddressMessage({ kind: 'address', data, attrs }, out);
}

/**
 * Adds an address without duplicate address detection. Fails with EEXIST if the interface has the address.
 * The kernel avoids a deprecated address when it chooses a source (RFC 6724 §5, rule 3).
 */
export function addAddress(
  netlink: Netlink,
  ifindex: number,
  prefix: Prefix,
  { deprecated = false } = {},
): void {
  const cacheInfo = { ifaPrefered: deprecated ? 0 : FOREVER, ifaValid: FOREVER };
  const body = addressMessage(ifindex, prefix, { cacheInfo });
  netlink.request(
    `add address ${formatPrefix(prefix)}`,
    rt.MessageType.NEWADDR,
    body,
    NLM_F_CREATE | NLM_F_EXCL,
  );
}

export function deleteAddress(netlink: Netlink, ifindex: number, prefix: Prefix): void {
  const action = `delete address ${formatPrefix(prefix)}`;
  netlink.request(action, rt.MessageType.DELADDR, addressMessage(ifindex, prefix));
}

/** The ifindexes of the VRFs that the named interfaces are in. */
export function vrfsOf(interfaces: readonly Interface[], names: readonly string[]): number[] {
  const named = new Set(names);
  const masters = new Set(interfaces.flatMap(({ name, master }) => (named.has(name) ? master : [])));
  return interfaces.flatMap(({ kind, ifindex }) => (kind === 'vrf' && masters.has(ifindex) ? ifindex : []));
}
