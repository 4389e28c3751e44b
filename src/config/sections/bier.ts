import type { z } from 'zod';
import { DEFAULT_OPTION_TYPE } from '../../bier/header.js';
import { LIMITS } from '../../bier/limits.js';
import { LEAST_IPV4_TUNNEL_MTU } from '../../bier/tunnel.js';
import { familyOf, formatPrefix, hostPrefix, type Prefix } from '../../net/address.js';
import { IPV6_MIN_MTU } from '../../net/ip-packet.js';
import { Claims, Quota, type Checker } from '../checker.js';
import * as field from '../fields.js';
import type { Report } from '../problems.js';
import type { BierConfig } from '../types.js';
import { helloSection, withOwnEntry } from './routers.js';
import { resolveSubDomain, subDomainSection, type BfrIdUse } from './sub-domain.js';

export const bierSection = field.mapping({
  prefix: field.routerAddress,
  interfaces: field.list(field.interfaceName).default([]),
  'sub-domains': field
    .nonEmptyList(subDomainSection, 'add a sub-domain, with its id and address')
    .default([]),
  'allowed-sources': field
    .nonEmptyList(field.ipv6Prefix, 'list some prefixes, or remove the key to accept any source')
    .optional(),
  'address-blocks': field.list(field.ipv6Prefix).default([]),
  mtu: field.integer(LEAST_IPV4_TUNNEL_MTU, 65535).optional(),
  ttl: field.integer(1, 255).default(255),
  // 0 and 1 are padding (RFC 8200 §4.2).
  'option-type': field.integer(2, 255).default(DEFAULT_OPTION_TYPE),
  hello: helloSection.prefault({}),
});
export type BierSection = z.output<typeof bierSection>;

/** Completes each sub-domain from this router's entry in its list. Undefined if a list lacks it. */
export function withOwnEntries(section: BierSection, report: Report): BierSection | undefined {
  const subDomains = section['sub-domains'].map((subDomain, index) =>
    withOwnEntry(subDomain, section.prefix, ['bier', 'sub-domains', index], report),
  );
  return subDomains.every((each) => each !== undefined)
    ? { ...section, 'sub-domains': subDomains }
    : undefined;
}

function checkLimits(section: BierSection, report: Report): void {
  const neighbors = new Quota(report, LIMITS.neighbors, 'neighbours');
  const blocked = new Quota(report, LIMITS.prefixes, 'address blocks and BIER addresses');
  const allowed = new Quota(report, LIMITS.prefixes, 'allowed sources');
  const lists = new Quota(report, LIMITS.routerLists, 'sub-domains with routers');
  section['sub-domains'].forEach((subDomain, index) => {
    const path = ['bier', 'sub-domains', index];
    if (subDomain.routers.length > 0) lists.take(String(index), [...path, 'routers']);
    subDomain.routers.forEach(({ prefix, address = prefix }, place) => {
      neighbors.take(address, [...path, 'routers', place]);
    });
    if (subDomain.address) blocked.take(formatPrefix(hostPrefix(subDomain.address)), path);
    subDomain['static-neighbors'].forEach(({ address }, neighbor) => {
      neighbors.take(address, [...path, 'static-neighbors', neighbor]);
      blocked.take(formatPrefix(hostPrefix(address)), path);
    });
  });
  section['address-blocks'].forEach((prefix, index) => {
    blocked.take(formatPrefix(prefix), ['bier', 'address-blocks', index]);
  });
  section['allowed-sources']?.forEach((prefix, index) => {
    allowed.take(formatPrefix(prefix), ['bier', 'allowed-sources', index]);
  });
}

function distinct(prefixes: readonly Prefix[]): Prefix[] {
  return [...new Map(prefixes.map((prefix) => [formatPrefix(prefix), prefix])).values()];
}

/** `bfrIdUses` holds, by sub-domain, the BFR-ids that other sections name. */
export function resolveBier(
  section: BierSection,
  bfrIdUses: ReadonlyMap<number, readonly BfrIdUse[]>,
  checker: Checker,
): BierConfig {
  checkLimits(section, checker.report);
  if (familyOf(section.prefix) === 6 && (section.mtu ?? Infinity) < IPV6_MIN_MTU)
    checker.report(['bier', 'mtu'], `no IPv6 link is narrower than ${IPV6_MIN_MTU}; write at least that`);
  const ids = new Claims(checker.report, 'give each sub-domain its own id');
  const subDomains = section['sub-domains'].map((subDomain, index) => {
    const path = ['bier', 'sub-domains', index];
    const uses = ids.placeOf(subDomain.id) ? undefined : bfrIdUses.get(subDomain.id);
    ids.claim(subDomain.id, [...path, 'id']);
    return resolveSubDomain(subDomain, section.prefix, path, uses ?? [], checker);
  });
  return {
    prefix: section.prefix,
    interfaces: section.interfaces,
    subDomains,
    allowedSources: section['allowed-sources'] && distinct(section['allowed-sources']),
    addressBlocks: distinct(section['address-blocks']),
    mtu: section.mtu,
    ttl: section.ttl,
    optionType: section['option-type'],
    hello: {
      port: section.hello.port,
      intervalMs: section.hello.interval,
      multiplier: section.hello.multiplier,
    },
  };
}
