// Collects the other routers' tables, for `show topology`. Forwarding needs none of this, so it is asked for on demand.
import type { Address } from '../../net/address.js';
import type { Way } from './birt.js';
import type { ListedHost } from './host.js';
import type { RouterList } from './list.js';
import { type Query, rowsPerTable, type Table, type TableRow } from './messages.js';

const ATTEMPTS = 3;
const TIMEOUT_MS = 200;
/** So many routers are asked at a time. */
const WINDOW = 64;
/** More rows than a router with the longest list has neighbours. */
const MAX_ROWS = 1024;

/** By prefix. A router that did not answer, or has another list, is left out. */
export type Tables = ReadonlyMap<Address, readonly TableRow[]>;

export function hasTarget({ targets }: TableRow, place: number): boolean {
  return Boolean((targets[place >> 3] ?? 0) & (1 << (place & 7)));
}

export function tableOf(list: RouterList, ways: readonly Way[]): TableRow[] {
  const rows = new Map<number | undefined, Buffer>();
  for (const { router, neighbors, tunnel } of ways) {
    const place = list.placeOf(router.prefix) ?? 0;
    for (const neighbor of neighbors) {
      const via = neighbor === tunnel ? undefined : list.placeOf(neighbor.prefix ?? '');
      const targets = rows.get(via) ?? Buffer.alloc(Math.ceil(list.routers.length / 8));
      rows.set(via, targets);
      targets[place >> 3] = (targets[place >> 3] ?? 0) | (1 << (place & 7));
    }
  }
  return Array.from(rows, ([via, targets]) => ({ via, targets }));
}

export function answerQuery({ token, first }: Query, list: RouterList, rows: readonly TableRow[]): Table {
  const end = first + rowsPerTable(rows[0]?.targets.length ?? 0);
  return { type: 'table', token, listDigest: list.digest, total: rows.length, rows: rows.slice(first, end) };
}

export class Survey {
  private readonly pending = new Map<number, (table: Table | undefined) => void>();
  private isClosed = false;

  constructor(
    private readonly host: ListedHost,
    private readonly nonceOf: (prefix: Address) => number,
  ) {}

  async run(list: RouterList): Promise<Tables> {
    const tables = new Map<Address, readonly TableRow[]>();
    const waiting = list.others.map(({ prefix }) => prefix).filter(this.nonceOf);
    const work = async (): Promise<void> => {
      for (let prefix; (prefix = waiting.pop()) !== undefined;) {
        const rows = await this.fetch(list, prefix);
        if (rows) tables.set(prefix, rows);
      }
    };
    await Promise.all(Array.from({ length: WINDOW }, work));
    return tables;
  }

  receive(table: Table): void {
    this.pending.get(table.token)?.(table);
  }

  close(): void {
    this.isClosed = true;
    for (const settle of this.pending.values()) settle(undefined);
  }

  private async fetch(list: RouterList, prefix: Address): Promise<TableRow[] | undefined> {
    const rows: TableRow[] = [];
    for (let failures = 0; failures < ATTEMPTS && rows.length < MAX_ROWS && !this.isClosed;) {
      const table = await this.ask(prefix, list.subDomain.id, rows.length);
      if (table && table.listDigest !== list.digest) break;
      rows.push(...(table?.rows ?? []));
      if (table && rows.length >= table.total) return rows;
      if (!table?.rows.length) failures++;
    }
    return undefined;
  }

  private ask(prefix: Address, subDomain: number, first: number): Promise<Table | undefined> {
    return new Promise((resolve) => {
      const token = this.host.nonce();
      const timer = this.host.clock.after(TIMEOUT_MS, () => settle(undefined));
      const settle = (table: Table | undefined): void => {
        timer.cancel();
        this.pending.delete(token);
        resolve(table);
      };
      this.pending.set(token, settle);
      this.host.sendTo(prefix, { type: 'query', token, yours: this.nonceOf(prefix), subDomain, first });
    });
  }
}
