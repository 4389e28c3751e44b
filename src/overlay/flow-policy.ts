// Removes from the contributors' rows the outputs that a flow may not have, whichever protocol asks for them.
import type { FlowName } from '../bier/flows.js';
import type { Prefix } from '../net/address.js';
import { type FlowRow, type Rows, STATIC } from './flow-rows.js';
import { staysOnLink } from './scope.js';

/** Returns the BFR-ids of a row that are allowed. */
type Limit = (bfrIds: readonly number[]) => readonly number[];

const NONE: readonly never[] = [];

/** Flows that share a list of BFR-ids also share the filtered list. */
function limitTo(allowed: ReadonlySet<number>): Limit {
  const results = new WeakMap<readonly number[], readonly number[]>();
  return (bfrIds) => {
    const result = results.get(bfrIds) ?? bfrIds.filter((bfrId) => allowed.has(bfrId));
    results.set(bfrIds, result);
    return result.length === bfrIds.length ? bfrIds : result;
  };
}

function mapRows(rows: Rows, change: (row: FlowRow, contributor: string) => FlowRow): Rows {
  return new Map(Array.from(rows, ([name, list]) => [name, list.map((row) => change(row, name))]));
}

export class FlowPolicy {
  /** By instance, the discovery and realm-local groups that protocols may take off their link. */
  routedGroups: ReadonlyMap<string, readonly Prefix[]> = new Map();
  /** The instances that send nothing into the domain. */
  withheld: ReadonlySet<string> = new Set();
  private readonly staticLimits = new Map<string, Limit>();

  limitStaticFlows(instance: string, bfrIds: ReadonlySet<number> | undefined): void {
    if (bfrIds) this.staticLimits.set(instance, limitTo(bfrIds));
    else this.staticLimits.delete(instance);
  }

  staysOnLink({ instance, group }: FlowName): boolean {
    return staysOnLink(group, this.routedGroups.get(instance) ?? NONE);
  }

  /** A group that stays on its link gets outputs from static rows only. */
  inScope(name: FlowName, rows: Rows): Rows {
    if (!this.staysOnLink(name)) return rows;
    return mapRows(rows, (row, contributor) =>
      contributor === STATIC ? row : { ...row, bfrIds: NONE, ports: NONE, standbyPorts: NONE },
    );
  }

  /** The rows in scope, without the BFR-ids that have not yet agreed on the instance's VPN. */
  permitted(name: FlowName, all: Rows): Rows {
    const rows = this.inScope(name, all);
    if (this.withheld.has(name.instance)) return mapRows(rows, (row) => ({ ...row, bfrIds: NONE }));
    const limit = this.staticLimits.get(name.instance);
    if (!limit || !rows.has(STATIC)) return rows;
    return mapRows(rows, (row, contributor) =>
      contributor === STATIC && row.bfrIds ? { ...row, bfrIds: limit(row.bfrIds) } : row,
    );
  }
}
