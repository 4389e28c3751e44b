import type { Attributes } from '../../bgp/attributes.js';
import type { Destination, HeldRoute } from '../../bgp/client.js';
import type { BgpFamily } from '../../bgp/families.js';
import type { IntraAsIPmsi, MvpnNlri, SPmsi } from '../../bgp/nlri.js';
import type { FlowName } from '../../bier/flows.js';
import { familyOf, type Address, type Family } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import { LargeMap } from '../../util/large-map.js';
import type { Log } from '../../util/log.js';
import { startSlice } from '../../util/slices.js';
import type { FlowRow } from '../flow-rows.js';
import type { FlowTableReader } from '../flow-table.js';
import { Admission, admitsAlike, type BfrIdOwners } from './admission.js';
import type { Announcements } from './announcements.js';
import { BroadChanges } from './broad-changes.js';
import { Group, type FlowState } from './group.js';
import { ImportedRoutes, outerSourceOf } from './imported-routes.js';
import { answersToMembers } from './leaf.js';
import { Meters, type TrafficReader } from './meter.js';
import type { OuterSources } from './outer-sources.js';
import { OwnRoutes } from './own-routes.js';
import { PrefixMap } from './prefix-map.js';
import { Receivers } from './receivers.js';
import type { Channel, LocalPrefix, VpnSettings } from './settings.js';
import type { SwitchLog } from './switch-log.js';
import { UmhRoutes } from './umh.js';
import type { VrfTables } from './vrf-tables.js';

/** Past this many watched flows in one instance and family, traffic makes no further source active. */
export const MAX_WATCHED_SOURCES = 100_000;
/** How long a new member has to answer the inclusive tunnel. */
const ANSWER_TIMEOUT_MS = 5000;
const NONE: readonly never[] = [];

export interface VrfContext {
  readonly clock: Clock;
  readonly log: Log;
  readonly flows: FlowTableReader;
  readonly flowTraffic: TrafficReader;
  readonly activeRoot: (name: FlowName) => Address | undefined;
  readonly bfrIdOwners: BfrIdOwners;
  readonly switches: SwitchLog;
  readonly setFlowRows: (instance: string, group: Address, rows: readonly FlowRow[]) => void;
  readonly announcements: Announcements;
  readonly outerSources: OuterSources;
}

interface GroupEntry {
  readonly group: Group;
  rows: readonly FlowRow[];
  routes: readonly HeldRoute[];
  alarm: Alarm | undefined;
}

/** One instance in one customer family. Changes mark the groups that they touch, which are then planned afresh. */
export class Vrf implements VrfTables {
  readonly imported = new ImportedRoutes();
  readonly umhRoutes = new UmhRoutes();
  readonly outerSources: OuterSources;
  own: OwnRoutes;
  admission: Admission;
  local = new PrefixMap<LocalPrefix>();
  hasSilentMember = false;
  isMuted = false;

  private readonly groups = new LargeMap<Address, GroupEntry>();
  private readonly meters: Meters;
  private readonly turn: Alarm;
  private readonly answerTimeout: Alarm;
  /** Keeps a de-configured wildcard S-PMSI route until the flows' own S-PMSI routes have reached the leaves. */
  private readonly wildcardHold: Alarm;
  private localPrefixes: readonly LocalPrefix[] = [];
  private instanceRoutes: readonly HeldRoute[] = [];
  /** The group whose rows are being written, so that the flow table's callback for that write is ignored. */
  private writing: Address | undefined;

  private readonly staleGroups = new Set<Address>();
  private areInstanceRoutesStale = true;
  private broadChanges: BroadChanges | undefined;
  /** The running search for the groups that earlier broad changes affect. */
  private search:
    { changes: BroadChanges; groups: Iterator<GroupEntry, undefined>; left: number } | undefined;

  constructor(
    public settings: VpnSettings,
    readonly family: Family,
    private readonly context: VrfContext,
  ) {
    const { clock } = context;
    this.outerSources = context.outerSources;
    this.own = new OwnRoutes(settings, family);
    this.admission = this.newAdmission();
    this.meters = new Meters(clock, context.flowTraffic);
    this.turn = new Alarm(clock, () => this.refresh(startSlice(clock)));
    this.answerTimeout = new Alarm(clock, () => this.setSilentMember(true));
    this.wildcardHold = new Alarm(clock, () => this.markInstanceRoutes());
    this.turn.ringWithin(0);
  }

  /** Some change has not been planned yet. */
  get isBusy(): boolean {
    return this.turn.deadline < Infinity;
  }

  configure(settings: VpnSettings): void {
    // Another encapsulation, or PHP, gives the same routes other roots.
    for (const { attributes } of this.imported.tunnels()) {
      const [from, to] = [this.settings, settings].map((each) => outerSourceOf(attributes, each));
      this.outerSources.move(settings.instance, from, to);
    }
    if (this.settings.tunnel === 'wildcard' && settings.tunnel !== 'wildcard')
      this.wildcardHold.restart(settings.switchDelay);
    const isSameAdmission = admitsAlike(this.settings, settings);
    this.settings = settings;
    this.own = new OwnRoutes(settings, this.family);
    if (!isSameAdmission) this.admission = this.newAdmission();
    this.isMuted = false;
    this.markAll();
  }

