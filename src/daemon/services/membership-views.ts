import { familyOf, type Address, type Family, type Mac } from '../../net/address.js';
import type { Filter } from '../../overlay/source-filter.js';
import type { Host } from '../../overlay/membership/hosts.js';
import type { Membership } from '../../overlay/membership/membership.js';

export interface FilterView {
  readonly mode: Filter['mode'];
  readonly sources: readonly Address[];
}

export interface GroupRow extends FilterView {
  readonly instance: string;
  readonly interface: string;
  readonly group: Address;
  /** Of older hosts, only the last one to report. */
  readonly hosts: readonly (FilterView & { address: Address; mac: Mac; version: string })[];
}

export interface QuerierRow {
  readonly instance: string;
  readonly interface: string;
  readonly family: Family;
  /** Absent while the link is down. */
  readonly querier?: Address;
  /** `other` also until the election is over, and `pim` where that protocol chooses. */
  readonly forwarder: 'this' | 'other' | 'pim';
  readonly groups: number;
}

export function viewOf({ mode, sources }: Filter): FilterView {
  return { mode, sources: [...sources] };
}

function versionName(version: Host['version'], group: Address): string {
  return familyOf(group) === 4 ? `IGMPv${version}` : `MLDv${version - 1}`;
}

export function groupRows(instances: ReadonlyMap<string, Membership>): GroupRow[] {
  return [...instances].flatMap(([instance, membership]) =>
    membership.links().flatMap(([port, link]) =>
      link.table.groups().map((group) => {
        const hosts = link.table.members(group).map(({ reporter: { address, mac, version }, filter }) => {
          return { address, mac, version: versionName(version, group), ...viewOf(filter) };
        });
        return { instance, interface: port, group, ...viewOf(link.filter(group)), hosts };
      }),
    ),
  );
}

export function querierRows(instances: ReadonlyMap<string, Membership>): QuerierRow[] {
  return [...instances].flatMap(([instance, membership]) =>
    membership.links().map(([port, { family, querierAddress, isForwarder, table }]) => ({
      instance,
      interface: port,
      family,
      querier: querierAddress,
      forwarder: membership.isDelegated(port, family) ? 'pim' : isForwarder ? 'this' : 'other',
      groups: table.groupCount,
    })),
  );
}
