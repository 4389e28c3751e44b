// Corrects IPv6 lookups of routes by next-hop objects, as FRR installs them. The kernel caches its result with the
// next hop, and then answers with whichever route used that next hop first. Once that route is deleted, it answers that
// there is none. So those routes are kept here, for each /32 in which an address was looked up.
import { constants } from 'node:os';
import { getU32 } from 'netlink/dist/structs.js';
import { type Address, addressBytes, familyOf } from '../net/address.js';
import { LargeMap } from '../util/large-map.js';
import { findInterface } from './interfaces.js';
import { libc } from './libc.js';
import { attributesOf, type Netlink, openEventSocket, readEvents } from './netlink.js';
import { hasIpv6Objects, pathsOfObject } from './next-hop-objects.js';
import { rt } from './route-codecs.js';
import { coveringFilter } from './route-events.js';
import {
  type Path,
  RT_TABLE_MAIN,
  RTA_DST,
  RTA_NH_ID,
  RTA_PRIORITY,
  RTA_TABLE,
  RTM_DST_LEN,
} from './routes.js';
import { AF_INET6 } from './socket.js';

/** With more, only the first are known. */
const MAX_ROUTES = 262_144;
const BUFFER_BYTES = 4 << 20;
/** Dumps of a full table take at most this share of the time. Meanwhile the answers for a new /32 stand as they are. */
const SLOW_DUMP = { ms: 250, share: 1 / 10 };
const RTM_DELROUTE: number = rt.MessageType.DELROUTE;
const RTM_SRC_LEN = 2;

export interface Doubt {
  readonly address: Address;
  /** The ifindex of the VRF that the lookup was made in. */
  readonly vrf?: number;
  /** What the answer says of its route. Absent if it says that there is none. */
  readonly route?: { readonly table: number; readonly object: number };
}

interface Kept {
  readonly metric: number;
  readonly object: number;
  readonly message: Buffer;
}

/** Undefined if the answer, a route or an errno, can be trusted. */
export function doubtAbout(answer: Buffer | number, { address, vrf }: Doubt): Doubt | undefined {
  if (familyOf(address) === 4) return undefined;
  if (typeof answer === 'number')
    return answer === constants.errno.ENETUNREACH ? { address, vrf } : undefined;
  const attributes = attributesOf(answer.subarray(rt.__LENGTH_Route));
  const [table, object] = [attributes.get(RTA_TABLE), attributes.get(RTA_NH_ID)];
  return table && object && { address, vrf, route: { table: getU32(table), object: getU32(object) } };
}

function keyOf(table: number, bytes: Buffer, length: number): string {
  const last = (bytes[length >> 3] ?? 0) >> (8 - (length & 7));
  return `${table} ${length} ${last} ${bytes.toString('latin1', 0, length >> 3)}`;
}

class ObjectRoutes {
  private readonly words = new Set<number>();
  private routes = new LargeMap<string, Kept[]>();
  /** The prefix lengths that may be in use, longest first. */
  private lengths: number[] = [];
  private fd: number | undefined;
  private isStale = false;
  private nextDumpAt = 0;

  constructor(private readonly netlink: Netlink) {
    netlink.closing.add(() => this.close());
  }

  match(doubts: readonly Doubt[]): (Buffer | undefined)[] {
    const addresses = doubts.map(({ address }) => addressBytes(address));
    const known = this.words.size;
    const isNew = addresses.some((bytes) => !this.words.has(bytes.readUInt32BE()));
    if (isNew && doubts.every(({ route }) => !route) && !hasIpv6Objects(this.netlink)) return [];
    for (const bytes of addresses) this.words.add(bytes.readUInt32BE());
    if (this.words.size > known || !this.catchUp()) this.isStale = true;
    if (this.isStale && performance.now() >= this.nextDumpAt) this.dump();
    const objects = new Map<number, Path[] | undefined>();
    const pathsOf = (object: number): Path[] | undefined => {
      if (objects.has(object)) return objects.get(object);
      const paths = pathsOfObject(this.netlink, Buffer.from(Uint32Array.of(object).buffer));
      // Without nexthop_compat_mode, no event tells that its routes went with it.
      if (!paths) this.forget(object);
      objects.set(object, paths);
      return paths;
    };
    const sharePath = (a: number, b: number): boolean =>
      pathsOf(a)?.some((x) => pathsOf(b)?.some((y) => x.ifindex === y.ifindex && x.gateway === y.gateway)) ??
      false;
    const tables = new Map(
      Array.from(new Set(doubts.map(({ vrf }) => vrf)), (vrf) => [vrf, this.tableOf(vrf)]),
    );
    return doubts.map((doubt, index) => {
      const bytes = addresses[index] ?? Buffer.alloc(16);
      const [usual, { route }] = [tables.get(doubt.vrf) ?? 0, doubt];
      const first = this.longest(usual, bytes, pathsOf);
      if (!route || route.table === usual) return first?.message;
      // The answer's table is in doubt too, if the usual one has a route by the same next hop.
      return (
        first && sharePath(first.object, route.object) ? first : this.longest(route.table, bytes, pathsOf)
      )?.message;
    });
  }

