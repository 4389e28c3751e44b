// From the BIER attributes of BGP routes to BIER routes (RFC 9793 §3 and §5, and G-BIER's attribute 67).
import type { BierEncapsulation, BierSubDomain, GBierSubDomain } from '../../bgp/attributes.js';
import { DEFAULT_LOCAL_PREF } from '../../bgp/best-path.js';
import type { Path } from '../../bgp/client.js';
import { asPathLength } from '../../bgp/codec/as-path.js';
import { bslCode } from '../../bier/bitstring.js';
import { MAX_BIFT_ID, overIpv6, staticBiftId } from '../../bier/header.js';
import type { BierNeighbor, BierRoute, Birt, BierRoutes } from '../../bier/routes.js';
import { type BfrIdRange, mergeRanges } from '../../config/bfr-ids.js';
import type { BierConfig, LengthConfig, SubDomainConfig } from '../../config/types.js';
import { type Address, familyOf, isLinkLocal, isMulticast } from '../../net/address.js';
import type { Holder } from '../../rib/domain-report.js';
import { mergeNeighbors } from '../link-state/bier-neighbors.js';
import type { Warning } from '../link-state/warnings.js';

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
  readonly complaints: readonly Warning[];
  holderOf(subDomain: number, bfrId: number): Holder | undefined;
}

/** What one route says of one sub-domain, in either attribute. */
interface Claim {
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

type Says = Pick<Claim, 'bfrId' | 'ranges' | 'receivers'>;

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
): Says | string | undefined {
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

function readGBier(subDomains: readonly GBierSubDomain[], id: number): Says | string | undefined {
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

class SubDomainRoutes {
  readonly claims: Claim[] = [];
  readonly foreign = new Set<number>();
  readonly complaints: Warning[] = [];
  /** Those that name one BFER, by its BFR-id. */
  private readonly bfers = new Map<number, Claim[]>();

  constructor(
    private readonly input: ReceivedInput,
    readonly config: SubDomainConfig,
  ) {
    for (const [prefix, path] of input.paths) this.read(prefix, path);
    for (const [bfrId, claims] of this.bfers) {
      const routers = [
        ...(bfrId === config.bfrId ? [input.bier.prefix] : []),
        ...claims.map(({ prefix }) => prefix),
      ];
      if (routers.length > 1) this.complain('duplicate BFR-id', { bfrId, routers: routers.sort() });
    }
  }

  holderOf(bfrId: number): Holder | undefined {
    const spans = (ranges: readonly BfrIdRange[] = []): boolean =>
      ranges.some(([first, last]) => first <= bfrId && bfrId <= last);
    const isReserved = spans(this.input.reserved.get(this.config.id));
    const counts = ({ isExternal }: Claim): boolean => !isExternal || !isReserved;
    const bfer = this.bfers.get(bfrId)?.find(counts);
    if (bfer) return { prefix: bfer.prefix };
    const border = this.claims.find((claim) => counts(claim) && spans(claim.ranges));
    return border && { prefix: border.prefix, isBorder: true };
  }

  table({ bsl, maxSi }: LengthConfig): Birt {
    const best = new Map<number, { route: BierRoute; claim: Claim }>();
    for (const claim of this.claims) {
      const receiver = claim.receivers.find((each) => each.bslCode === bslCode(bsl));
      const highest = receiver ? (Math.min(maxSi, receiver.maxSi) + 1) * bsl : 0;
      if (!receiver || Math.max(claim.bfrId, claim.ranges.at(-1)?.[1] ?? 0) > highest) {
        const reason = receiver
          ? 'it is beyond max-si, here or there'
          : 'it lacks this bsl or an IPv6 address';
        this.complain('a BFR-id gets no route', { router: claim.prefix, bsl, reason });
      }
      if (!receiver) continue;
      const isStatic =
        this.config.encapsulation === 'g-bier' || receiver.first === staticBiftId(this.config.id, bsl, 0);
      const neighbor: BierNeighbor = {
        address: receiver.address,
        php: false,
        firstBiftId: isStatic ? undefined : receiver.first,
      };
      const neighbors = [neighbor];
      // A BFER's own route goes before a range, and a BFR-id that two claim gets none.
      for (const [first, last] of claim.ranges) {
        for (let bfrId = Math.max(first, 1); bfrId <= Math.min(last, highest); bfrId++) {
          const rival = best.get(bfrId);
          const order = rival ? compareRanks(claim.rank, rival.claim.rank) : -1;
          if (this.bfers.has(bfrId) || order > 0) continue;
          const merged = rival && order === 0 ? mergeNeighbors(rival.route.neighbors, neighbors) : neighbors;
          best.set(bfrId, { route: { bfrId, neighbors: merged }, claim });
        }
      }
      const { bfrId, prefix } = claim;
      if (this.bfers.get(bfrId)?.length === 1 && bfrId <= highest) {
        best.set(bfrId, { route: { bfrId, neighbors, prefix }, claim });
      }
    }
    best.delete(this.config.bfrId ?? 0);
    for (const [first, last] of this.input.reserved.get(this.config.id) ?? []) {
      for (let bfrId = first; bfrId <= last; bfrId++)
        if (best.get(bfrId)?.claim.isExternal) best.delete(bfrId);
    }
    for (const [bfrId, { claim }] of best) if (claim.isExternal && claim.isInReach) this.foreign.add(bfrId);
    const routes = Array.from(best.values(), ({ route }) => route).sort((a, b) => a.bfrId - b.bfrId);
    return { subDomain: this.config.id, bsl, routes };
  }

  private read(prefix: Address, { attributes, peer }: Path): void {
    const { id, address: own } = this.config;
    const says =
      readGBier(attributes.gBier ?? [], id) ?? readBier(prefix, attributes.bier?.subDomains ?? [], id);
    if (says === undefined) return;
    if (typeof says === 'string')
      return this.complain('a BIER attribute is ignored', { router: prefix, reason: says });
    const isExternal = peer?.external ?? false;
    const receivers = says.receivers.filter(({ address }) => address !== own && isGlobalIpv6(address));
    const isInReach = receivers.some(({ address }) => this.input.costTo(address) !== undefined);
    const claim: Claim = {
      ...says,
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
        this.input.costTo(attributes.nextHop ?? prefix) ?? Number.MAX_SAFE_INTEGER,
      ],
    };
    this.claims.push(claim);
    if (claim.bfrId !== 0) this.bfers.set(claim.bfrId, [...(this.bfers.get(claim.bfrId) ?? []), claim]);
  }

  private complain(message: string, fields: Record<string, unknown>): void {
    this.complaints.push({ message, fields: { subDomain: this.config.id, ...fields } });
  }
}

export function receivedRoutes(input: ReceivedInput): Received {
  const subDomains = overIpv6(input.bier.subDomains).map((config) => new SubDomainRoutes(input, config));
  const tables = subDomains.flatMap((routes) => routes.config.lengths.map((length) => routes.table(length)));
  const claims = subDomains.flatMap((routes) => routes.claims);
  const distinct = (addresses: Address[]): Address[] => [...new Set(addresses)].sort();
  return {
    underlay: {
      tables,
      bierAddresses: distinct(claims.flatMap(({ receivers }) => receivers.map(({ address }) => address))),
      bfrPrefixes: distinct(claims.map(({ prefix }) => prefix).filter(isGlobalIpv6)),
    },
    foreign: new Map(subDomains.map(({ config, foreign }) => [config.id, [...foreign]])),
    complaints: subDomains.flatMap(({ complaints }) => complaints),
    holderOf: (id, bfrId) => subDomains.find(({ config }) => config.id === id)?.holderOf(bfrId),
  };
}
