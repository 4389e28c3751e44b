// Where the overlays meet. Each contributor says what it wants for a group, and the table works out the flows.
// For every field, a contributor's row for the flow itself applies if it has that field, and otherwise its (*,G)
// row. So a row with `ports: []` excludes one source, and a row without `ports` leaves them as for (*,G).
// The contributors' answers are then united.
import { isDeepStrictEqual } from 'node:util';
import { type Flow, flowId, type FlowName, sameFlow } from '../bier/flows.js';
import type { Address, Prefix } from '../net/address.js';
import { LargeMap } from '../util/large-map.js';
import { sameListBy, unite } from '../util/lists.js';
import { FlowPolicy } from './flow-policy.js';
import { type FlowRow, type Rows, STATIC } from './flow-rows.js';
import { staysOnLink } from './scope.js';

export interface FlowSink {
  /** False if there is no room for a new flow. */
  setFlow(flow: Flow): boolean;
  deleteFlow(name: FlowName): void;
}

export type GroupListener = (instance: string, group: Address) => void;

/** For protocols that act on what the others want. */
export interface FlowTableReader {
  /** By contributor. */
  rowsOf(instance: string, group: Address): ReadonlyMap<string, readonly FlowRow[]>;
  flowsOf(instance: string, group: Address): readonly Flow[];
  allGroups(): Iterable<{ readonly instance: string; readonly group: Address }>;
  /** Calls back as soon as any contributor's rows for a group have changed. Returns the way to stop. */
  watch(listener: GroupListener): () => void;
}

interface Group {
  readonly instance: string;
  readonly group: Address;
  readonly rows: Map<string, readonly FlowRow[]>;
  flows: readonly Flow[];
}

const ANY_SOURCE = '*';
const LONGEST_SEARCH = 4;
const NONE: readonly never[] = [];
const NO_ROWS: Rows = new Map();

function rowKey({ source, network }: FlowRow): string {
  return network ? `${network.encapsulation} ${network.id}` : (source ?? ANY_SOURCE);
}

type Finder<Row> = (key: string) => Row | undefined;

/** Most groups have a row or two, and searching those costs less than an index. */
function finderOf<Row extends FlowRow>(rows: readonly Row[]): Finder<Row> {
  if (rows.length <= LONGEST_SEARCH) return (key) => rows.find((row) => rowKey(row) === key);
  const index = new Map(rows.map((row) => [rowKey(row), row]));
  return (key) => index.get(key);
}

function ascending(a: number, b: number): number {
  return a - b;
}

export function uniteBfrIds(lists: readonly (readonly number[])[]): readonly number[] {
  const [first = NONE, ...others] = lists.filter((list) => list.length > 0);
  return unite(first, others.flat(), ascending);
}

function resolveFlow(
  { instance, group }: Group,
  name: FlowRow,
  contributors: readonly Finder<FlowRow>[],
): Flow {
  const key = rowKey(name);
  let bfrIds: readonly number[] = NONE;
  let ports: readonly string[] = NONE;
  let standbyPorts: readonly string[] = NONE;
  let rpfCheck: boolean | undefined;
  let rooted: FlowRow | undefined;
  let control = false;
  let byNetwork = false;
  for (const find of contributors) {
    const own = find(key);
    const any = find(ANY_SOURCE);
    bfrIds = unite(bfrIds, own?.bfrIds ?? any?.bfrIds, ascending);
    ports = unite(ports, own?.ports ?? any?.ports);
    standbyPorts = unite(standbyPorts, own?.standbyPorts ?? any?.standbyPorts);
    if (rpfCheck !== false) rpfCheck = own?.rpfCheck ?? any?.rpfCheck ?? rpfCheck;
    if (rooted?.root === undefined) rooted = own?.root === undefined ? any : own;
    control ||= own?.control ?? any?.control ?? false;
    byNetwork ||= own?.byNetwork ?? any?.byNetwork ?? false;
  }
  return {
    instance,
    source: name.source,
    group,
    network: name.network,
    bfrIds,
    ports,
    rpfCheck: rpfCheck ?? false,
    root: rooted?.root,
    standby: rooted?.root === undefined ? undefined : rooted.standby,
    standbyPorts: standbyPorts.length > 0 ? standbyPorts : undefined,
    control,
    byNetwork: byNetwork && !name.network,
  };
}

/** Merges the rows into flows. A flow that has not changed stays the same object. */
function resolveGroup(entry: Group, rows: Rows, before: Finder<Flow>): Flow[] {
  const lists = [...rows.keys()].sort().map((contributor) => rows.get(contributor) ?? NONE);
  const contributors = lists.map(finderOf);
  const names: FlowRow[] = [];
  lists.forEach((rows, index) => {
    for (const row of rows) {
      if (!contributors.some((find, other) => other < index && find(rowKey(row)))) names.push(row);
    }
  });
  return names.map((name) => {
    const flow = resolveFlow(entry, name, contributors);
    const old = before(rowKey(name));
    return old && sameFlow(flow, old) ? old : flow;
  });
}

