// The XDP features that drivers advertise, from the `netdev` family of generic netlink (Linux 6.3 and later).
import {
  formatGenlHeader,
  GENL_HEADER_LENGTH,
  getU16,
  getU32,
  getU64,
  putString,
} from 'netlink/dist/structs.js';
import { hasCode } from '../util/errors.js';
import { attributesOf, Netlink, watchEvents } from './netlink.js';
import type { Watcher } from './watcher.js';

const NETLINK_GENERIC = 16;
const GENL_ID_CTRL = 0x10;
const CTRL_CMD_GETFAMILY = 3;
const CTRL_ATTR_FAMILY_ID = 1;
const CTRL_ATTR_FAMILY_NAME = 2;
const CTRL_ATTR_MCAST_GROUPS = 7;
const CTRL_ATTR_MCAST_GRP_NAME = 1;
const CTRL_ATTR_MCAST_GRP_ID = 2;
const NETDEV_CMD_DEV_GET = 1;
const NETDEV_A_DEV_IFINDEX = 1;
const NETDEV_A_DEV_XDP_FEATURES = 3;
const NETDEV_XDP_ACT_REDIRECT = 2n;
const NETDEV_XDP_ACT_NDO_XMIT = 4n;

function attribute(reply: Buffer | undefined, type: number): Buffer {
  const value = reply && attributesOf(reply.subarray(GENL_HEADER_LENGTH)).get(type);
  if (!value) throw new Error(`generic netlink left out attribute ${type}`);
  return value;
}

export interface XdpFeatures {
  readonly redirects: boolean;
  /** Without it, a frame that is redirected to the interface is dropped without a trace. */
  readonly transmits: boolean;
}

/** Undefined if the kernel is too old to have the family. */
function withFamily<T>(use: (netlink: Netlink, family: Buffer | undefined) => T): T | undefined {
  const netlink = new Netlink(NETLINK_GENERIC);
  try {
    const [family] = netlink.request('find the netdev family', GENL_ID_CTRL, (out) => {
      out.emit(formatGenlHeader({ cmd: CTRL_CMD_GETFAMILY, version: 1 }));
      out.push(CTRL_ATTR_FAMILY_NAME, putString('netdev'));
    });
    return use(netlink, family);
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  } finally {
    netlink.close();
  }
}

/** By ifindex. Empty if the kernel is too old to tell. */
export function xdpFeatures(): Map<number, XdpFeatures> {
  const request = formatGenlHeader({ cmd: NETDEV_CMD_DEV_GET, version: 1 });
  const devices = withFamily((netlink, family) =>
    netlink.dump('list XDP features', getU16(attribute(family, CTRL_ATTR_FAMILY_ID)), request),
  );
  return new Map(
    devices?.map((device) => {
      const bits = getU64(attribute(device, NETDEV_A_DEV_XDP_FEATURES));
      const redirects = (bits & NETDEV_XDP_ACT_REDIRECT) !== 0n;
      const transmits = (bits & NETDEV_XDP_ACT_NDO_XMIT) !== 0n;
      return [getU32(attribute(device, NETDEV_A_DEV_IFINDEX)), { redirects, transmits }];
    }),
  );
}

/** Calls back when XDP features may have changed. An older kernel only sends a link event for the peer of a veth, and no ifindex is given then. */
export function watchXdpFeatures(onChange: (ifindex?: number) => void): Watcher {
  const overrun = (): void => onChange();
  const groups = withFamily((_, family) => attributesOf(attribute(family, CTRL_ATTR_MCAST_GROUPS)));
  const group = Array.from(groups?.values() ?? [], attributesOf)
    .find((each) => each.get(CTRL_ATTR_MCAST_GRP_NAME)?.toString() === 'mgmt\0')
    ?.get(CTRL_ATTR_MCAST_GRP_ID);
  if (!group) return watchEvents(['link'], { event: overrun, overrun }, { everywhere: true });
  const event = (_: unknown, body: Buffer): void => onChange(getU32(attribute(body, NETDEV_A_DEV_IFINDEX)));
  return watchEvents([getU32(group)], { event, overrun }, { protocol: NETLINK_GENERIC });
}
