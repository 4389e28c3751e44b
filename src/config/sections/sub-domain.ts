import type { z } from 'zod';
import { IPV6_BITSTRING_LENGTHS, MAX_BFR_ID, setOf } from '../../bier/bitstring.js';
import { isRfc8296 } from '../../bier/header.js';
import { LIMITS } from '../../bier/limits.js';
import { type Address, familyOf } from '../../net/address.js';
import { countOf, highestOf, spans } from '../bfr-ids.js';
import { Claims, type Checker } from '../checker.js';
import * as field from '../fields.js';
import type { Path, Report } from '../problems.js';
import type { LengthConfig, StaticNeighborConfig, SubDomainConfig } from '../types.js';
import { checkFirstLabel, firstLabel, firstLabelAt, LABELS_PER_LENGTH } from './labels.js';
import { resolveRouters, routerSection } from './routers.js';

export const MAX_SET = 255;
export const DEFAULT_BFR_IDS = 1024;

const neighborSection = field.mapping({
  address: field.routerAddress,
  'bfr-ids': field.bfrIdRanges,
  'first-label': firstLabel.optional(),
  php: field.boolean.default(false),
});

export const subDomainSection = field.mapping({
  id: field.subDomainId,
  'bfr-id': field.bfrId.optional(),
  encapsulation: field.encapsulation.default('bierv6'),
  bsl: field.nonEmptyList(field.bsl, 'give a length, or remove the key for 256').default([256]),
  'max-si': field.integer(0, MAX_SET).optional(),
  address: field.globalIpv6Address.optional(),
  'first-label': firstLabel.optional(),
  'php-request': field.boolean.default(false),
  'static-neighbors': field.list(neighborSection).default([]),
  routers: field
    .nonEmptyList(routerSection, 'list every router, this one too, or remove the key')
    .default([]),
  tunnel: field.choice(['udp']).optional(),
});
export type SubDomainSection = z.output<typeof subDomainSection>;

/** The highest BFR-id of a list, and the list's place in the file. */
export interface BfrIdUse {
  readonly bfrId: number;
  readonly path: Path;
}

function resolveLengths(
  section: SubDomainSection,
  uses: readonly BfrIdUse[],
  report: Report,
): LengthConfig[] {
  const shortest = section.bsl.reduce((a, b) => (a < b ? a : b));
  const maxSi = section['max-si'];
  let highest = DEFAULT_BFR_IDS;
  for (const { bfrId, path } of uses) {
    highest = Math.max(highest, bfrId);
    const set = setOf(bfrId, shortest);
    if (set <= (maxSi ?? MAX_SET)) continue;
    const why =
      set > MAX_SET
        ? `but ${MAX_SET} is the last set; use a longer bsl, or BFR-ids up to ${(MAX_SET + 1) * shortest}`
        : `beyond max-si ${maxSi}; raise max-si to ${set}, or remove it`;
    report(path, `BFR-id ${bfrId} is in set ${set} at bsl ${shortest}, ${why}`);
  }
  return section.bsl.map((bsl, index) => ({
    bsl,
    maxSi: maxSi ?? setOf(highest, bsl),
    firstBiftId: firstLabelAt(section['first-label'], index),
  }));
}

/** Checks the keys that depend on the encapsulation. `span` is how far the last label lies above the first. */
function checkEncapsulation(section: SubDomainSection, span: number, path: Path, report: Report): void {
  const { encapsulation, 'static-neighbors': neighbors } = section;
  if (section.tunnel && encapsulation !== 'mpls') {
    const why = isRfc8296(encapsulation) ? 'UDP carries only MPLS' : `${encapsulation} is its own tunnel`;
    report([...path, 'tunnel'], `${why}; write encapsulation: mpls, or remove this key`);
  }
  checkFirstLabel(section['first-label'], encapsulation, span, [...path, 'first-label'], report);
  neighbors.forEach(({ address, 'first-label': first }, index) => {
    const at = [...path, 'static-neighbors', index];
    checkFirstLabel(first, encapsulation, span, [...at, 'first-label'], report);
    if (isRfc8296(encapsulation) || familyOf(address) === 6) return;
    report([...at, 'address'], `${encapsulation} runs over IPv6; write the neighbour's BIER address`);
  });
  if (isRfc8296(encapsulation)) return;
  // A list has its own message.
  if (section.address === undefined && section.routers.length === 0) {
    report(
      [...path, 'address'],
      'is required; add it, with one global-scope unicast IPv6 address, as 2001:db8::1',
    );
  }
  section.bsl.forEach((bsl, index) => {
    if (IPV6_BITSTRING_LENGTHS.some((each) => each === bsl)) return;
    const remedy = `write one of ${IPV6_BITSTRING_LENGTHS.join(', ')}, or use mpls or ethernet`;
    report([...path, 'bsl', index], `${bsl} bits do not fit in an IPv6 option; ${remedy}`);
  });
}

