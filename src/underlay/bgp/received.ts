// From the BIER attributes of BGP routes to BIER routes (RFC 9793 §3 and §5, and G-BIER's attribute 67).
import type { BierEncapsulation, BierSubDomain, GBierSubDomain } from '../../bgp/attributes.js';
import { DEFAULT_LOCAL_PREF } from '../../bgp/best-path.js';
import { nextHopOf, type Path } from '../../bgp/client.js';
import { asPathLength } from '../../bgp/codec/as-path.js';
import { bslCode } from '../../bier/bitstring.js';
import { MAX_BIFT_ID, overIpv6, staticBiftId } from '../../bier/header.js';
import type { BierNeighbor, BierRoute, Birt, BierRoutes } from '../../bier/routes.js';
import { type BfrIdRange, highestOf, mergeRanges, spans } from '../../config/bfr-ids.js';
import type { BierConfig, LengthConfig, SubDomainConfig } from '../../config/types.js';
import { type Address, familyOf, isLinkLocal, isMulticast } from '../../net/address.js';
import { BfrIdClaims } from '../../rib/bfr-id-claims.js';
import type { Holder } from '../../rib/domain-report.js';
import { atOnce } from '../../util/steps.js';
import type { Warning } from '../../util/warnings.js';

export interface ReceivedInput {
  readonly bier: BierConfig;
  /** By BFR-prefix, its best learnt path that has a BIER attribute. */
  readonly paths: ReadonlyMap<Address, Path>;
  /** By sub-domain, BFR-ids that belong to this AS whatever others say. */
  readonly reserved: ReadonlyMap<number, readonly BfrIdRange[]>;
  costTo(address: Address): number | undefined;
}

export interface Received {
  readonly underlay: BierRoutes;
  /** By sub-domain, the BFR-ids that are reached through an external peer of this router. */
  readonly foreign: ReadonlyMap<number, readonly number[]>;
  readonly warnings: readonly Warning[];
  holderOf(subDomain: number, bfrId: number): Holder | undefined;
}

/** What one route says of one sub-domain, in either attribute. */
interface BierPath {
  readonly prefix: Address;
  readonly bfrId: number;
  readonly ranges: readonly BfrIdRange[];
  readonly receivers: readonly { bslCode: number; maxSi: number; address: Address; first?: number }[];
  readonly isExternal: boolean;
  /** The kernel has a route to one of the receivers. */
  readonly isInReach: boolean;
  /** Lower is better, item by item. */
  readonly rank: readonly number[];
}

type BierAttribute = Pick<BierPath, 'bfrId' | 'ranges' | 'receivers'>;

function hasRepeats(values: readonly number[]): boolean {
  return new Set(values).size < values.length;
}

function nonMpls({ encapsulations }: BierSubDomain): BierEncapsulation[] {
  return encapsulations.filter(({ type }) => type === 'non-mpls');
}

/** Why RFC 9793 §3 has a whole attribute ignored, or all that this router could use of it. */
export function defectOf(subDomains: readonly BierSubDomain[]): string | undefined {
  if (hasRepeats(subDomains.map(({ subDomain }) => subDomain))) return 'a sub-domain is repeated';
  const blocks = subDomains.flatMap(nonMpls).sort((a, b) => a.firstBiftId - b.firstBiftId);
  const overlaps = blocks.some((block, index) => {
    return block.firstBiftId + block.maxSi >= (blocks[index + 1]?.firstBiftId ?? Infinity);
  });
  return overlaps ? 'its BIFT-ids overlap' : undefined;
}

function readBier(
  prefix: Address,
  subDomains: readonly BierSubDomain[],
  id: number,
): BierAttribute | string | undefined {
  const entry = subDomains.find(({ subDomain }) => subDomain === id);
  if (!entry) return undefined;
  const blocks = nonMpls(entry);
  if (hasRepeats(blocks.map((block) => block.bslCode))) return 'a BitString length is repeated';
  const receivers = blocks
    .filter(({ firstBiftId, maxSi }) => firstBiftId + maxSi <= MAX_BIFT_ID)
    .map((block) => ({
      ...block,
      first: block.firstBiftId,
      address: block.nextHop ?? entry.nextHop ?? prefix,
    }));
  return defectOf(subDomains) ?? { bfrId: entry.bfrId, ranges: [], receivers };
}

function readGBier(subDomains: readonly GBierSubDomain[], id: number): BierAttribute | string | undefined {
  const [entry, repeated] = subDomains.filter(({ subDomain }) => subDomain === id);
  if (!entry) return undefined;
  const { bfrId, address, lengths } = entry;
  if (repeated) return 'a sub-domain is repeated';
  if (address === undefined) return 'it has no MPRA';
  if (hasRepeats(lengths.map((length) => length.bslCode))) return 'a BitString length is repeated';
  if (entry.ranges.some(([first, last]) => first > last)) return 'a range ends before it starts';
  return {
    bfrId,
    ranges: mergeRanges(entry.ranges),
    receivers: lengths.map((length) => ({ ...length, address })),
  };
}

function isGlobalIpv6(address: Address): boolean {
  return familyOf(address) === 6 && !isMulticast(address) && !isLinkLocal(address) && address !== '::';
}

function compareRanks(a: readonly number[], b: readonly number[]): number {
  return a.reduce((order, value, index) => order || value - (b[index] ?? 0), 0);
}

/** The BIER attributes of one sub-domain. */
class SubDomainPaths {
  readonly paths: BierPath[] = [];
  readonly foreign = new Set<number>();
  readonly warnings: Warning[] = [];
  private readonly claims: BfrIdClaims<BierPath>;

