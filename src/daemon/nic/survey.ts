// Finds the devices under the ports, and asks their drivers what they can do.
import type { Trunk } from '../../dataplane/types.js';
import { driverOf, featuresOf, privateFlagsOf, receiveQueuesOf } from '../../linux/ethtool.js';
import type { Interface } from '../../linux/interfaces.js';
import { atVethPeer } from '../../linux/veth-peer.js';
import { type XdpFeatures, xdpFeatures } from '../../linux/xdp-features.js';
import { factsOf } from './drivers.js';
import type { Nic } from './mode.js';

/** A veth takes redirected frames only while its peer runs NAPI, which takes GRO or an XDP program. */
function surveyVeth({ ifindex }: Interface, xdp: Nic['xdp']): Pick<Nic, 'xdp' | 'isPeerReachable'> {
  const inferred = atVethPeer(ifindex, ({ name, xdpProgramId }) => ({
    redirects: true,
    transmits: Boolean(xdpProgramId) || featuresOf(name).get('rx-gro')?.active === true,
  }));
  return { xdp: xdp ?? inferred, isPeerReachable: inferred !== undefined };
}

/** A view of one moment. It asks each driver once. */
export class Survey {
  private readonly byIndex: ReadonlyMap<number, Interface>;
  private readonly trunks: ReadonlySet<number | undefined>;
  /** By the ifindex of their master. */
  private readonly members = new Map<number, Interface[]>();
  private readonly nics = new Map<number, Nic>();
  private xdp: ReadonlyMap<number, XdpFeatures> | undefined;

  constructor(interfaces: readonly Interface[]) {
    this.byIndex = new Map(interfaces.map((each) => [each.ifindex, each]));
    this.trunks = new Set(interfaces.map(({ vlan }) => vlan?.parent));
    for (const each of interfaces)
      if (each.master && !this.members.get(each.master)?.push(each)) this.members.set(each.master, [each]);
  }

  device(ifindex: number | undefined): Interface | undefined {
    return this.byIndex.get(ifindex ?? 0);
  }

  /** Undefined unless it is an 802.1Q sub-interface of a device in this namespace. */
  trunkOf({ vlan }: Interface): Trunk | undefined {
    const parent = this.device(vlan?.parent);
    return vlan && parent && { name: parent.name, ifindex: parent.ifindex, mtu: parent.mtu, vlan: vlan.id };
  }

  /** The members of a bond, or the virtual function of a synthetic NIC. */
  lowerDevices({ ifindex, kind }: Interface): Interface[] {
    return kind === 'bond' || kind === undefined ? (this.members.get(ifindex) ?? []) : [];
  }

  /** A port's own device, and all that its frames leave by: a trunk, and the members of a bond or a bridge. */
  devicesUnder(ifindex: number | undefined): Interface[] {
    const device = this.device(ifindex);
    if (!device) return [];
    const lower = [
      device.vlan?.parent,
      ...(this.members.get(device.ifindex) ?? []).map((each) => each.ifindex),
    ];
    return [device, ...lower.flatMap((each) => this.devicesUnder(each))];
  }

  /** A port's device, or its trunk. Undefined if the port has gone. */
  nicUnder(ifindex: number): Nic | undefined {
    const port = this.device(ifindex);
    return port && this.nicOf(this.device(port.vlan?.parent) ?? port);
  }

  private nicOf(device: Interface): Nic {
    const { name, ifindex, kind } = device;
    const known = this.nics.get(ifindex);
    if (known) return known;
    const driver = driverOf(name);
    const inferred = factsOf(driver).lacksXdpTransmit ? { redirects: false, transmits: false } : undefined;
    const xdp = (this.xdp ??= xdpFeatures()).get(ifindex) ?? inferred;
    const nic = {
      device,
      driver,
      hasVlans: this.trunks.has(ifindex),
      features: featuresOf(name),
      privateFlags: kind === undefined ? privateFlagsOf(name) : [],
      queues: kind === undefined ? receiveQueuesOf(name) : undefined,
      lower: this.lowerDevices(device).map((each) => this.nicOf(each)),
      ...(kind === 'veth' ? surveyVeth(device, xdp) : { xdp }),
    };
    this.nics.set(ifindex, nic);
    return nic;
  }
}
