// Why a device cannot use native XDP: the obstacles that show without a program, and drivers' refusals. Pure.
import type { DataplaneConfig } from '../../config/types.js';
import type { Hook } from '../../dataplane/types.js';
import type { Feature } from '../../linux/ethtool.js';
import type { Interface } from '../../linux/interfaces.js';
import type { XdpFeatures } from '../../linux/xdp-features.js';
import { hasCode, messageOf } from '../../util/errors.js';
import { factsOf } from './drivers.js';

/** Those that XDP can serve. In the others a frame goes to all members, or has its MAC changed. */
export const BOND_MODE = { roundRobin: 0, activeBackup: 1, xor: 2, lacp: 4 };

const TAG_STRIPPING = ['rx-vlan-hw-parse', 'rx-vlan-stag-hw-parse'];
const MERGING = ['rx-lro', 'rx-gro-hw'];

/** XDP cannot see a VLAN tag that the NIC has stripped, and a coalesced packet would have to be segmented again. */
export const HARMFUL_FEATURES: Readonly<Record<Hook, readonly string[]>> = {
  xdp: [...TAG_STRIPPING, ...MERGING],
  tc: ['rx-gro-list', 'rx-udp-gro-forwarding'],
};

/** Virtio, Xen and VMware. The hypervisor passes on packets whose checksum or segmentation is still to be done. */
const PARAVIRTUAL_DRIVERS = ['virtio_net', 'vif', 'vmxnet3'];

/** An interface and what its driver says. */
export interface Nic {
  readonly device: Interface;
  readonly driver?: string;
  readonly hasVlans: boolean;
  readonly features: ReadonlyMap<string, Feature>;
  readonly privateFlags: readonly string[];
  readonly queues?: { readonly used: number; readonly most: number };
  /** Before Linux 6.3, known only for a veth whose peer can be reached, and for a few drivers. */
  readonly xdp?: XdpFeatures;
  /** Set for a veth. A peer in another namespace cannot be reached without CAP_SYS_ADMIN. */
  readonly isPeerReachable?: boolean;
  /** The members of a bond, or the virtual function of a synthetic NIC. */
  readonly lower: readonly Nic[];
}

export interface HookChoice {
  readonly hook: Hook;
  readonly hookReason: string;
}

export const BY_MODE = 'dataplane.mode says so';
export const BY_PATTERN: HookChoice = { hook: 'tc', hookReason: 'a pattern matches it' };

/** Only a virtual device can deliver packets with pending offloads. Packets from a wire have their checksums. */
export function isVirtual(nic: Nic): boolean {
  const { device, driver, lower } = nic;
  if (device.kind === 'bond') return lower.some(isVirtual);
  return device.kind !== undefined || driver === undefined || PARAVIRTUAL_DRIVERS.includes(driver);
}

/** Whether bierd can pick among the members as the bond would. */
export function isXdpBond({ device }: Nic): boolean {
  return Object.values(BOND_MODE).includes(device.bondMode ?? -1);
}

/** The devices that get the XDP program. */
export function xdpNicsOf(nic: Nic): readonly Nic[] {
  return isXdpBond(nic) ? nic.lower : [nic];
}

/** The cases in which a driver would take the program, and frames would then be lost in any mode. */
function lossInXdp({ device: { name, kind, mtu, isRawIp }, driver, privateFlags }: Nic): string | undefined {
  if (isRawIp) return `${name} has no Ethernet header`;
  if (privateFlags.includes('legacy-rx')) return `${name} has legacy-rx on, which leaves XDP no headroom`;
  // A tap gives long frames to generic XDP.
  const isTooLong = kind === 'tun' && mtu > (factsOf(driver).xdpMtu ?? Infinity);
  return isTooLong ? `the MTU of ${name} (${mtu}) is too large for native XDP on a tap` : undefined;
}