  constructor(
    private readonly input: ReceivedInput,
    readonly config: SubDomainConfig,
  ) {
    this.claims = new BfrIdClaims(config.bfrId, ({ prefix }) => ({ prefix }));
    for (const [prefix, path] of input.paths) this.read(prefix, path);
    for (const conflict of this.claims.conflicts(input.bier.prefix)) this.warn('duplicate BFR-id', conflict);
  }

  holderOf(bfrId: number): Holder | undefined {
    return this.claims.holderOf(bfrId, (path) => this.mayHave(path, bfrId));
  }

  birt(length: LengthConfig): Birt {
    const vias = new Map(this.paths.map((path) => [path, this.via(path, length)]));
    const best = atOnce(
      this.claims.rangeRoutes({
        highest: (border) => vias.get(border)?.highest ?? 0,
        compare: (border, rival) => compareRanks(border.rank, rival.rank),
        neighborsTo: (border) => vias.get(border)?.neighbors ?? [],
      }),
    );
    const routes: BierRoute[] = [];
    const add = (path: BierPath, route: BierRoute): void => {
      if (!this.mayHave(path, route.bfrId)) return;
      if (path.isExternal && path.isInReach) this.foreign.add(route.bfrId);
      routes.push(route);
    };
    for (const [bfrId, { border, neighbors }] of best) add(border, { bfrId, neighbors });
    for (const [path, via] of vias) {
      const { bfrId, prefix } = path;
      if (via && bfrId <= via.highest && this.claims.soleBfer(bfrId))
        add(path, { bfrId, neighbors: via.neighbors, prefix });
    }
    return { subDomain: this.config.id, bsl: length.bsl, routes: routes.sort((a, b) => a.bfrId - b.bfrId) };
  }

  /** Another AS cannot have a BFR-id that is reserved for this one. */
  private mayHave({ isExternal }: BierPath, bfrId: number): boolean {
    return !isExternal || !spans(this.input.reserved.get(this.config.id) ?? [], bfrId);
  }

  /** The BIER neighbour that a path names for one BitString length, and the highest BFR-id that it can take. */
  private via(
    path: BierPath,
    { bsl, maxSi }: LengthConfig,
  ): { neighbors: BierNeighbor[]; highest: number } | undefined {
    const receiver = path.receivers.find((each) => each.bslCode === bslCode(bsl));
    const highest = receiver ? (Math.min(maxSi, receiver.maxSi) + 1) * bsl : 0;
    if (!receiver || Math.max(path.bfrId, highestOf(path.ranges)) > highest) {
      const reason = receiver ? 'it is beyond max-si, here or there' : 'it lacks this bsl or an IPv6 address';
      this.warn('a BFR-id gets no route', { router: path.prefix, bsl, reason });
    }
    if (!receiver) return undefined;
    const { id, encapsulation } = this.config;
    const isStatic = encapsulation === 'g-bier' || receiver.first === staticBiftId(id, bsl, 0);
    const firstBiftId = isStatic ? undefined : receiver.first;
    return { neighbors: [{ address: receiver.address, php: false, firstBiftId }], highest };
  }

  private read(prefix: Address, { attributes, peer }: Path): void {
    const { id, address: own } = this.config;
    const attribute =
      readGBier(attributes.gBier ?? [], id) ?? readBier(prefix, attributes.bier?.subDomains ?? [], id);
    if (attribute === undefined) return;
    if (typeof attribute === 'string')
      return this.warn('a BIER attribute is ignored', { router: prefix, reason: attribute });
    const isExternal = peer?.external ?? false;
    const receivers = attribute.receivers.filter(({ address }) => address !== own && isGlobalIpv6(address));
    const isInReach = receivers.some(({ address }) => this.input.costTo(address) !== undefined);
    const path: BierPath = {
      ...attribute,
      prefix,
      receivers,
      isInReach,
      isExternal,
      rank: [
        isInReach ? 0 : 1,
        // Two border routers offer each other the same BFR-ids, so each must prefer its own way out.
        isExternal ? 0 : 1,
        -(attributes.localPref ?? DEFAULT_LOCAL_PREF),
        asPathLength(attributes.asPath),
        this.input.costTo(nextHopOf({ attributes, peer }) ?? prefix) ?? Number.MAX_SAFE_INTEGER,
      ],
    };
    this.paths.push(path);
    this.claims.addBfer(path, path.bfrId);
    this.claims.addBorder(path, path.ranges);
  }

  private warn(message: string, fields: Record<string, unknown>): void {
    this.warnings.push({ message, fields: { subDomain: this.config.id, ...fields } });
  }
}

export function receivedRoutes(input: ReceivedInput): Received {
  const subDomains = overIpv6(input.bier.subDomains).map((config) => new SubDomainPaths(input, config));
  const tables = subDomains.flatMap((each) => each.config.lengths.map((length) => each.birt(length)));
  const paths = subDomains.flatMap((each) => each.paths);
  const distinct = (addresses: Address[]): Address[] => [...new Set(addresses)].sort();
  return {
    underlay: {
      tables,
      bierAddresses: distinct(paths.flatMap(({ receivers }) => receivers.map(({ address }) => address))),
      bfrPrefixes: distinct(paths.map(({ prefix }) => prefix).filter(isGlobalIpv6)),
    },
    foreign: new Map(subDomains.map(({ config, foreign }) => [config.id, [...foreign]])),
    warnings: subDomains.flatMap(({ warnings }) => warnings),
    holderOf: (id, bfrId) => subDomains.find(({ config }) => config.id === id)?.holderOf(bfrId),
  };
}
