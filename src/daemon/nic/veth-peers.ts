// A veth hands a VLAN tag over beside the frame, where XDP cannot see it, and would take that VLAN's frames for
// untagged ones. Only the sending end can put the tag in the frame, which changes nothing else.
import { featuresOf, setFeatures } from '../../linux/ethtool.js';
import { atFarEnd } from '../../linux/veth-peer.js';
import type { Kernel } from '../kernel/kernel.js';

const TAG_OFFLOADS = ['tx-vlan-hw-insert', 'tx-vlan-stag-hw-insert'];

/** Passes over the devices that are no veths, or whose far ends are out of reach. */
export function showTagsToXdp({ journal, monitor }: Kernel, devices: readonly number[]): void {
  for (const { ifindex, kind } of monitor.all()) {
    if (kind !== 'veth' || !devices.includes(ifindex)) continue;
    const state = atFarEnd(ifindex, ({ name }) => featuresOf(name));
    const features = TAG_OFFLOADS.filter((each) => state?.get(each)?.active);
    if (features.length === 0) continue;
    if (!journal.list('far-offloads').some((change) => change.ifindex === ifindex))
      journal.record([{ kind: 'far-offloads', ifindex, features }]);
    atFarEnd(ifindex, ({ name }) => setFeatures(name, features, false));
  }
}

export function restoreFarEndsBut({ journal }: Kernel, kept: readonly number[]): void {
  journal.revert(journal.list('far-offloads').filter(({ ifindex }) => !kept.includes(ifindex)));
}
