// The VXLAN devices that flood through an interface of this namespace. A device that is moved into a container
// goes on sending from here, so the namespaces that have an id in this one are searched too.
import { putString, putU32 } from 'netlink/dist/structs.js';
import { addressFromBytes, isMulticast, type Address } from '../net/address.js';
import { hasCode } from '../util/errors.js';
import { IFLA_INFO_DATA, IFLA_INFO_KIND, parseInterface } from './interfaces.js';
import { attributesOf, encode, watchEvents, type Netlink } from './netlink.js';
import { rt } from './route-codecs.js';
import type { Watcher } from './watcher.js';

const IFLA_VXLAN_ID = 1;
const IFLA_VXLAN_GROUP = 2;
const IFLA_VXLAN_LINK = 3;
const IFLA_VXLAN_GROUP6 = 16;
const IFLA_LINKINFO = 18;
const IFLA_LINK_NETNSID = 37;
const IFLA_TARGET_NETNSID = 46;
const LINK_HEADER_BYTES = 16;

const RTM_GETNSID = 90;
const NETNSA_NSID = 1;
const NETNSA_PID = 2;
const NSID_HEADER = Buffer.alloc(4);

export interface VxlanFlooding {
  readonly vni: number;
  readonly group: Address;
  /** The ifindex of the interface that it floods through. */
  readonly link: number;
  readonly up: boolean;
  /** It is a port of a bridge, or in a VRF. */
  readonly hasMaster: boolean;
}

/** `home` is the id of the namespace that holds `link`; absent if the device is there too. */
function parseFlooding(body: Buffer): (VxlanFlooding & { home?: number })[] {
  const { kind, up, master } = parseInterface(body);
  if (kind !== 'vxlan') return [];
  const linkAttributes = attributesOf(body.subarray(LINK_HEADER_BYTES));
  const info = attributesOf(linkAttributes.get(IFLA_LINKINFO) ?? Buffer.alloc(0));
  const attributes = attributesOf(info.get(IFLA_INFO_DATA) ?? Buffer.alloc(0));
  const vni = attributes.get(IFLA_VXLAN_ID)?.readUInt32LE();
  const link = attributes.get(IFLA_VXLAN_LINK)?.readUInt32LE();
  // A unicast `remote` comes in the same attribute.
  const remote = attributes.get(IFLA_VXLAN_GROUP) ?? attributes.get(IFLA_VXLAN_GROUP6);
  if (vni === undefined || link === undefined || !remote) return [];
  const group = addressFromBytes(remote);
  const home = linkAttributes.get(IFLA_LINK_NETNSID)?.readInt32LE();
  return isMulticast(group) ? [{ vni, group, link, up, hasMaster: master !== undefined, home }] : [];
}

function floodingsIn(netlink: Netlink, namespace?: number): ReturnType<typeof parseFlooding> {
  const attributes = encode((out) => {
    if (namespace !== undefined) out.push(IFLA_TARGET_NETNSID, putU32(namespace));
    out.push(IFLA_LINKINFO, (info) => info.push(IFLA_INFO_KIND, putString('vxlan')));
  });
  try {
    const body = Buffer.concat([Buffer.alloc(LINK_HEADER_BYTES), attributes]);
    return netlink.dump('list VXLAN devices', rt.MessageType.GETLINK, body).flatMap(parseFlooding);
  } catch (error) {
    // The namespace has gone meanwhile, or access is denied.
    if (namespace !== undefined && (hasCode(error, 'EINVAL') || hasCode(error, 'EACCES'))) return [];
    throw error;
  }
}

function parseNamespaceId(body: Buffer): number[] {
  const id = attributesOf(body.subarray(NSID_HEADER.length)).get(NETNSA_NSID);
  return id ? [id.readInt32LE()] : [];
}

export function listVxlanFloodings(netlink: Netlink): VxlanFlooding[] {
  const namespaces = netlink.dump('list namespaces', RTM_GETNSID, NSID_HEADER).flatMap(parseNamespaceId);
  const elsewhere = namespaces.flatMap((namespace) => floodingsIn(netlink, namespace));
  // Asked last, as the kernel gives this namespace an id when it first has to name it.
  const self = Buffer.concat([NSID_HEADER, encode((out) => out.push(NETNSA_PID, putU32(process.pid)))]);
  const [ownId] = netlink.request('find this namespace', RTM_GETNSID, self).flatMap(parseNamespaceId);
  return [
    ...floodingsIn(netlink).filter(({ home }) => home === undefined),
    ...elsewhere.filter(({ home }) => home === ownId),
  ];
}

/** Calls back whenever the result of `listVxlanFloodings` may have changed. */
export function watchVxlanDevices(changed: () => void): Watcher {
  const event = (type: rt.MessageType, body: Buffer): void => {
    const isLink = type === rt.MessageType.NEWLINK || type === rt.MessageType.DELLINK;
    if (!isLink || parseInterface(body).kind === 'vxlan') changed();
  };
  return watchEvents(['link', 'namespace'], { event, overrun: changed }, { everywhere: true });
}
