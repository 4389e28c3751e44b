// With VLAN offload, a veth passes the tag as metadata, which XDP cannot see, so tagged frames would look untagged.
// Only the sending peer can put the tag into the frame. Turning its offload off has no other effect.
import { featuresOf, setFeatures } from '../../linux/ethtool.js';
import { atVethPeer } from '../../linux/veth-peer.js';
import type { Kernel } from '../kernel/kernel.js';

const TAG_OFFLOADS = ['tx-vlan-hw-insert', 'tx-vlan-stag-hw-insert'];

/** Skips devices that are not veths, and veths whose peers cannot be reached. */
export function disablePeerVlanOffloads({ journal, monitor }: Kernel, devices: readonly number[]): void {
  for (const { ifindex, kind } of monitor.all()) {
    if (kind !== 'veth' || !devices.includes(ifindex)) continue;
    const state = atVethPeer(ifindex, ({ name }) => featuresOf(name));
    const features = TAG_OFFLOADS.filter((each) => state?.get(each)?.active);
    if (features.length === 0) continue;
    if (!journal.list('far-offloads').some((change) => change.ifindex === ifindex))
      journal.record([{ kind: 'far-offloads', ifindex, features }]);
    atVethPeer(ifindex, ({ name }) => setFeatures(name, features, false));
  }
}

export function restorePeersExcept({ journal }: Kernel, kept: readonly number[]): void {
  journal.revert(journal.list('far-offloads').filter(({ ifindex }) => !kept.includes(ifindex)));
}
