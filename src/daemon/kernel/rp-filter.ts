// The kernel applies the higher of an interface's `rp_filter` and that of `all`. So for a host interface to have
// none, `all` is cleared and its value moved to the other interfaces. The journal has the operator's own values.
import { listSysctls, readSysctl, readSysctlIfPresent, writeSysctlIf } from '../../linux/sysctl.js';
import type { Change, Journal } from './journal.js';

type SysctlChange = Extract<Change, { kind: 'sysctl' }>;

export const rpFilterOf = (name: string): string => `net/ipv4/conf/${name}/rp_filter`;

const ALL = rpFilterOf('all');

/**
 * To be called again after each change: any value that was not written here is the operator's new one, and is what
 * the journal restores. `exempt` names the interfaces that need no filter.
 */
export function moveRpFilter(journal: Journal, exempt: ReadonlySet<string>): void {
  const recorded = new Map(journal.list('sysctl').map((change) => [change.name, change]));
  const moved = recorded.get(ALL)?.previous;
  const present = readSysctl(ALL);
  const overall = present === '0' ? moved : present;
  if (overall === undefined) return;

  const writes: { name: string; from: string; to: string }[] = [];
  const kept: SysctlChange[] = [];
  const keep = (name: string, previous: string): void => {
    const change = recorded.get(name);
    kept.push(change?.previous === previous ? change : { kind: 'sysctl', name, previous });
  };
  // All are read first, as a write to `default` reaches the interfaces that were never set.
  const others = listSysctls('net/ipv4/conf').filter((name) => name !== 'all' && !exempt.has(name));
  for (const name of others.map(rpFilterOf)) {
    const value = readSysctlIfPresent(name);
    if (value === undefined) continue;
    const own = value === moved ? (recorded.get(name)?.previous ?? value) : value;
    const isRaised = Number(own) < Number(overall);
    if (isRaised) keep(name, own);
    writes.push({ name, from: value, to: isRaised ? overall : own });
  }
  keep(ALL, overall);
  writes.push({ name: ALL, from: present, to: '0' });

  const [before, after] = [new Set(journal.list('sysctl')), new Set(kept)];
  journal.record(kept.filter((change) => !before.has(change)));
  // `sysctl --system` may still be at work. What it has written meanwhile is left for the next call.
  for (const { name, from, to } of writes) if (from !== to) writeSysctlIf(name, to, (now) => now === from);
  journal.forget([...before].filter((change) => !after.has(change) && change.name.endsWith('/rp_filter')));
}