  bierRoutesChanged(): void {
    if (!this.admission.isOutdated()) return;
    this.admission = this.newAdmission();
    this.markAll();
  }

  setLocalPrefixes(prefixes: readonly LocalPrefix[]): void {
    this.localPrefixes = prefixes.filter(({ prefix }) => familyOf(prefix.address) === this.family);
    this.local = new PrefixMap();
    for (const local of this.localPrefixes) this.local.set(local.prefix, local);
    this.markAll();
  }

  /** Stops sending every flow into the domain before it returns. That lasts until `configure`. */
  mute(): void {
    this.isMuted = true;
    this.markAll();
    this.refresh(() => false);
  }

  /** `paths` are those that this instance imports, best first. */
  import(family: BgpFamily, { key, nlri, paths }: Destination): void {
    if (nlri.type === 'prefix' || nlri.type === 'vpn') {
      this.umhRoutes.update(family, nlri, paths);
      this.broadChange().prefixes.set(nlri.prefix, true);
      return;
    }
    const attributes = paths[0]?.attributes;
    if (nlri.type === 'intra-as-i-pmsi' || nlri.type === 's-pmsi') this.noteOuterSource(nlri, attributes);
    this.imported.update(key, nlri, paths);
    this.markAffectedBy(nlri);
  }

  receiversChanged(group: Address): void {
    if (this.writing === group) {
      this.writing = undefined;
      return;
    }
    this.mark(group);
    if (!this.settings.sharesFlows) this.closeNewFlows(group);
  }

  setRegistered(source: Address, group: Address, isRegistered: boolean): void {
    this.entry(group).group.setRegistered(source, isRegistered);
    this.mark(group);
  }

  /** False if there is no room to watch the source. */
  sawPacket(source: Address, group: Address): boolean {
    if (this.settings.isSsm(group)) return true;
    if (this.meters.size >= MAX_WATCHED_SOURCES) return false;
    this.entry(group).group.sawPacket(source, this.context.clock.now());
    this.mark(group);
    return true;
  }

  markAll(): void {
    this.broadChange().everything = true;
    this.markInstanceRoutes();
  }

  flow(source: Address | undefined, group: Address): FlowState | undefined {
    return this.groups.get(group)?.group.flows.get(source);
  }

  *flows(): Iterable<FlowState> {
    for (const { group } of this.groups.values()) yield* group.flows.values();
  }

  activeRoot(channel: Channel): Address | undefined {
    return this.context.activeRoot(this.nameOf(channel));
  }

  hasHadTraffic(channel: Channel): boolean {
    return this.context.flowTraffic(this.nameOf(channel)).bytes > 0;
  }

  rootWithdrawn(channel: Channel, root: Address): void {
    this.context.switches.write(this.nameOf(channel), root, 'routes');
  }

  close(): void {
    for (const alarm of [this.turn, this.answerTimeout, this.wildcardHold]) alarm.cancel();
    for (const [address, { group, routes, alarm }] of this.groups) {
      alarm?.cancel();
      group.close();
      this.context.announcements.replace(routes, []);
      this.context.setFlowRows(this.settings.instance, address, []);
    }
    this.context.announcements.replace(this.instanceRoutes, []);
  }

  private newAdmission(): Admission {
    const { bfrIdOwners, log } = this.context;
    return new Admission(this.settings, bfrIdOwners, (leaf, bfrId, owner) => {
      const fields = { instance: this.settings.instance, leaf, bfrId, owner };
      log.warn(fields, "a leaf announces another router's BFR-id; it gets nothing while that lasts");
    });
  }

  private nameOf({ source, group }: Channel): FlowName {
    return { instance: this.settings.instance, source, group };
  }

  private noteOuterSource(nlri: IntraAsIPmsi | SPmsi, attributes: Attributes | undefined): void {
    const before = this.imported.tunnel(nlri)?.attributes;
    const address = attributes && outerSourceOf(attributes, this.settings);
    this.outerSources.move(this.settings.instance, before && outerSourceOf(before, this.settings), address);
    if (nlri.type === 'intra-as-i-pmsi' && !before && attributes?.unknownCodes?.length) {
      const fields = {
        instance: this.settings.instance,
        pe: nlri.originator,
        codes: attributes.unknownCodes,
      };
      this.context.log.info(fields, 'a member sends unknown BGP attributes; one may be its MSID');
    }
  }

  private markAffectedBy(nlri: MvpnNlri): void {
    const subject = nlri.type === 'leaf' ? nlri.key : nlri;
    if (subject.type === 'inter-as-i-pmsi') return;
    if (subject.type === 'intra-as-i-pmsi') this.markInstanceRoutes();
    else if (subject.group !== undefined) return this.mark(subject.group);

    if (nlri.type === 'leaf') this.broadChange().sharedTunnels = true;
    else if ('originator' in nlri) this.broadChange().pes.add(nlri.originator);
  }

