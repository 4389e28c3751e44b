import type { BpfMap } from '../../linux/bpf-map.js';
import { addressBytes, familyOf, formatPrefix, networkOf, type Prefix } from '../../net/address.js';
import { inSlices } from '../../util/slices.js';
import { abi } from '../abi.js';

export interface PrefixRow {
  readonly prefix: Prefix;
  /** The index of the instance, in a table that is kept per instance. */
  readonly instance?: number;
  readonly value: Buffer;
}

function encodeKey({ prefix, instance }: PrefixRow): Buffer {
  const struct = abi().structs.prefix_key;
  const scopeBits = 8 * (struct.members.address.offset - struct.members.instance.offset);
  return struct.encode({
    length: scopeBits + prefix.length,
    instance,
    family: familyOf(prefix.address),
    address: addressBytes(prefix.address),
  });
}

function rowId({ prefix, instance }: PrefixRow): string {
  return `${instance} ${formatPrefix(prefix.length === 128 ? prefix : networkOf(prefix))}`;
}

function shortestFirst([, a]: [string, PrefixRow], [, b]: [string, PrefixRow]): number {
  return a.prefix.length - b.prefix.length;
}

/** Keeps a longest-prefix map equal to a list of rows. */
export class PrefixTable {
  private readonly written = new Map<string, PrefixRow>();

  /** `version` is incremented with each change, for a table whose results are in the flow cache. */
  constructor(
    private readonly map: BpfMap,
    private readonly version?: BpfMap,
  ) {}

  /**
   * The first row for a prefix wins. During the update an address matches its old row or its new row, and
   * never a shorter prefix, which may be another instance's. So rows are added longest first, and only then
   * deleted, shortest first.
   */
  async write(rows: readonly PrefixRow[]): Promise<void> {
    const wanted = new Set<string>();
    const changed: [string, PrefixRow][] = [];
    await inSlices(rows, (row) => {
      const id = rowId(row);
      if (wanted.has(id)) return;
      wanted.add(id);
      if (!this.written.get(id)?.value.equals(row.value)) changed.push([id, row]);
    });
    await inSlices(changed.sort(shortestFirst).reverse(), ([id, row]) => {
      this.map.set(encodeKey(row), row.value);
      this.version?.increment(0);
      this.written.set(id, row);
    });
    if (this.written.size === wanted.size) return;
    const gone = [...this.written].filter(([id]) => !wanted.has(id));
    await inSlices(gone.sort(shortestFirst), ([id, row]) => {
      this.map.delete(encodeKey(row));
      this.version?.increment(0);
      this.written.delete(id);
    });
  }
}
