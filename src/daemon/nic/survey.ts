// Finds the devices under the ports, and asks their drivers what they can do.
import type { Trunk } from '../../dataplane/types.js';
import { featuresOf } from '../../linux/ethtool.js';
import type { Interface } from '../../linux/interfaces.js';
import { atVethPeer } from '../../linux/veth-peer.js';
import { xdpFeatures } from '../../linux/xdp-features.js';
import type { Nic } from './mode.js';

/** A veth takes redirected frames only while its peer runs NAPI, which takes GRO or an XDP program. */
function surveyVeth({ ifindex }: Interface, xdp: Nic['xdp']): Pick<Nic, 'xdp' | 'isPeerReachable'> {
  const inferred = atVethPeer(ifindex, ({ name, xdpProgramId }) => ({
    redirects: true,
    transmits: Boolean(xdpProgramId) || featuresOf(name).get('rx-gro')?.active === true,
  }));
  return { xdp: xdp ?? inferred, isPeerReachable: inferred !== undefined };
}

export class Survey {
  private readonly byIndex: ReadonlyMap<number, Interface>;

  constructor(interfaces: readonly Interface[]) {
    this.byIndex = new Map(interfaces.map((each) => [each.ifindex, each]));
  }

  device(ifindex: number | undefined): Interface | undefined {
    return this.byIndex.get(ifindex ?? 0);
  }

  /** Undefined unless it is an 802.1Q sub-interface of a device in this namespace. */
  trunkOf({ vlan }: Interface): Trunk | undefined {
    const parent = this.device(vlan?.parent);
    return vlan && parent && { name: parent.name, ifindex: parent.ifindex, mtu: parent.mtu, vlan: vlan.id };
  }

  /** The ports' devices, with a VLAN port's trunk in its place, and without duplicates. */
  nicsUnder(ports: readonly Interface[]): Nic[] {
    const xdp = xdpFeatures();
    const trunks = new Set(Array.from(this.byIndex.values(), ({ vlan }) => vlan?.parent));
    const devices = new Set(ports.map((port) => this.device(port.vlan?.parent) ?? port));
    return Array.from(devices, (device) => ({
      device,
      hasVlans: trunks.has(device.ifindex),
      features: featuresOf(device.name),
      ...(device.kind === 'veth'
        ? surveyVeth(device, xdp.get(device.ifindex))
        : { xdp: xdp.get(device.ifindex) }),
    }));
  }
}
