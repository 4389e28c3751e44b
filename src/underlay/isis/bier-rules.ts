// Which of a router's BIER Info sub-TLVs count: RFC 8401, and draft-xie-bier-ipv6-isis-extension-02 §3.
// Duplicate BFR-ids involve several routers, and are left to bier-routes.ts.
import { isRfc8296, MAX_BIFT_ID } from '../../bier/header.js';
import type { IsisLevel } from '../../config/sections/isis.js';
import { type Address, type Family, familyOf, hostPrefix } from '../../net/address.js';
import { MalformedError } from '../../net/bytes.js';
import type { Context } from './context.js';
import type { Reach } from './graph.js';
import { type BierInfo, type BiftIdRange, decodeBierInfo, IMPLICIT_NULL } from './packet/bier-info.js';
import { PREFIX_ATTRIBUTE, PREFIX_SUB_TLV } from './packet/code-points.js';
import type { PrefixEntry } from './packet/lsp-content.js';

export interface BierReach extends Reach {
  readonly info: BierInfo;
  /** It describes the advertising router, and was not leaked or redistributed by it. */
  readonly isOwn: boolean;
}

interface Advertiser {
  readonly name: string;
  readonly level: IsisLevel;
  /** The interface addresses that it lists. */
  readonly addresses: readonly Address[];
  /** Its prefixes of both families, in all topologies. */
  readonly reaches: readonly Reach[];
}

/** Undefined without the sub-TLV. Bits that are not sent count as 0 (RFC 7794 §2.1). */
export function attributesOf({
  subTlvs,
}: PrefixEntry): { isNode: boolean; isReadvertised: boolean } | undefined {
  const value = subTlvs.find(({ type }) => type === PREFIX_SUB_TLV.attributes)?.value;
  if (!value) return undefined;
  const has = (flag: number): boolean => ((value[0] ?? 0) & flag) !== 0;
  return { isNode: has(PREFIX_ATTRIBUTE.node), isReadvertised: has(PREFIX_ATTRIBUTE.readvertised) };
}

function repeatsLength(ranges: readonly BiftIdRange[]): boolean {
  return new Set(ranges.map(({ bsl }) => bsl)).size < ranges.length;
}

function violationOf(
  entry: PrefixEntry,
  info: BierInfo,
  { settings, topology }: Context,
): string | undefined {
  const attributes = attributesOf(entry);
  if (entry.prefix.length !== hostPrefix(entry.prefix.address).length)
    return 'the prefix is not a host prefix';
  if (attributes && !attributes.isNode) return 'the prefix lacks the N flag';
  if (attributes?.isReadvertised && !settings.acceptReadvertisedBier) {
    return 'the prefix has the R flag; to use it, set isis.accept-readvertised-bier';
  }
  if (entry.topology !== topology) return `it is in topology ${entry.topology}, and here in ${topology}`;
  if (info.bierAlgorithm !== 0 || info.igpAlgorithm !== 0) return 'its BAR or IPA is not 0';
  if ([info.mpls, info.ethernet, info.ipv6].some(repeatsLength)) return 'a BitString length is repeated';
  if (info.endBier.length > 1 || info.mpra.length > 1) return 'the BIER address is repeated';
  const hasAddress = info.endBier.length + info.mpra.length > 0;
  return info.ipv6.length > 0 && !hasAddress ? 'it has an IPv6 encapsulation but no BIER address' : undefined;
}

/** Among the router's own ranges. A BIER Info that is repeated to carry more BFR-id ranges counts once. */
function overlaps(
  reaches: readonly BierReach[],
  rangesOf: (info: BierInfo) => readonly BiftIdRange[],
): boolean {
  const distinct = new Map<string, BiftIdRange>();
  for (const { info } of reaches.filter(({ isOwn }) => isOwn)) {
    for (const range of rangesOf(info)) distinct.set(`${info.subDomain} ${range.bsl} ${range.first}`, range);
  }
  const sorted = [...distinct.values()].sort((a, b) => a.first - b.first);
  return sorted.some(({ first, maxSi }, index) => first + maxSi >= (sorted[index + 1]?.first ?? Infinity));
}

const familyOfReach = ({ entry }: Reach): Family => familyOf(entry.prefix.address);

/** Those of this router's family first. A router that has one BFR-id on prefixes of both is one BFR. */
function oncePerBfr(reaches: readonly BierReach[], family: Family): BierReach[] {
  const nameOf = ({ info }: BierReach): string => `${info.subDomain} ${info.bfrId}`;
  const own = reaches.filter((reach) => familyOfReach(reach) === family);
  const names = new Set(own.map(nameOf));
  return [...own, ...reaches.filter((reach) => !names.has(nameOf(reach)))];
}