function checkEqualCostPaths(neighbors: readonly StaticNeighborConfig[], path: Path, report: Report): void {
  const paths = new Uint8Array(MAX_BFR_ID + 1);
  for (const [index, { bfrIds }] of neighbors.entries()) {
    for (const bfrId of bfrIds) {
      const count = (paths[bfrId] ?? 0) + 1;
      paths[bfrId] = count;
      if (count <= LIMITS.ecmpTables) continue;
      const what = `BFR-id ${bfrId} has more than ${LIMITS.ecmpTables} equal-cost paths`;
      report([...path, index, 'bfr-ids'], `${what}; list it under fewer neighbours`);
      return;
    }
  }
}

function resolveNeighbors(section: SubDomainSection, path: Path, checker: Checker): StaticNeighborConfig[] {
  const addresses = new Claims(checker.report, 'list the neighbour once, with all its BFR-ids');
  const own = section['bfr-id'] ?? 0;
  const neighbors = section['static-neighbors'].map((neighbor, index) => {
    const { address, 'bfr-ids': ranges, php } = neighbor;
    const at = (key: string): Path => [...path, index, key];
    addresses.claim(address, at('address'));
    if (spans(ranges, own)) {
      checker.report(
        at('bfr-ids'),
        `${own} is this router's own BFR-id; leave it out of the neighbour's list`,
      );
    }
    if (php && countOf(ranges) > 1) {
      checker.report(
        at('php'),
        'a PHP neighbour cannot forward to others; list only its own BFR-id, or remove php',
      );
    }
    return {
      address,
      bfrIds: checker.bfrIds(ranges, at('bfr-ids')),
      php,
      firstLabel: neighbor['first-label'],
    };
  });
  checkEqualCostPaths(neighbors, path, checker.report);
  return neighbors;
}

/** `otherUses` are the BFR-ids that other sections name in this sub-domain. */
export function resolveSubDomain(
  section: SubDomainSection,
  prefix: Address,
  path: Path,
  otherUses: readonly BfrIdUse[],
  checker: Checker,
): SubDomainConfig {
  const bfrId = section['bfr-id'];
  if (section['php-request'] && bfrId === undefined) {
    checker.report(
      [...path, 'php-request'],
      'only an egress router can ask for PHP; add bfr-id, or remove this key',
    );
  }
  const lengths = new Claims(checker.report, 'list each length once');
  section.bsl.forEach((bsl, index) => lengths.claim(bsl, [...path, 'bsl', index]));

  const neighborsPath = [...path, 'static-neighbors'];
  const uses = section['static-neighbors'].map((neighbor, index): BfrIdUse => {
    return { bfrId: highestOf(neighbor['bfr-ids']), path: [...neighborsPath, index, 'bfr-ids'] };
  });
  section.routers.forEach(({ 'bfr-id': listed }, index) => {
    if (listed !== undefined) uses.push({ bfrId: listed, path: [...path, 'routers', index, 'bfr-id'] });
  });
  if (bfrId !== undefined && section.routers.length === 0) uses.unshift({ bfrId, path: [...path, 'bfr-id'] });
  const resolved = resolveLengths(section, uses.concat(otherUses), checker.report);
  const span = LABELS_PER_LENGTH * (section.bsl.length - 1) + (resolved.at(-1)?.maxSi ?? 0);
  checkEncapsulation(section, span, path, checker.report);
  return {
    id: section.id,
    bfrId,
    encapsulation: section.encapsulation,
    lengths: resolved,
    address: section.address,
    phpRequest: section['php-request'],
    staticNeighbors: resolveNeighbors(section, neighborsPath, checker),
    routers: resolveRouters(section, prefix, span, [...path, 'routers'], checker.report),
    tunnel: section.tunnel,
  };
}