  private tableOf(vrf: number | undefined): number | undefined {
    const device = vrf === undefined ? undefined : findInterface(this.netlink, vrf);
    return vrf === undefined ? RT_TABLE_MAIN : device?.vrfTable;
  }

  private longest(table: number, bytes: Buffer, pathsOf: (object: number) => unknown): Kept | undefined {
    for (const length of this.lengths) {
      const kept = this.routes.get(keyOf(table, bytes, length))?.find(({ object }) => pathsOf(object));
      if (kept) return kept;
    }
    return undefined;
  }

  private forget(object: number): void {
    for (const [key, kept] of this.routes)
      this.put(
        key,
        kept.filter((each) => each.object !== object),
      );
  }

  private put(key: string, kept: Kept[]): void {
    if (kept.length === 0) this.routes.delete(key);
    else if (this.routes.size < MAX_ROUTES || this.routes.has(key)) this.routes.set(key, kept);
  }

  /** False if events were lost. */
  private catchUp(): boolean {
    for (let events; this.fd !== undefined && (events = readEvents(this.fd));) {
      if (events.length === 0) return true;
      for (const { type, data } of events) this.take(data, type === RTM_DELROUTE);
    }
    return false;
  }

  /** Blocks, since no lookup can be answered without it. It is needed once, unless thousands of events go unread. */
  private dump(): void {
    const started = performance.now();
    this.close();
    this.fd = openEventSocket(['ipv6Route'], BUFFER_BYTES, { filter: coveringFilter([...this.words]) });
    this.routes = new LargeMap();
    this.netlink.visitDump(
      'list routes',
      rt.MessageType.GETROUTE,
      rt.formatRoute({ family: AF_INET6 }),
      (route) => {
        if (this.overlaps(route)) this.take(route, false);
      },
    );
    this.isStale = !this.catchUp();
    const tookMs = performance.now() - started;
    this.nextDumpAt = tookMs > SLOW_DUMP.ms ? started + tookMs / SLOW_DUMP.share : 0;
  }

  /** Skips most routes of a full table unparsed. The kernel puts the table first, and then the destination. */
  private overlaps(route: Buffer): boolean {
    const at = rt.__LENGTH_Route + 8;
    if (route.readUInt8(RTM_DST_LEN) < 32 || route.readUInt16LE(at + 2) !== RTA_DST) return true;
    return this.words.has(route.readUInt32BE(at + 4));
  }

  private take(route: Buffer, isDeleted: boolean): void {
    if (route[RTM_SRC_LEN]) return;
    const attributes = attributesOf(route.subarray(rt.__LENGTH_Route));
    const number = (type: number): number => attributes.get(type)?.readUInt32LE() ?? 0;
    const [length, metric, object] = [route.readUInt8(RTM_DST_LEN), number(RTA_PRIORITY), number(RTA_NH_ID)];
    const key = keyOf(number(RTA_TABLE), attributes.get(RTA_DST) ?? Buffer.alloc(16), length);
    const kept = this.routes.get(key)?.filter((each) => each.metric !== metric) ?? [];
    if (object && !isDeleted) {
      kept.push({ metric, object, message: Buffer.from(route) });
      if (!this.lengths.includes(length)) this.lengths = [...this.lengths, length].sort((a, b) => b - a);
    }
    this.put(
      key,
      kept.sort((a, b) => a.metric - b.metric),
    );
  }

  private close(): void {
    if (this.fd !== undefined) libc.close(this.fd);
    this.fd = undefined;
  }
}

const byNetlink = new WeakMap<Netlink, ObjectRoutes>();

/** The message of the route that each address truly matches. Undefined if that has just gone, or is not known. */
export function matchObjectRoutes(netlink: Netlink, doubts: readonly Doubt[]): (Buffer | undefined)[] {
  if (doubts.length === 0) return [];
  const routes = byNetlink.get(netlink) ?? new ObjectRoutes(netlink);
  byNetlink.set(netlink, routes);
  return routes.match(doubts);
}
