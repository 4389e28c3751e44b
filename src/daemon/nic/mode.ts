// What stands in the way of native XDP, as far as can be told without attaching a program. Pure.
import type { Feature } from '../../linux/ethtool.js';
import type { Interface } from '../../linux/interfaces.js';
import type { XdpFeatures } from '../../linux/xdp-features.js';
import type { Mode } from '../../dataplane/types.js';

/** A frame, its headroom and the kernel's tail must share one page. Some drivers stop lower. */
const XDP_MAX_MTU = 3502;

export const TAG_STRIPPING = ['rx-vlan-hw-parse', 'rx-vlan-stag-hw-parse'];

/** XDP cannot see a tag that the NIC has taken off, and a merged packet is too long to forward. */
export const HARMFUL_FEATURES: Readonly<Record<Mode, readonly string[]>> = {
  xdp: [...TAG_STRIPPING, 'rx-lro', 'rx-gro-hw'],
  tc: ['rx-gro-list', 'rx-udp-gro-forwarding'],
};

/** An interface that XDP would run on: a port, or the trunk of ports. */
export interface Nic {
  readonly device: Interface;
  readonly hasVlans: boolean;
  readonly features: ReadonlyMap<string, Feature>;
  /** Absent before Linux 6.3. */
  readonly xdp?: XdpFeatures;
}

export function obstacleToXdp({ device, hasVlans, features, xdp }: Nic): string | undefined {
  const { name, kind, mtu, up } = device;
  if (kind !== undefined && kind !== 'veth' && kind !== 'tun') return `${name} is a ${kind} device`;
  if (xdp && !xdp.redirects) return `the driver of ${name} has no native XDP`;
  if (mtu > XDP_MAX_MTU) return `the MTU of ${name} (${mtu}) is too large for native XDP`;
  if (kind === 'veth' && up && xdp && !xdp.transmits) return `the far end of ${name} has no GRO`;
  if (!hasVlans) return undefined;
  if (kind === 'veth') return `${name} is a veth with VLANs, whose far end may hide the tags from XDP`;
  const stripping = features.get('rx-vlan-hw-parse');
  return stripping?.active && !stripping.changeable ? `${name} cannot show VLAN tags to XDP` : undefined;
}
