import type { z } from 'zod';
import { type Encapsulation, overIpv6 } from '../../bier/header.js';
import type { Address } from '../../net/address.js';
import type { BfrIdRange } from '../bfr-ids.js';
import { Claims } from '../checker.js';
import * as field from '../fields.js';
import type { Report } from '../problems.js';

/** Leaves room in an UPDATE for the other attributes. */
export const MAX_BGP_RANGES = 900;

export interface BgpBierConfig {
  /** The code of the path attribute that announces each sub-domain. */
  readonly attributes: ReadonlyMap<number, 41 | 67>;
  /** The protocol that distributes other ASes' BFR-ids within this AS. */
  readonly distribute: 'isis' | 'ibgp';
  /** By sub-domain, the BFR-id ranges that are announced to other ASes in place of the reachable BFR-ids. */
  readonly ranges: ReadonlyMap<number, readonly BfrIdRange[]>;
}

/** What the `bgp` section is checked against. */
export interface BgpRouter {
  readonly prefix: Address;
  readonly subDomains: readonly {
    id: number;
    encapsulation: Encapsulation;
    address?: Address;
    routers: readonly unknown[];
  }[];
  readonly hasIsis: boolean;
}

export const bgpBierSection = field.mapping({
  attribute: field.choice([41, 67]).optional(),
  distribute: field.choice(['isis', 'ibgp']).optional(),
  ranges: field
    .list(field.mapping({ 'sub-domain': field.subDomainId, 'bfr-ids': field.bfrIdRanges }))
    .default([]),
});

export function resolveBgpBier(
  section: z.output<typeof bgpBierSection>,
  { subDomains, hasIsis }: BgpRouter,
  report: Report,
): BgpBierConfig {
  const path = ['bgp', 'bier'];
  if (subDomains.length === 0) report(path, 'this router has no sub-domain; add one, or remove this key');
  else if (overIpv6(subDomains).length === 0)
    report(path, 'BGP announces only bierv6 and g-bier sub-domains; add one, or remove this key');
  if (section.distribute === 'isis' && !hasIsis) {
    report([...path, 'distribute'], 'IS-IS is not configured; add an isis section, or write ibgp');
  }
  const attributes = new Map(
    subDomains.map(({ id, encapsulation }) => [
      id,
      section.attribute ?? (encapsulation === 'g-bier' ? 67 : 41),
    ]),
  );
  const listed = new Claims(report, 'list each sub-domain once');
  let count = 0;
  section.ranges.forEach(({ 'sub-domain': id, 'bfr-ids': ranges }, index) => {
    const here = [...path, 'ranges', index];
    listed.claim(String(id), [...here, 'sub-domain']);
    count += ranges.length;
    if (!attributes.has(id))
      report([...here, 'sub-domain'], `${id} is not in bier.sub-domains; add it there`);
    else if (attributes.get(id) === 41) report(here, 'attribute 41 has no ranges; set attribute to 67');
    else if (count > MAX_BGP_RANGES) report(here, `there are more than ${MAX_BGP_RANGES} ranges; join some`);
  });
  return {
    attributes,
    distribute: section.distribute ?? (hasIsis ? 'isis' : 'ibgp'),
    ranges: new Map(section.ranges.map((item) => [item['sub-domain'], item['bfr-ids']])),
  };
}
