// Multicast VPN over BIER (RFC 6513, 6514, 8556), and the same for the global table (RFC 7716).
//
// The Importer sorts BGP routes into Vrfs, one per instance and customer family. A Vrf plans each group afresh
// whenever something that it depends on changes: leaf.ts gives a flow its root, root.ts its BFR-ids. The plan is
// a list of flow rows and a list of BGP routes, each replacing the last, so no withdrawal can be forgotten.
// The customer side is the flow table: rows with ports are the receivers, and PIM pulls what has BFR-ids.
import type { BgpClient } from '../../bgp/client.js';
import { BGP_FAMILIES, FAMILIES } from '../../bgp/families.js';
import type { FlowName, Root } from '../../bier/flows.js';
import { describeRoot } from '../../bier/roots.js';
import { familyOf, type Address } from '../../net/address.js';
import { Alarm } from '../../net/alarm.js';
import { isChannel } from '../channel.js';
import { Announcements } from './announcements.js';
import { Importer } from './importer.js';
import { OuterSources, type FixedRoots } from './outer-sources.js';
import type { LocalPrefix, VpnSettings } from './settings.js';
import { SwitchLog } from './switch-log.js';
import { describeVpn, type MvpnView } from './view.js';
import { Vrf, type VrfContext } from './vrf.js';

/** The time that every leaf is given to hear that an outer source has a new meaning. */
export const OUTER_SOURCE_PAUSE_MS = 10_000;

export interface MvpnOptions extends Omit<VrfContext, 'announcements' | 'outerSources' | 'switches'> {
  readonly bgp: BgpClient;
  readonly setRoots: (roots: readonly Root[]) => void;
}

/** What leaves tell an instance's packets by. */
export type Identity = Pick<VpnSettings, 'instance' | 'sourceAddress' | 'exportTargets'>;

/** Whether leaves that have not heard of the change would deliver the instance's packets to the wrong VPN. */
function changesIdentity(before: Identity, after: VpnSettings): boolean {
  if (before.sourceAddress === undefined) return false;
  const keepsTarget =
    after.isPublic || after.exportTargets.some((target) => before.exportTargets.includes(target));
  return before.sourceAddress !== after.sourceAddress || !keepsTarget;
}

export class Mvpn {
  readonly counters = { 'mvpn-source-limit': 0, 'mvpn-outer-source-conflict': 0, 'mvpn-bad-address': 0 };
  private readonly vpns = new Map<string, { 4: Vrf; 6: Vrf }>();
  /** Outer sources that an instance gave up, with the time until which leaves may still take them for its. */
  private readonly released = new Map<Address, number>();
  private readonly importer: Importer;
  private readonly outerSources: OuterSources;
  private readonly context: VrfContext;
  private readonly rootsAlarm: Alarm;
  private readonly stopWatching: () => void;

  constructor(private readonly options: MvpnOptions) {
    const { bgp, clock, flows } = options;
    this.outerSources = new OuterSources((address, instances) => this.outerSourceChanged(address, instances));
    this.context = {
      ...options,
      announcements: new Announcements(bgp),
      outerSources: this.outerSources,
      switches: new SwitchLog(clock, options.log),
    };
    this.rootsAlarm = new Alarm(clock, () => options.setRoots(this.outerSources.roots()));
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

  /** Stops the flows that must not be sent under the coming settings yet. Call it before the data plane has those. */
  prepare(settings: readonly VpnSettings[]): void {
    const coming = new Map(settings.map((vpn) => [vpn.instance, vpn]));
    for (const instance of this.vpns.keys()) {
      const after = coming.get(instance);
      for (const vrf of this.vrfsOf(instance)) {
        // An instance that stays without MVPN may get any outer source while these flows are still there.
        if (after ? changesIdentity(vrf.settings, after) : !vrf.isMuted) vrf.mute(OUTER_SOURCE_PAUSE_MS);
      }
    }
  }

  configure(settings: readonly VpnSettings[]): void {
    this.prepare(settings);
    this.noteReleased(settings);
    for (const vpn of settings) {
      const known = this.vrfsOf(vpn.instance);
      const isNewAddress = known[0]?.settings.sourceAddress !== vpn.sourceAddress;
      for (const vrf of known) vrf.configure(vpn);
      if (known.length === 0) {
        this.vpns.set(vpn.instance, { 4: new Vrf(vpn, 4, this.context), 6: new Vrf(vpn, 6, this.context) });
      }
      if (isNewAddress && this.released.has(vpn.sourceAddress ?? '')) {
        for (const vrf of this.vrfsOf(vpn.instance)) vrf.mute(OUTER_SOURCE_PAUSE_MS);
      }
    }
    this.importer.configure(settings);
    const kept = new Set(settings.map(({ instance }) => instance));
    for (const instance of this.vpns.keys()) if (!kept.has(instance)) this.remove(instance);
    for (const name of this.options.flows.allGroups()) this.vrfOf(name)?.receiversChanged(name.group);
  }

  /** Until `timePauses`, stops the instances that leaves which still know the `former` would take for others. */
  pauseChangedSince(former: readonly Identity[]): void {
    for (const [instance, vrfs] of this.vpns) {
      const { settings } = vrfs[4];
      const misleads = (before: Identity): boolean =>
        before.instance === instance
          ? changesIdentity(before, settings)
          : before.sourceAddress === settings.sourceAddress;
      if (former.some(misleads)) for (const vrf of this.vrfsOf(instance)) vrf.mute(Infinity);
    }
  }

  /** The routes are on their way to the leaves, so their time to hear of them begins. */
  timePauses(): void {
    for (const instance of this.vpns.keys()) {
      for (const vrf of this.vrfsOf(instance)) if (vrf.isMuted) vrf.mute(OUTER_SOURCE_PAUSE_MS);
    }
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
    this.options.bgp.close();
  }

  private vrfOf({ instance, group }: FlowName): Vrf | undefined {
    return this.vpns.get(instance)?.[familyOf(group)];
  }

  private vrfsOf(instance: string): Vrf[] {
    return Object.values(this.vpns.get(instance) ?? {});
  }

  private remove(instance: string): void {
    const vrfs = this.vrfsOf(instance);
    this.vpns.delete(instance);
    for (const vrf of vrfs) vrf.close();
  }

  private noteReleased(settings: readonly VpnSettings[]): void {
    const now = this.options.clock.now();
    for (const [address, until] of this.released) if (until <= now) this.released.delete(address);
    const addresses = new Map(settings.map(({ instance, sourceAddress }) => [instance, sourceAddress]));
    for (const [instance, vrfs] of this.vpns) {
      const { sourceAddress } = vrfs[4].settings;
      if (sourceAddress === undefined || addresses.get(instance) === sourceAddress) continue;
      this.released.set(sourceAddress, now + OUTER_SOURCE_PAUSE_MS);
    }
  }

  private outerSourceChanged(address: Address, affected: readonly string[]): void {
    this.rootsAlarm.ringWithin(0);
    for (const vrf of affected.flatMap((instance) => this.vrfsOf(instance))) vrf.markAll();
    const instances = this.outerSources.claimants(address);
    if (instances.every((instance) => this.outerSources.belongsTo(address, instance))) return;
    this.counters['mvpn-outer-source-conflict']++;
    this.options.log.warn(
      { address: describeRoot(address), instances },
      'an outer source has two uses; MVPN takes nothing from it',
    );
  }
}