  private readonly mark = (group: Address): void => {
    this.staleGroups.add(group);
    if (this.turn.deadline === Infinity) this.turn.ringWithin(0);
  };

  private markInstanceRoutes(): void {
    this.areInstanceRoutesStale = true;
    this.turn.ringWithin(0);
  }

  private broadChange(): BroadChanges {
    this.turn.ringWithin(0);
    return (this.broadChanges ??= new BroadChanges());
  }

  /** Plans the next group if a broad change affects it. Returns false if no search is running. */
  private searchNext(): boolean {
    if (!this.search && this.broadChanges) {
      this.search = { changes: this.broadChanges, groups: this.groups.values(), left: this.groups.size };
      this.broadChanges = undefined;
    }
    const { search } = this;
    if (!search) return false;
    // Groups that came later were planned with the changes, and must not keep the search going.
    const group = search.left-- > 0 ? search.groups.next().value?.group : undefined;
    if (!group) this.search = undefined;
    else if (search.changes.affect(group)) this.refreshGroup(group.address);
    return true;
  }

  /** Marked groups and the search take turns, so that a new join does not wait for all others. */
  private refresh(isOver: () => boolean): void {
    if (this.areInstanceRoutesStale) this.refreshInstanceRoutes();
    for (const group of this.staleGroups) {
      this.refreshGroup(group);
      this.searchNext();
      if (isOver()) return this.turn.ringWithin(0);
    }
    while (this.searchNext()) if (isOver()) return this.turn.ringWithin(0);
  }

  /** The routes that depend on no flow. */
  private refreshInstanceRoutes(): void {
    const { own, settings, imported } = this;
    this.areInstanceRoutesStale = false;
    const routes = [own.membership(), ...answersToMembers(this)];
    if (settings.sourceAddress !== undefined) {
      for (const local of this.localPrefixes)
        if ((local.learnt ?? 'announced') === 'announced') routes.push(own.sources(local));
      if (settings.tunnel === 'wildcard' || this.wildcardHold.deadline < Infinity)
        routes.push(own.selective());
    }
    this.instanceRoutes = this.context.announcements.replace(this.instanceRoutes, routes);

    const allAnswer = imported
      .members()
      .every(({ nlri }) => imported.answer(own.inclusiveKey(), nlri.originator));
    if (settings.tunnel === 'inclusive' && !allAnswer)
      return this.answerTimeout.ringWithin(ANSWER_TIMEOUT_MS);
    this.answerTimeout.cancel();
    this.setSilentMember(false);
  }

  private setSilentMember(hasSilentMember: boolean): void {
    if (hasSilentMember === this.hasSilentMember) return;
    this.hasSilentMember = hasSilentMember;
    this.broadChange().everything = true;
  }

  private entry(address: Address): GroupEntry {
    let entry = this.groups.get(address);
    if (!entry) {
      entry = {
        group: new Group(address, this, this.meters, this.mark),
        rows: NONE,
        routes: NONE,
        alarm: undefined,
      };
      this.groups.set(address, entry);
    }
    return entry;
  }

  /** A flow must not take packets from any root in the moment before it has been planned. */
  private closeNewFlows(group: Address): void {
    const { instance, address } = this.settings;
    const rows = this.groups.get(group)?.rows ?? [];
    // New (S,G) flows inherit the root of (*,G), which may be delivering them already.
    if (rows.some(({ source }) => source === undefined)) return;
    const { joined } = new Receivers(this.context.flows, instance, group);
    for (const { source } of rows) joined.set(source, undefined);
    if (joined.size === 0) return;
    const closed = Array.from(joined.keys(), (source) => ({ source, root: address, standby: undefined }));
    this.writeRows(this.entry(group), rows.concat(closed));
  }

  private writeRows(entry: GroupEntry, rows: readonly FlowRow[]): void {
    const group = entry.group.address;
    entry.rows = rows;
    this.writing = group;
    this.context.setFlowRows(this.settings.instance, group, rows);
    this.writing = undefined;
  }

  private refreshGroup(address: Address): void {
    const { clock, flows, announcements } = this.context;
    const { instance } = this.settings;
    const entry = this.entry(address);
    this.staleGroups.delete(address);
    const { rows, routes, deadline } = entry.group.plan(new Receivers(flows, instance, address), clock.now());

    // The copy saves memory: V8 leaves 16 spare slots in an array that has been pushed to.
    this.writeRows(entry, rows.slice());
    entry.routes = announcements.replace(entry.routes, routes);

    entry.alarm?.cancel();
    if (deadline < Infinity) (entry.alarm ??= new Alarm(clock, () => this.mark(address))).ringBy(deadline);
    // A join that is ignored now takes effect when its source comes to this site.
    if (entry.group.flows.size === 0 && !this.imported.hasJoins(address)) this.groups.delete(address);
  }
}
