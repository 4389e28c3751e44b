// The veth pairs that the daemon makes: a host interface for each instance that asks, and one for its own packets.
// XDP runs on the inner end, which is a port like any other.
import { isKernelBefore } from '../../linux/version.js';
import { featuresOf, setFeatures, setOffload } from '../../linux/ethtool.js';
import { createVeth, findInterface, setFlag, setMtu } from '../../linux/interfaces.js';
import type { Netlink } from '../../linux/netlink.js';
import type { InterfaceMonitor, KnownInterface } from '../../linux/interface-monitor.js';
import type { Log } from '../../util/log.js';
import type { Journal, VethChange } from './journal.js';
import { keptInnerEnd } from './kept-veths.js';
import { isPrivateName, isSegmenterEntry, privateName } from './veth-names.js';
import { setVethSysctls, SysctlKeeper } from './veth-sysctls.js';

/** The inner end has no IPv6 of its own, but MLD queries need a link-local source (RFC 3810 §5.1.14). */
const INNER_ADDRESS = { address: 'fe80::b1e', length: 64 };

const CHECKSUM = 'tx-checksum-ip-generic';

/** Before Linux 6.11, `UDP_SEGMENT` fails with EIO on an interface without checksum offload. */
const HOSTS_OFFLOAD_CHECKSUMS = isKernelBefore('6.11');

export class Veths {
  /** The outer end of the daemon's own pair. */
  readonly daemonEnd: string;
  readonly sysctls: SysctlKeeper;
  private readonly byOuter = new Map<string, VethChange>();

  /** Takes over the pairs that the journal has from an earlier daemon. */
  constructor(
    private readonly netlink: Netlink,
    private readonly monitor: InterfaceMonitor,
    private readonly journal: Journal,
    log: Log,
  ) {
    for (const change of journal.list('veth')) {
      const { name: inner, outer = '' } = change;
      if (isSegmenterEntry(outer)) continue;
      // Drop a pair that was deleted, renamed or left half made. One that got its MTU is complete, even if it is down.
      const isFinished = monitor.get(outer)?.up || change.outerMtu !== undefined;
      if (monitor.get(inner) && monitor.get(outer) && isFinished) this.byOuter.set(outer, change);
      else journal.revert([change]);
    }
    monitor.refresh();
    this.daemonEnd = [...this.byOuter.keys()].find(isPrivateName) ?? privateName();
    this.sysctls = new SysctlKeeper(journal, this, log);
  }

  outers(): Set<string> {
    return new Set(this.byOuter.keys());
  }

  has(outer: string): boolean {
    return this.byOuter.has(outer);
  }

  /** Of a host interface that outlasted a stop. */
  keptInnerEnd(outer: string): string | undefined {
    return this.monitor.get(outer) && keptInnerEnd(this.netlink, outer);
  }

  innerEnd(outer: string): KnownInterface | undefined {
    const veth = this.byOuter.get(outer);
    const inner = veth && this.monitor.get(veth.name);
    return inner && { ...inner, mtu: veth.outerMtu ?? inner.mtu, addresses: [INNER_ADDRESS] };
  }

  /** Creates the missing pairs, including any that the operator has deleted. */
  ensure(outers: readonly string[]): void {
    const missing = outers.filter((outer) => !this.innerEnd(outer));
    for (const outer of missing) this.create(outer);
    if (missing.length > 0) this.monitor.refresh();
  }

  prune(wanted: readonly string[]): void {
    for (const outer of this.byOuter.keys()) if (!wanted.includes(outer)) this.remove(outer);
    if (wanted.every((outer) => outer === this.daemonEnd)) this.journal.revert(this.journal.list('sysctl'));
  }

  setMtus(outer: string, outerMtu: number, innerMtu: number): void {
    const veth = this.byOuter.get(outer);
    if (!veth) return;
    const [outerEnd, innerEnd] = [this.monitor.get(outer), this.monitor.get(veth.name)];
    if (innerEnd && innerEnd.mtu !== innerMtu) setMtu(this.netlink, innerEnd.ifindex, innerMtu);
    if (veth.outerMtu === outerMtu) return;
    if (outerEnd) setMtu(this.netlink, outerEnd.ifindex, outerMtu);
    this.journal.amend(veth, { outerMtu });
  }

  /** Turns checksum offload on where needed. To be called only once programs that finish checksums are attached. */
  allowUdpSegments(outer: string): void {
    if (!HOSTS_OFFLOAD_CHECKSUMS || featuresOf(outer).get(CHECKSUM)?.active !== false) return;
    setFeatures(outer, [CHECKSUM], true);
  }

  private create(outer: string): void {
    this.remove(outer);
    const kept = this.keptInnerEnd(outer);
    const inner = kept ?? privateName();
    const change: VethChange = { kind: 'veth', name: inner, outer };
    this.journal.record([change]);
    this.byOuter.set(outer, change);
    try {
      if (kept === undefined) createVeth(this.netlink, { ifname: outer }, { ifname: inner });
      // GRO takes effect only if both ends have it before either is up.
      const ends = [this.prepareEnd(inner, false), this.prepareEnd(outer, outer !== this.daemonEnd)];
      for (const ifindex of ends) setFlag(this.netlink, ifindex, 'up', true);
    } catch (error) {
      this.remove(outer);
      throw error;
    }
  }

  /** Returns the end's ifindex. `isForApplications` is true for a host interface's outer end. */
  private prepareEnd(name: string, isForApplications: boolean): number {
    // Redirected frames vanish without GRO. Without checksum offload the kernel checksums and segments what it sends.
    setOffload(name, 'gro', true);
    setOffload(name, 'tx-checksum', false);
    setVethSysctls(name, isForApplications);
    const ifindex = findInterface(this.netlink, name)?.ifindex ?? 0;
    setFlag(this.netlink, ifindex, 'noarp', !isForApplications);
    return ifindex;
  }

  private remove(outer: string): void {
    const veth = this.byOuter.get(outer);
    if (veth) this.journal.revert([veth]);
    this.byOuter.delete(outer);
  }
}
