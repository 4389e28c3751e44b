// `routers`: the list of a sub-domain's routers, which is the same in every router's file.
import type { z } from 'zod';
import { type Encapsulation, isRfc8296 } from '../../bier/header.js';
import { LIMITS } from '../../bier/limits.js';
import { type Address, familyOf } from '../../net/address.js';
import { Claims, Quota } from '../checker.js';
import * as field from '../fields.js';
import type { Path, Report } from '../problems.js';
import type { ListedRouter } from '../types.js';
import { checkFirstLabel, firstLabel } from './labels.js';

export const routerSection = field.mapping({
  prefix: field.routerAddress,
  'bfr-id': field.bfrId.optional(),
  address: field.globalIpv6Address.optional(),
  'first-label': firstLabel.optional(),
  name: field.name.optional(),
});
type RouterSection = z.output<typeof routerSection>;

/** Not assigned by IANA, and below the ephemeral ports. */
export const DEFAULT_HELLO_PORT = 8279;

export const helloSection = field.mapping({
  port: field.integer(1, 65535).default(DEFAULT_HELLO_PORT),
  interval: field.duration(100, 60_000).default(1000),
  multiplier: field.integer(2, 60).default(5),
});

/** The keys of a sub-domain that this router's own entry may give. */
const OWN_KEYS = ['bfr-id', 'address', 'first-label'] as const;

interface Listing extends Pick<RouterSection, (typeof OWN_KEYS)[number]> {
  readonly encapsulation: Encapsulation;
  readonly routers: readonly RouterSection[];
}

/** The sub-domain's keys, completed from this router's own entry. Undefined if that is missing. */
export function withOwnEntry<Section extends Listing>(
  section: Section,
  prefix: Address,
  path: Path,
  report: Report,
): Section | undefined {
  if (section.routers.length === 0) return section;
  const own = section.routers.find((router) => router.prefix === prefix);
  if (!own) {
    const remedy = "add its entry here and in the other routers' files, or correct bier.prefix";
    report([...path, 'routers'], `this router, ${prefix}, is not in the list; ${remedy}`);
    return undefined;
  }
  for (const key of OWN_KEYS) {
    if (section[key] === undefined || section[key] === own[key]) continue;
    const what = `this router's entry in routers has ${own[key] ?? `no ${key}`}, and the others go by that`;
    report([...path, key], `${what}; write ${key} in the entry alone`);
  }
  return { ...section, 'bfr-id': own['bfr-id'], address: own.address, 'first-label': own['first-label'] };
}

/** `span` is how far the last label lies above a `first-label`. */
export function resolveRouters(
  { routers, encapsulation }: Listing,
  own: Address,
  span: number,
  path: Path,
  report: Report,
): ListedRouter[] {
  const addresses = new Claims(report, 'list each router once, and give each its own prefix and address');
  const bfrIds = new Claims(report, 'give each router its own bfr-id, or none if it only forwards');
  const names = new Claims(report, 'give each router its own name');
  const quota = new Quota(report, LIMITS.listedRouters, 'routers');
  return routers.map(({ prefix, 'bfr-id': bfrId, address, 'first-label': first, name }, index) => {
    const at = (key: string): Path => [...path, index, key];
    quota.take(prefix, [...path, index]);
    addresses.claim(prefix, at('prefix'));
    if (bfrId !== undefined) bfrIds.claim(bfrId, at('bfr-id'));
    if (name !== undefined) names.claim(name, at('name'));
    if (familyOf(prefix) !== familyOf(own)) {
      // RFC 8279 §2.
      const family = `IPv${familyOf(own)}`;
      report(at('prefix'), `bier.prefix is ${family}; write the listed router's ${family} prefix`);
    }
    checkFirstLabel(first, encapsulation, span, at('first-label'), report);
    if (address !== undefined) addresses.claim(address, at('address'));
    else if (!isRfc8296(encapsulation)) {
      const remedy = "add the router's BIER address, or use mpls with tunnel: udp, which needs none";
      report(at('address'), `is required over ${encapsulation}; ${remedy}`);
    }
    return { prefix, bfrId, address, firstLabel: first, name };
  });
}
