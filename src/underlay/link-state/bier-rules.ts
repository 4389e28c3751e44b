// The validity rules for one router's BIER advertisements that do not depend on the IGP: RFC 8401, and
// draft-xie-bier-ipv6-isis-extension-02 §3. Duplicate BFR-ids involve several routers; see rib/bfr-id-claims.ts.
import { MAX_BIFT_ID } from '../../bier/header.js';
import { type Family, familyOf } from '../../net/address.js';
import { type BierInfo, type BiftIdRange, IMPLICIT_NULL } from './bier-info.js';
import type { BierAdvertisement } from './graph.js';

/** Told why a part of an advertisement is ignored. */
export type ReportViolation = (reason: string) => void;

const LAST_RESERVED_LABEL = 15;

function repeatsLength(ranges: readonly BiftIdRange[]): boolean {
  return new Set(ranges.map(({ bsl }) => bsl)).size < ranges.length;
}

/** Why the whole advertisement is to be ignored. */
export function violationOf(info: BierInfo): string | undefined {
  if (info.bierAlgorithm !== 0 || info.igpAlgorithm !== 0) return 'its BAR or IPA is not 0';
  if ([info.mpls, info.ethernet, info.ipv6].some(repeatsLength)) return 'a BitString length is repeated';
  if (info.endBier.length > 1 || info.mpra.length > 1) return 'the BIER address is repeated';
  const hasAddress = info.endBier.length + info.mpra.length > 0;
  return info.ipv6.length > 0 && !hasAddress ? 'it has an IPv6 encapsulation but no BIER address' : undefined;
}

export function withoutInvalidRanges(info: BierInfo, report: ReportViolation): BierInfo {
  const check = (isValid: boolean, reason: string): boolean => {
    if (!isValid) report(reason);
    return isValid;
  };
  const isWithin20Bits = ({ first, maxSi }: BiftIdRange): boolean =>
    check(first + maxSi <= MAX_BIFT_ID, 'a range passes 20 bits');
  const isUnreserved = ({ first }: BiftIdRange): boolean =>
    check(first > LAST_RESERVED_LABEL || first === IMPLICIT_NULL, 'a label is reserved');
  return {
    ...info,
    mpls: info.mpls.filter(isWithin20Bits).filter(isUnreserved),
    ethernet: info.ethernet.filter(isWithin20Bits),
    ipv6: info.ipv6.filter(isWithin20Bits),
  };
}

/** A router with the same BFR-id on an IPv4 and an IPv6 prefix is one BFR. Prefixes of `family` win, and come first. */
export function oncePerBfr(all: readonly BierAdvertisement[], family: Family): BierAdvertisement[] {
  const keyOf = ({ info }: BierAdvertisement): string => `${info.subDomain} ${info.bfrId}`;
  const preferred = all.filter(({ prefix }) => familyOf(prefix.address) === family);
  const keys = new Set(preferred.map(keyOf));
  return [...preferred, ...all.filter((each) => !keys.has(keyOf(each)))];
}

/** Among the router's own ranges. An advertisement that is repeated to carry more BFR-id ranges counts once. */
function overlaps(
  all: readonly BierAdvertisement[],
  rangesOf: (info: BierInfo) => readonly BiftIdRange[],
): boolean {
  const distinct = new Map<string, BiftIdRange>();
  for (const { info } of all.filter(({ isOwn }) => isOwn)) {
    for (const range of rangesOf(info)) distinct.set(`${info.subDomain} ${range.bsl} ${range.first}`, range);
  }
  const sorted = [...distinct.values()].sort((a, b) => a.first - b.first);
  return sorted.some(({ first, maxSi }, index) => first + maxSi >= (sorted[index + 1]?.first ?? Infinity));
}

/** What remains of a router's advertisements if its label or BIFT-id ranges overlap. */
export function withoutOverlaps(all: BierAdvertisement[], report: ReportViolation): BierAdvertisement[] {
  if (overlaps(all, ({ mpls }) => mpls.filter(({ first }) => first !== IMPLICIT_NULL))) {
    report('its label ranges overlap');
    return [];
  }
  // 0 stands for the static BIFT-ids, and G-BIER has no others.
  if (overlaps(all, ({ ipv6, endBier }) => ipv6.filter(({ first }) => first !== 0 && endBier.length > 0))) {
    report('its BIFT-id ranges overlap');
    return all.filter(({ isOwn }) => !isOwn);
  }
  if (!overlaps(all, ({ ethernet }) => ethernet)) return all;
  report('its non-MPLS BIFT-id ranges overlap');
  return all.map((each) => (each.isOwn ? { ...each, info: { ...each.info, ethernet: [] } } : each));
}