export function obstacleToXdp(nic: Nic): string | undefined {
  const { device, features, xdp, isPeerReachable } = nic;
  const { name, kind, up } = device;
  if (isXdpBond(nic))
    return nic.lower.length > 0 ? nic.lower.map(obstacleToXdp).find(Boolean) : `${name} has no members`;
  if (kind === 'bond') return `the mode of the bond ${name} does not allow XDP`;
  if (kind !== undefined && kind !== 'veth' && kind !== 'tun') return `${name} is a ${kind} device`;
  const { remedy, xdpMtu } = factsOf(nic.driver);
  // mlx5 reports no XDP while it merges packets, which bierd turns off.
  const mayOfferXdp =
    xdpMtu && MERGING.some((each) => features.get(each)?.active && features.get(each)?.changeable);
  if (xdp && !xdp.redirects && !mayOfferXdp)
    return `the driver of ${name} has no native XDP${remedy ? ` until you ${remedy}` : ''}`;
  if (kind === 'veth' && up && xdp && !xdp.transmits) return `the far end of ${name} has no GRO`;
  if (isPeerReachable === false)
    return `the far end of ${name} is out of reach, and may hide VLAN tags from XDP`;
  if (device.hasVnetHeaders) return `${name} is a tap that may bring several datagrams in one packet`;
  const isStuck = TAG_STRIPPING.some((each) => features.get(each)?.active && !features.get(each)?.changeable);
  return isStuck ? `${name} cannot show VLAN tags to XDP` : undefined;
}

/** Why a port goes on tc without an attempt at XDP. `nic` is its device or its trunk. */
export function reasonForTc(
  port: string,
  nic: Nic,
  { mode, tcInterfaces }: Pick<DataplaneConfig, 'mode' | 'tcInterfaces'>,
): string | undefined {
  if (mode === 'tc') return BY_MODE;
  const names = [port, ...[nic, ...nic.lower].map(({ device }) => device.name)];
  const listed = names.find((name) => tcInterfaces.includes(name));
  if (listed !== undefined) return `dataplane.tc-interfaces has ${listed}`;
  const loss = [nic, ...nic.lower].map(lossInXdp).find(Boolean);
  if (loss !== undefined || mode === 'xdp') return loss;
  // The VLANs of a veth would mix if a container turned VLAN offload on again.
  const isVethTrunk = nic.hasVlans && xdpNicsOf(nic).some(({ device }) => device.kind === 'veth');
  return obstacleToXdp(nic) ?? (isVethTrunk ? `${nic.device.name} is a veth with VLANs` : undefined);
}

export interface XdpRefusal {
  readonly reason: string;
  readonly remedy: string;
}

export function foreignProgram(name: string): XdpRefusal {
  return {
    reason: `${name} already has another XDP program`,
    remedy: `remove it with: ip link set dev ${name} xdp off`,
  };
}

/** Puts a driver's error in words. Drivers seldom say so when the MTU is the cause. */
export function explainRefusal(
  { device: { name, mtu }, driver, privateFlags }: Nic,
  error: unknown,
): XdpRefusal {
  if (hasCode(error, 'EEXIST', 'EBUSY')) return foreignProgram(name);
  const { xdpMtu = Infinity, remedy = "see the kernel's log" } = factsOf(driver);
  if (mtu > xdpMtu) {
    const striding = privateFlags.includes('rx_striding_rq')
      ? ', or turn the private flag rx_striding_rq off'
      : '';
    return {
      reason: `the MTU of ${name} (${mtu}) is too large for native XDP on ${driver}`,
      remedy: `lower it to ${xdpMtu}${striding}`,
    };
  }
  const hasNoXdp =
    hasCode(error, 'EOPNOTSUPP', 'ENOTSUP') &&
    /does not support XDP|operation not supported/.test(messageOf(error));
  if (hasNoXdp) return { reason: `the driver of ${name} has no native XDP`, remedy: 'use another interface' };
  return { reason: `${name}: ${messageOf(error)}`, remedy };
}

/** The router's mode is `xdp` while any port is. */
export function summarize(
  choices: ReadonlyMap<string, HookChoice>,
  wanted: DataplaneConfig['mode'],
  hasPatterns = false,
): { readonly mode: Hook; readonly modeReason: string } {
  const onTc = [...choices].filter(([, { hook }]) => hook === 'tc');
  const [first] = onTc;
  if (!first && hasPatterns && wanted !== 'tc')
    return { mode: 'xdp', modeReason: 'only the instances with patterns must use tc' };
  if (!first)
    return wanted === 'auto'
      ? { mode: 'xdp', modeReason: 'every port can use native XDP' }
      : { mode: wanted, modeReason: BY_MODE };
  if (onTc.length === choices.size) return { mode: 'tc', modeReason: first[1].hookReason };
  const others = onTc.length > 1 ? ` and ${onTc.length - 1} more` : '';
  return { mode: 'xdp', modeReason: `only ${first[0]}${others} must use tc` };
}
