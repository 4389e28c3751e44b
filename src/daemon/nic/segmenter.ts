// The veth through which the tc hook has the kernel segment and checksum packets (bpf/lib/segmenter.h), and at
// whose egress it finishes copies (bpf/replicate/queued_tc.h).
import { abi } from '../../dataplane/abi.js';
import type { Segmenter } from '../../dataplane/types.js';
import { featuresOf, setFeatures } from '../../linux/ethtool.js';
import { createVeth, findInterface, setFlag } from '../../linux/interfaces.js';
import { writeSysctl } from '../../linux/sysctl.js';
import { tcPrograms } from '../../linux/tc.js';
import type { VethChange } from '../kernel/journal.js';
import type { Kernel } from '../kernel/kernel.js';
import { isSegmenterEntry, privateName, segmenterEntryName } from '../kernel/veth-names.js';

function recorded({ journal }: Kernel): VethChange[] {
  return journal.list('veth').filter(({ outer = '' }) => isSegmenterEntry(outer));
}

function describe({ netlink }: Kernel, { name, outer = '' }: VethChange): Segmenter | undefined {
  const [exit, entry] = [name, outer].map((end) => findInterface(netlink, end));
  // The entry is brought up last, and has carrier only while the exit is up, so this test covers both ends.
  const mtu = abi().constants.SEGMENTER_MTU;
  return exit?.mtu === mtu && entry?.up
    ? { name, ifindex: exit.ifindex, mtu, entry: entry.ifindex }
    : undefined;
}

function create({ journal, netlink }: Kernel): Segmenter {
  const [name, outer] = [privateName(), segmenterEntryName()];
  const mtu = abi().constants.SEGMENTER_MTU;
  journal.record([{ kind: 'veth', name, outer }]);
  createVeth(netlink, { ifname: outer, mtu }, { ifname: name, mtu });
  const offloads = [...featuresOf(outer)].filter(([each, { changeable }]) => changeable && /^tx-/.test(each));
  setFeatures(
    outer,
    offloads.map(([each]) => each),
    false,
  );
  const [ifindex = 0, entry = 0] = [name, outer].map((end) => {
    writeSysctl(`net/ipv6/conf/${end}/disable_ipv6`, 1);
    const index = findInterface(netlink, end)?.ifindex ?? 0;
    setFlag(netlink, index, 'noarp', true);
    setFlag(netlink, index, 'up', true);
    return index;
  });
  return { name, ifindex, mtu, entry };
}

/** Reuses an existing segmenter, even a previous daemon's, unless it is down, changed, deleted or without its program. */
export function ensureSegmenter(kernel: Kernel): Segmenter {
  const found = recorded(kernel).flatMap((veth) => describe(kernel, veth) ?? []);
  return found.find(({ ifindex }) => tcPrograms(ifindex, 'ingress').length > 0) ?? create(kernel);
}

export function removeSegmentersExcept(kernel: Kernel, kept: Segmenter): void {
  kernel.journal.revert(recorded(kernel).filter(({ name }) => name !== kept.name));
}