/** Tells a router's own prefixes from those that it leaks or redistributes. */
export function ownership(
  { level, addresses }: Pick<Advertiser, 'level' | 'addresses'>,
  entries: readonly PrefixEntry[],
  family: Family,
): (entry: PrefixEntry) => boolean {
  // Only attribute flags mark a prefix that is leaked up from level 1, but its metric is above 0. A router that
  // lists no address of its own is taken to have its cheapest prefixes.
  const ownMetric = addresses.some((address) => familyOf(address) === family)
    ? 0
    : entries
        .filter(({ prefix }) => familyOf(prefix.address) === family)
        .reduce((lowest, { metric }) => Math.min(lowest, metric), Infinity);
  return (entry) => {
    const attributes = attributesOf(entry);
    if (entry.down || entry.external) return false;
    if (attributes) return !attributes.isReadvertised;
    return level === 1 || addresses.includes(entry.prefix.address) || entry.metric === ownMetric;
  };
}

/** The valid ones, less their invalid sub-sub-TLVs. Each violation is counted and logged. */
export function readBierReaches(advertiser: Advertiser, context: Context): BierReach[] {
  const { name, reaches } = advertiser;
  const ignore = (reason: string, fields: Record<string, unknown> = {}): [] => {
    context.count('isis-bier-ignored');
    context.warn({ router: name, ...fields, reason }, 'a BIER advertisement is ignored');
    return [];
  };
  const entries = reaches.map(({ entry }) => entry);
  const isOwn = { 4: ownership(advertiser, entries, 4), 6: ownership(advertiser, entries, 6) };

  const read = ({ key, entry }: Reach, value: Buffer): BierReach[] => {
    const info = decodeBierInfo(value, context.settings.codePoints);
    const fields = { prefix: key, subDomain: info.subDomain };
    const here = context.settings.subDomains.find(({ id }) => id === info.subDomain);
    const family = familyOf(entry.prefix.address);
    if (entry.topology !== context.topology && !(here && family === context.family)) return [];
    // An adjacent neighbour needs no route to its prefix, so over MPLS and Ethernet either family serves.
    if (family !== context.family && !(here && isRfc8296(here.encapsulation))) return [];
    const violation = violationOf(entry, info, context);
    if (violation) return ignore(violation, fields);
    const within20Bits = (range: BiftIdRange): BiftIdRange[] => {
      return range.first + range.maxSi <= MAX_BIFT_ID ? [range] : ignore('a range passes 20 bits', fields);
    };
    const unreserved = (range: BiftIdRange): BiftIdRange[] => {
      return range.first > 15 || range.first === IMPLICIT_NULL
        ? [range]
        : ignore('a label is reserved', fields);
    };
    const mpls = info.mpls.flatMap(within20Bits).flatMap(unreserved);
    const [ethernet, ipv6] = [info.ethernet.flatMap(within20Bits), info.ipv6.flatMap(within20Bits)];
    return [{ key, entry, info: { ...info, mpls, ethernet, ipv6 }, isOwn: isOwn[family](entry) }];
  };

  const all = reaches.flatMap((reach) => {
    return reach.entry.subTlvs.flatMap(({ type, value }) => {
      try {
        return type === PREFIX_SUB_TLV.bierInfo ? read(reach, value) : [];
      } catch (error) {
        if (!(error instanceof MalformedError)) throw error;
        return ignore(`it is malformed: ${error.message}`, { prefix: reach.key });
      }
    });
  });
  const valid = oncePerBfr(all, context.family);
  if (overlaps(valid, ({ mpls }) => mpls.filter(({ first }) => first !== IMPLICIT_NULL)))
    return ignore('its label ranges overlap');
  // 0 stands for the static BIFT-ids, and G-BIER has no others.
  if (overlaps(valid, ({ ipv6, endBier }) => ipv6.filter(({ first }) => first !== 0 && endBier.length > 0))) {
    ignore('its BIFT-id ranges overlap');
    return valid.filter((reach) => !reach.isOwn);
  }
  if (!overlaps(valid, ({ ethernet }) => ethernet)) return valid;
  ignore('its non-MPLS BIFT-id ranges overlap');
  return valid.map((reach) => (reach.isOwn ? { ...reach, info: { ...reach.info, ethernet: [] } } : reach));
}
