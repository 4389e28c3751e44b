// Where the overlays meet. Each contributor says what it wants for a group, and the table works out the flows.
// For every field, a contributor's row for the flow itself applies if it has that field, and otherwise its (*,G)
// row. So a row with `ports: []` excludes one source, and a row without `ports` leaves them as for (*,G).
// The contributors' answers are then united.
import { isDeepStrictEqual } from 'node:util';
import { type Flow, flowId, type FlowName } from '../bier/flows.js';
import type { Address } from '../net/address.js';

/**
 * At most one per source or network. `bfrIds` are ascending. `checksSource: false` overrules every `true`,
 * and of several roots the one whose contributor's name sorts first applies, with the standby of the same row.
 */
export type FlowRow = Partial<Omit<Flow, 'instance' | 'group'>>;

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

function rowKey({ source, network }: FlowRow): string {
  return network ? `${network.encapsulation} ${network.id}` : (source ?? ANY_SOURCE);
}

function unite<T>(lists: readonly (readonly T[])[], compare?: (a: T, b: T) => number): readonly T[] {
  const [first = [], ...others] = lists.filter((list) => list.length > 0);
  // A single list is shared, not copied: it may hold thousands of BFR-ids for each of thousands of flows.
  return others.length === 0 ? first : [...new Set(first.concat(...others))].sort(compare);
}

export function uniteBfrIds(lists: readonly (readonly number[])[]): readonly number[] {
  return unite(lists, (a, b) => a - b);
}

function resolveFlow(name: FlowName, contributors: readonly ReadonlyMap<string, FlowRow>[]): Flow {
  const key = rowKey(name);
  const answers = <Field extends keyof FlowRow>(field: Field): NonNullable<FlowRow[Field]>[] =>
    contributors
      .map((rows) => rows.get(key)?.[field] ?? rows.get(ANY_SOURCE)?.[field])
      .filter((answer) => answer !== undefined);
  const sourceChecks = answers('checksSource');
  const rooted = contributors
    .flatMap((rows) => [rows.get(key), rows.get(ANY_SOURCE)])
    .find((row) => row?.root !== undefined);
  const standbyPorts = unite(answers('standbyPorts'));
  return {
    ...name,
    bfrIds: uniteBfrIds(answers('bfrIds')),
    ports: unite(answers('ports')),
    checksSource: sourceChecks.length > 0 && !sourceChecks.includes(false),
    root: rooted?.root,
    ...(rooted?.standby && { standby: rooted.standby }),
    ...(standbyPorts.length > 0 && { standbyPorts }),
    control: answers('control').includes(true),
    byNetwork: !name.network && answers('byNetwork').includes(true),
  };
}

function resolveGroup({ instance, group, rows }: Group): Flow[] {
  const contributors = [...rows]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([, list]) => new Map(list.map((row) => [rowKey(row), row])));
  const distinct = new Map(contributors.flatMap((byKey) => [...byKey]));
  return Array.from(distinct.values(), ({ source, network }) =>
    resolveFlow({ instance, source, group, network }, contributors),
  );
}

export class FlowTable implements FlowTableReader {
  private readonly groups = new Map<string, Group>();
  /** Flows that the sink had no room for, oldest first. */
  private readonly refused = new Map<string, Flow>();
  private readonly listeners = new Set<GroupListener>();

  constructor(private readonly sink: FlowSink) {}

  rowsOf(instance: string, group: Address): ReadonlyMap<string, readonly FlowRow[]> {
    return this.groups.get(flowId({ instance, group }))?.rows ?? new Map();
  }

  flowsOf(instance: string, group: Address): readonly Flow[] {
    return this.groups.get(flowId({ instance, group }))?.flows ?? [];
  }

  allGroups(): Iterable<{ readonly instance: string; readonly group: Address }> {
    return this.groups.values();
  }

  watch(listener: GroupListener): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** Replaces all that a contributor says about a group. The work is proportional to that group. */
  setRows(contributor: string, instance: string, group: Address, rows: readonly FlowRow[]): void {
    const id = flowId({ instance, group });
    const entry: Group = this.groups.get(id) ?? { instance, group, rows: new Map(), flows: [] };
    if (isDeepStrictEqual(rows, entry.rows.get(contributor) ?? [])) return;
    if (rows.length > 0) entry.rows.set(contributor, rows);
    else entry.rows.delete(contributor);
    if (entry.rows.size > 0) this.groups.set(id, entry);
    else this.groups.delete(id);

    const before = entry.flows;
    entry.flows = resolveGroup(entry);
    this.writeDifference(before, entry.flows);
    for (const listener of this.listeners) listener(instance, group);
  }

  /** Removes a contributor's rows, except those of the groups that `keeps` accepts. */
  withdraw(contributor: string, keeps?: (instance: string, group: Address) => boolean): void {
    for (const { instance, group, rows } of this.groups.values()) {
      if (rows.has(contributor) && !keeps?.(instance, group)) this.setRows(contributor, instance, group, []);
    }
  }

  /** Offers the waiting flows again, until the sink refuses one. */
  fillRoom(): void {
    for (const [id, flow] of this.refused) {
      if (!this.sink.setFlow(flow)) return;
      this.refused.delete(id);
    }
  }

  private writeDifference(before: readonly Flow[], after: readonly Flow[]): void {
    const gone = new Map(before.map((flow) => [rowKey(flow), flow]));
    const changed = after.filter((flow) => !isDeepStrictEqual(flow, gone.get(rowKey(flow))));
    for (const flow of after) gone.delete(rowKey(flow));

    for (const flow of gone.values()) if (!this.refused.delete(flowId(flow))) this.sink.deleteFlow(flow);
    for (const flow of changed) {
      if (this.sink.setFlow(flow)) this.refused.delete(flowId(flow));
      else this.refused.set(flowId(flow), flow);
    }
    if (gone.size > 0) this.fillRoom();
  }
}
