// Multicast VPN over BIER (RFC 6513, 6514, 8556), and the same for the global table (RFC 7716).
//
// The Importer sorts BGP routes into Vrfs, one per instance and customer family. A Vrf plans each group afresh
// whenever something that it depends on changes: leaf.ts gives a flow its root, root.ts its BFR-ids. The plan is
// a list of flow rows and a list of BGP routes, each replacing the last, so no withdrawal can be forgotten.
// The customer side is the flow table: rows with ports are the receivers, and PIM pulls what has BFR-ids.
import type { BgpClient } from '../../bgp/client.js';
import { BGP_FAMILIES, FAMILIES } from '../../bgp/families.js';
import type { FlowName } from '../../bier/flows.js';
import { describeRoot } from '../../bier/roots.js';
import { familyOf, type Address } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import { isChannel } from '../channel.js';
import { Announcements } from './announcements.js';
import { acceptedEchoes } from './cookies.js';
import { Importer } from './importer.js';
import { OuterSources, type FixedRoots, type RootTable } from './outer-sources.js';
import type { LocalPrefix, VpnSettings } from './settings.js';
import { SwitchLog } from './switch-log.js';
import { describeVpn, type MvpnView } from './view.js';
import { Vrf, type VrfContext } from './vrf.js';

export interface MvpnOptions
  extends Omit<VrfContext, 'announcements' | 'outerSources' | 'switches'>, Omit<RootTable, 'onReady'> {
  readonly bgp: BgpClient;
}

/** Whether the identity and its meaning stay, so that the flows can go on while they are planned again. */
function keepsLeaves(before: VpnSettings, after: VpnSettings | undefined): boolean {
  if (!after) return false;
  const accepted = acceptedEchoes(after);
  return [...acceptedEchoes(before)].some((echo) => accepted.has(echo));
}

export class Mvpn {
  readonly counters = { 'mvpn-source-limit': 0, 'mvpn-outer-source-conflict': 0, 'mvpn-bad-address': 0 };
  private readonly vpns = new Map<string, { 4: Vrf; 6: Vrf }>();
  private readonly importer: Importer;
  private readonly outerSources: OuterSources;
  private readonly context: VrfContext;
  private readonly rootsAlarm: Alarm;
  private readonly stopWatching: () => void;

  constructor(private readonly options: MvpnOptions) {
    const { bgp, clock, flows } = options;
    this.outerSources = new OuterSources(
      (address, instances) => this.outerSourceChanged(address, instances),
      {
        setRoots: options.setRoots,
        setRootNames: options.setRootNames,
        afterWritten: options.afterWritten,
        onReady: (instances) => this.markAll(instances),
      },
    );
    this.context = {
      ...options,
      announcements: new Announcements(bgp),
      outerSources: this.outerSources,
      switches: new SwitchLog(clock, options.log),
    };
    this.rootsAlarm = new Alarm(clock, () => this.outerSources.write());
    this.importer = new Importer((instance, family, destination) => {
      const { nlri, paths } = destination;
      if (!('group' in nlri || 'source' in nlri) || isChannel(nlri.source, nlri.group))
        this.vpns.get(instance)?.[FAMILIES[family].version].import(family, destination);
      else if (paths.length > 0) this.counters['mvpn-bad-address']++;
    });
    for (const family of BGP_FAMILIES)
      bgp.watchLearnt(family, (destination) => this.importer.update(family, destination));
    bgp.setBusyCheck(() => [...this.vpns.values()].some((vrfs) => vrfs[4].isBusy || vrfs[6].isBusy));
    this.stopWatching = flows.watch((instance, group) =>
      this.vrfOf({ instance, group })?.receiversChanged(group),
    );
  }

  /** Withdraws the bits and roots that would be wrong under the coming settings. Call it before the data plane has those. */
  prepare(settings: readonly VpnSettings[], fixed?: FixedRoots): void {
    if (fixed) this.outerSources.prepare(fixed);
    const coming = new Map(settings.map((vpn) => [vpn.instance, vpn]));
    this.importer.prepare(settings);
    this.outerSources.write();
    for (const vrf of this.allVrfs()) {
      // An instance that stays without MVPN may get any outer source while these flows are still there.
      if (!keepsLeaves(vrf.settings, coming.get(vrf.settings.instance))) vrf.mute();
    }
  }

