// The obstacles to native XDP that can be detected without attaching a program. Pure.
import type { Feature } from '../../linux/ethtool.js';
import type { Interface } from '../../linux/interfaces.js';
import { attributesOf } from '../../linux/netlink.js';
import type { XdpFeatures } from '../../linux/xdp-features.js';
import type { Mode } from '../../dataplane/types.js';

/** A frame, its headroom and the kernel's tailroom must fit in one page. Some drivers have a lower limit. */
const XDP_MAX_MTU = 3502;

const IFLA_TUN_VNET_HDR = 5;

const TAG_STRIPPING = ['rx-vlan-hw-parse', 'rx-vlan-stag-hw-parse'];

/** XDP cannot see a VLAN tag that the NIC has stripped, and a coalesced packet would have to be segmented again. */
export const HARMFUL_FEATURES: Readonly<Record<Mode, readonly string[]>> = {
  xdp: [...TAG_STRIPPING, 'rx-lro', 'rx-gro-hw'],
  tc: ['rx-gro-list', 'rx-udp-gro-forwarding'],
};

/** Virtio, Xen and VMware. The hypervisor passes on packets whose checksum or segmentation is still to be done. */
const PARAVIRTUAL_DRIVERS = ['virtio_net', 'vif', 'vmxnet3'];

/** Only a virtual device can deliver packets with pending offloads. Packets from a wire have their checksums. */
export function isVirtual({ kind }: Interface, driver: string | undefined): boolean {
  return kind !== undefined || driver === undefined || PARAVIRTUAL_DRIVERS.includes(driver);
}

/** An interface that XDP would run on: a port, or the trunk of ports. */
export interface Nic {
  readonly device: Interface;
  readonly hasVlans: boolean;
  readonly features: ReadonlyMap<string, Feature>;
  /** Before Linux 6.3, known only for a veth whose peer can be reached. */
  readonly xdp?: XdpFeatures;
  /** Set for a veth. A peer in another namespace cannot be reached without CAP_SYS_ADMIN. */
  readonly isPeerReachable?: boolean;
}

function hasVirtioHeaders({ kind, kindData }: Interface): boolean {
  return kind === 'tun' && kindData !== undefined && attributesOf(kindData).get(IFLA_TUN_VNET_HDR)?.[0] === 1;
}

/** `auto` also avoids XDP on a veth trunk: its VLANs would mix if a container turned VLAN offload on again. */
export function reasonForTc(nic: Nic): string | undefined {
  const { name, kind } = nic.device;
  return obstacleToXdp(nic) ?? (kind === 'veth' && nic.hasVlans ? `${name} is a veth with VLANs` : undefined);
}

export function obstacleToXdp({ device, features, xdp, isPeerReachable }: Nic): string | undefined {
  const { name, kind, mtu, up } = device;
  if (kind !== undefined && kind !== 'veth' && kind !== 'tun') return `${name} is a ${kind} device`;
  if (xdp && !xdp.redirects) return `the driver of ${name} has no native XDP`;
  if (mtu > XDP_MAX_MTU) return `the MTU of ${name} (${mtu}) is too large for native XDP`;
  if (kind === 'veth' && up && xdp && !xdp.transmits) return `the far end of ${name} has no GRO`;
  if (isPeerReachable === false)
    return `the far end of ${name} is out of reach, and may hide VLAN tags from XDP`;
  if (hasVirtioHeaders(device)) return `${name} is a tap that may bring several datagrams in one packet`;
  const isStuck = TAG_STRIPPING.some((each) => features.get(each)?.active && !features.get(each)?.changeable);
  return isStuck ? `${name} cannot show VLAN tags to XDP` : undefined;
}
