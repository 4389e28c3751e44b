import type { Address } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import type { GroupRecord } from '../igmp-mld/messages.js';
import type { Part } from './sub-tlvs.js';

/** The parts are sent back to back, so one that takes longer is lost. */
const PART_TIMEOUT_MS = 100;

export interface SplitRecordHost {
  /** How many sources may await reassembly in all. */
  maxSources(): number;
  /** Some parts are missing, or found no room. The record has the sources of the others. */
  incomplete(record: GroupRecord): void;
}

interface Assembly {
  readonly serial: number;
  readonly type: 'to-include' | 'to-exclude';
  readonly indexes: Set<number>;
  readonly sources: Address[];
  expiresAt: number;
}

/** Reassembles one listener's split records, since a partial source list would be a different filter. */
export class SplitRecords {
  private readonly assemblies = new Map<Address, Assembly>();
  /** The number of sources, parts and records that are held. */
  private size = 0;
  private readonly alarm: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly host: SplitRecordHost,
  ) {
    this.alarm = new Alarm(clock, () => this.expire());
  }

  /** Returns the whole record, as a filter-mode change, once its last part has arrived. */
  add(record: GroupRecord, { serial, index, count }: Part): GroupRecord | undefined {
    const { group, sources } = record;
    const known = this.assemblies.get(group);
    if (known && ((serial - known.serial) | 0) < 0) return undefined;
    const assembly = known?.serial === serial ? known : this.open(record, serial);
    assembly.expiresAt = this.clock.now() + PART_TIMEOUT_MS;
    this.alarm.ringBy(assembly.expiresAt);
    if (assembly.indexes.has(index) || index >= count || this.size > 2 * this.host.maxSources())
      return undefined;
    assembly.indexes.add(index);
    assembly.sources.push(...sources);
    this.size += 1 + sources.length;
    if (assembly.indexes.size < count) return undefined;
    this.cancel(group);
    return { type: assembly.type, group, sources: assembly.sources };
  }

  /** Drops the waiting parts of a group. Returns false if there were none. */
  cancel(group: Address): boolean {
    const assembly = this.size > 0 ? this.assemblies.get(group) : undefined;
    if (assembly) this.size -= 1 + assembly.indexes.size + assembly.sources.length;
    return assembly !== undefined && this.assemblies.delete(group);
  }

  stop(): void {
    this.alarm.cancel();
  }

  private open({ type, group }: GroupRecord, serial: number): Assembly {
    this.cancel(group);
    const mode = admitsItsSources(type) ? 'include' : 'exclude';
    const assembly: Assembly = { serial, type: `to-${mode}`, indexes: new Set(), sources: [], expiresAt: 0 };
    this.assemblies.set(group, assembly);
    this.size++;
    return assembly;
  }

  private expire(): void {
    for (const [group, { type, sources, expiresAt }] of this.assemblies) {
      if (expiresAt > this.clock.now()) this.alarm.ringBy(expiresAt);
      else if (this.cancel(group)) this.host.incomplete({ type, group, sources });
    }
  }
}

export function admitsItsSources(type: GroupRecord['type']): boolean {
  return type === 'allow' || type.endsWith('include');
}