export class FlowTable implements FlowTableReader {
  private readonly instances = new Map<string, LargeMap<Address, Group>>();
  /** Flows that the sink had no room for, oldest first. */
  private readonly refused = new Map<string, Flow>();
  private readonly listeners = new Set<GroupListener>();
  private readonly policy = new FlowPolicy();

  constructor(private readonly sink: FlowSink) {}

  rowsOf(instance: string, group: Address): Rows {
    const entry = this.instances.get(instance)?.get(group);
    return entry ? this.policy.inScope(entry, entry.rows) : NO_ROWS;
  }

  staysOnLink(name: FlowName): boolean {
    return this.policy.staysOnLink(name);
  }

  setRoutedGroups(routedGroups: ReadonlyMap<string, readonly Prefix[]>): void {
    const before = this.policy.routedGroups;
    this.policy.routedGroups = routedGroups;
    for (const [instance, groups] of this.instances) {
      if (isDeepStrictEqual(before.get(instance), routedGroups.get(instance))) continue;
      for (const entry of [...groups.values()]) if (staysOnLink(entry.group, NONE)) this.publish(entry);
    }
  }

  flowsOf(instance: string, group: Address): readonly Flow[] {
    return this.instances.get(instance)?.get(group)?.flows ?? NONE;
  }

  *allGroups(): Iterable<{ readonly instance: string; readonly group: Address }> {
    for (const groups of this.instances.values()) yield* groups.values();
  }

  watch(listener: GroupListener): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** Replaces all that a contributor says about a group. The work is proportional to that group. */
  setRows(contributor: string, instance: string, group: Address, rows: readonly FlowRow[]): void {
    const groups = this.instances.get(instance) ?? new LargeMap<Address, Group>();
    const known = groups.get(group);
    const old = known?.rows.get(contributor) ?? NONE;
    if (sameListBy(rows, old, sameFlow)) return;
    const entry: Group = known ?? { instance, group, rows: new Map(), flows: NONE };
    if (rows.length > 0) entry.rows.set(contributor, rows);
    else entry.rows.delete(contributor);
    if (!known) this.instances.set(instance, groups.set(group, entry));
    else if (entry.rows.size === 0) groups.delete(group);
    if (groups.size === 0) this.instances.delete(instance);
    this.publish(entry);
  }

  /** Removes a contributor's rows, except those of the groups that `keeps` accepts. */
  withdraw(contributor: string, keeps?: (instance: string, group: Address) => boolean): void {
    for (const groups of this.instances.values()) {
      for (const { instance, group, rows } of groups.values()) {
        if (rows.has(contributor) && !keeps?.(instance, group))
          this.setRows(contributor, instance, group, []);
      }
    }
  }

  /** These instances, and no others, send nothing into the domain, whatever their rows say. */
  withhold(instances: ReadonlySet<string>): void {
    const before = this.policy.withheld;
    this.policy.withheld = instances;
    for (const [instance, groups] of this.instances) {
      if (before.has(instance) === instances.has(instance)) continue;
      for (const entry of [...groups.values()]) this.publish(entry);
    }
  }

  /** Restricts an instance's static flows, present and future, to these BFR-ids. `undefined` lifts the restriction. */
  limitStaticFlows(instance: string, bfrIds: ReadonlySet<number> | undefined): void {
    this.policy.limitStaticFlows(instance, bfrIds);
    for (const entry of this.instances.get(instance)?.values() ?? []) {
      if (entry.rows.has(STATIC)) this.writeDifference(entry);
    }
  }

  /** Retries the refused flows, until the sink refuses one again. */
  fillRoom(): void {
    for (const [id, flow] of this.refused) {
      if (!this.sink.setFlow(flow)) return;
      this.refused.delete(id);
    }
  }

  private publish(entry: Group): void {
    this.writeDifference(entry);
    for (const listener of this.listeners) listener(entry.instance, entry.group);
  }

  private writeDifference(entry: Group): void {
    const before = entry.flows;
    const findOld = finderOf(before);
    entry.flows = resolveGroup(entry, this.policy.permitted(entry, entry.rows), findOld);
    const findNew = finderOf(entry.flows);
    const gone = before.filter((flow) => !findNew(rowKey(flow)));

    for (const flow of gone) if (!this.stopWaiting(flow)) this.sink.deleteFlow(flow);
    // A changed (*,G) is written last, since the receivers that it loses may be moving to new (S,G) flows.
    const last = findOld(ANY_SOURCE) && findNew(ANY_SOURCE);
    for (const flow of entry.flows) if (flow !== last && flow !== findOld(rowKey(flow))) this.write(flow);
    if (last && last !== findOld(ANY_SOURCE)) this.write(last);
    if (gone.length > 0) this.fillRoom();
  }

  private write(flow: Flow): void {
    if (this.sink.setFlow(flow)) this.stopWaiting(flow);
    else this.refused.set(flowId(flow), flow);
  }

  /** Whether the flow had been refused. */
  private stopWaiting(flow: Flow): boolean {
    return this.refused.size > 0 && this.refused.delete(flowId(flow));
  }
}
