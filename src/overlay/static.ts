import type { Config, InstanceConfig } from '../config/types.js';
import type { Address } from '../net/address.js';
import { type FlowRow, STATIC } from './flow-rows.js';
import type { FlowTable } from './flow-table.js';

type RowsBySource = Map<Address | undefined, FlowRow>;

/** An (S,G) flow overrides the BFR-ids of the (*,G) flow, but joins add up. */
function withAnySourcePorts(rows: RowsBySource): FlowRow[] {
  const anySource = rows.get(undefined)?.ports ?? [];
  return Array.from(rows.values(), (row) =>
    row.source && row.ports ? { ...row, ports: [...new Set([...row.ports, ...anySource])] } : row,
  );
}

/** An instance's `static-flows` and `static-joins`, by group. */
export function staticFlowRows({ staticFlows, staticJoins }: InstanceConfig): Map<Address, FlowRow[]> {
  const groups = new Map<Address, RowsBySource>();
  const rowsOf = (group: Address): RowsBySource => {
    const rows = groups.get(group) ?? new Map<Address | undefined, FlowRow>();
    groups.set(group, rows);
    return rows;
  };
  for (const { source, group, bfrIds } of staticFlows) {
    // The operator has configured this router as the flow's ingress, so there is no RPF check.
    rowsOf(group).set(source, { source, bfrIds, rpfCheck: false });
  }
  for (const { source, group, interface: port } of staticJoins) {
    const rows = rowsOf(group);
    const row = rows.get(source);
    rows.set(source, { ...row, source, ports: [...(row?.ports ?? []), port] });
  }
  return new Map(Array.from(groups, ([group, rows]) => [group, withAnySourcePorts(rows)]));
}

/** Replaces the configuration's rows in the flow table. */
export function setStaticFlows(flows: FlowTable, { instances }: Config): void {
  flows.setRoutedGroups(new Map(instances.map(({ name, routedGroups }) => [name, routedGroups])));
  const wanted = new Map(instances.map((instance) => [instance.name, staticFlowRows(instance)]));
  flows.withdraw(STATIC, (instance, group) => wanted.get(instance)?.has(group) ?? false);
  for (const [instance, groups] of wanted) {
    for (const [group, rows] of groups) flows.setRows(STATIC, instance, group, rows);
  }
  flows.fillRoom();
}