  configure(settings: readonly VpnSettings[]): void {
    this.prepare(settings);
    for (const vpn of settings) {
      const known = this.vrfsOf(vpn.instance);
      for (const vrf of known) vrf.configure(vpn);
      if (known.length === 0) {
        this.vpns.set(vpn.instance, { 4: new Vrf(vpn, 4, this.context), 6: new Vrf(vpn, 6, this.context) });
      }
    }
    this.importer.configure(settings);
    const kept = new Set(settings.map(({ instance }) => instance));
    for (const instance of this.vpns.keys()) if (!kept.has(instance)) this.remove(instance);
    for (const name of this.options.flows.allGroups()) this.vrfOf(name)?.receiversChanged(name.group);
  }

  bierRoutesChanged(): void {
    for (const vrf of this.allVrfs()) vrf.bierRoutesChanged();
  }

  setLocalPrefixes(instance: string, prefixes: readonly LocalPrefix[]): void {
    for (const vrf of this.vrfsOf(instance)) vrf.setLocalPrefixes(prefixes);
  }

  setFixedRoots(roots: FixedRoots): void {
    this.outerSources.setFixed(roots);
  }

  setRegistered(name: FlowName, isRegistered: boolean): void {
    if (name.source !== undefined) this.vrfOf(name)?.setRegistered(name.source, name.group, isRegistered);
  }

  /** A packet without an (S,G) flow has entered at an access port. */
  sawPacket(name: FlowName): void {
    if (name.source === undefined) return;
    if (this.vrfOf(name)?.sawPacket(name.source, name.group) === false) this.counters['mvpn-source-limit']++;
  }

  /** The data plane has turned to `root`, on a packet of this source and group. */
  rootSwitched(root: Address, source: Address, group: Address): void {
    for (const instance of this.outerSources.claimants(root)) {
      const vrf = this.vrfOf({ instance, group });
      const flow = vrf?.flow(source, group) ?? vrf?.flow(undefined, group);
      if (flow) this.context.switches.write({ instance, source: flow.source, group }, root, 'traffic');
    }
  }

  flowProblem(name: FlowName): string | undefined {
    return this.vrfOf(name)?.flow(name.source, name.group)?.problem;
  }

  view(): MvpnView[] {
    return Array.from(this.vpns.values(), (vrfs) => describeVpn(vrfs[4], vrfs[6]));
  }

  close(): void {
    this.stopWatching();
    this.rootsAlarm.cancel();
    for (const instance of this.vpns.keys()) this.remove(instance);
    this.options.setRootNames([]);
    this.options.bgp.close();
  }

  private vrfOf({ instance, group }: FlowName): Vrf | undefined {
    return this.vpns.get(instance)?.[familyOf(group)];
  }

  private vrfsOf(instance: string): Vrf[] {
    return Object.values(this.vpns.get(instance) ?? {});
  }

  private allVrfs(): Vrf[] {
    return [...this.vpns.values()].flatMap((vrfs) => [vrfs[4], vrfs[6]]);
  }

  private remove(instance: string): void {
    const vrfs = this.vrfsOf(instance);
    this.vpns.delete(instance);
    for (const vrf of vrfs) vrf.close();
  }

  private markAll(instances: readonly string[]): void {
    for (const vrf of instances.flatMap((instance) => this.vrfsOf(instance))) vrf.markAll();
  }

  private outerSourceChanged(address: Address, affected: readonly string[]): void {
    this.rootsAlarm.ringWithin(0);
    this.markAll(affected);
    const instances = this.outerSources.claimants(address);
    if (instances.every((instance) => this.outerSources.belongsTo(address, instance))) return;
    this.counters['mvpn-outer-source-conflict']++;
    this.options.log.warn(
      { address: describeRoot(address), instances },
      'an outer source has two uses; MVPN takes nothing from it',
    );
  }
}
