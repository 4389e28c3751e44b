// Which of a router's BIER Info sub-TLVs are valid: the rules of RFC 8401 for the prefix that carries one, and
// then those that all IGPs share.
import { isRfc8296 } from '../../bier/header.js';
import { type Address, familyOf, hostPrefix } from '../../net/address.js';
import { MalformedError } from '../../net/bytes.js';
import type { BfrIdClaim } from '../../rib/advertised-bfr-ids.js';
import { oncePerBfr, violationOf, withoutInvalidRanges, withoutOverlaps } from '../link-state/bier-rules.js';
import type { BierAdvertisement } from '../link-state/graph.js';
import type { Context } from './context.js';
import type { StoredLsp } from './lsdb.js';
import { decodeBierInfo, readClaim } from './packet/bier-info.js';
import { PREFIX_SUB_TLV } from './packet/code-points.js';
import type { PrefixEntry } from './packet/lsp-content.js';
import { attributesOf, type IsisAdvertisement, type IsOwn } from './prefixes.js';

function prefixViolationOf(entry: PrefixEntry, { settings, topology }: Context): string | undefined {
  const attributes = attributesOf(entry);
  if (entry.prefix.length !== hostPrefix(entry.prefix.address).length)
    return 'the prefix is not a host prefix';
  if (attributes && !attributes.isNode) return 'the prefix lacks the N flag';
  if (attributes?.isReadvertised && !settings.acceptReadvertisedBier) {
    return 'the prefix has the R flag; to use it, set isis.accept-readvertised-bier';
  }
  if (entry.topology !== topology) return `it is in topology ${entry.topology}, and here in ${topology}`;
  return undefined;
}

/**
 * The valid BIER Info of one router, without its invalid sub-sub-TLVs. Each violation is counted and logged.
 * `prefixes` are of both families and all topologies.
 */
export function readBierAdvertisements(
  router: string,
  prefixes: readonly IsisAdvertisement[],
  isOwn: IsOwn,
  context: Context,
): BierAdvertisement[] {
  const ignore = (reason: string, fields: Record<string, unknown> = {}): [] => {
    context.count('isis-bier-ignored');
    context.warn({ router, ...fields, reason }, 'a BIER advertisement is ignored');
    return [];
  };

  const read = (carrier: IsisAdvertisement, value: Buffer): BierAdvertisement[] => {
    const { key, prefix, metric, preference, entry } = carrier;
    const decoded = decodeBierInfo(value, context.settings.codePoints);
    const fields = { prefix: key, subDomain: decoded.subDomain };
    const here = context.settings.subDomains.find(({ id }) => id === decoded.subDomain);
    const family = familyOf(prefix.address);
    if (entry.topology !== context.topology && !(here && family === context.family)) return [];
    // An adjacent neighbour needs no route to its prefix, so over MPLS and Ethernet either family serves.
    if (family !== context.family && !(here && isRfc8296(here.encapsulation))) return [];
    const violation = prefixViolationOf(entry, context) ?? violationOf(decoded);
    if (violation) return ignore(violation, fields);
    const info = withoutInvalidRanges(decoded, (reason) => ignore(reason, fields));
    return [{ key, prefix, metric, preference, info, isOwn: isOwn(entry) }];
  };

  const all = prefixes.flatMap((carrier) => {
    return carrier.entry.subTlvs.flatMap(({ type, value }) => {
      try {
        return type === PREFIX_SUB_TLV.bierInfo ? read(carrier, value) : [];
      } catch (error) {
        if (!(error instanceof MalformedError)) throw error;
        return ignore(`it is malformed: ${error.message}`, { prefix: carrier.key });
      }
    });
  });
  return withoutOverlaps(oncePerBfr(all, context.family), ignore);
}

/** The BFR-ids on the matching prefixes, valid or not. It reads a whole LSDB in one turn, so it decodes no more. */
export function claimsIn(lsps: readonly StoredLsp[], matches: (prefix: Address) => boolean): BfrIdClaim[] {
  const claims: BfrIdClaim[] = [];
  for (const { content } of lsps) {
    for (const { prefix, subTlvs } of content.prefixes) {
      if (!matches(prefix.address)) continue;
      for (const { type, value } of subTlvs) {
        const claim = type === PREFIX_SUB_TLV.bierInfo ? readClaim(value) : undefined;
        if (claim) claims.push(claim);
      }
    }
  }
  return claims;
}
