import type { z } from 'zod';
import { familyOf, formatPrefix, isMulticast } from '../../net/address.js';
import { isPattern, matcherOf } from '../../net/interface-pattern.js';
import { Claims } from '../checker.js';
import * as field from '../fields.js';
import { quote, type Path, type Report } from '../problems.js';
import type { SourceRouteConfig } from '../types.js';

export const sourceRouteSection = field.mapping({
  prefix: field.prefix,
  interface: field.interfaceName,
  'next-hop': field.neighborAddress.optional(),
});

/** The keys of an instance that this section reads. */
interface InstanceKeys {
  readonly name: string;
  readonly interfaces: readonly string[];
  readonly 'source-routes': readonly z.output<typeof sourceRouteSection>[];
}

export function resolveSourceRoutes(section: InstanceKeys, path: Path, report: Report): SourceRouteConfig[] {
  const prefixes = new Claims(report, 'give each prefix one route');
  const isPort = matcherOf(section.interfaces);
  return section['source-routes'].map(({ prefix, interface: port, 'next-hop': nextHop }, index) => {
    const at = (key: string): Path => [...path, 'source-routes', index, key];
    const family = familyOf(prefix.address);
    prefixes.claim(formatPrefix(prefix), at('prefix'));
    if (isMulticast(prefix.address)) {
      report(at('prefix'), `${formatPrefix(prefix)} holds groups; write the prefix of their sources`);
    }
    if (isPattern(port) || !isPort(port)) {
      const what = `${quote(port)} is not among the interfaces of instance ${section.name}`;
      report(at('interface'), `${what}; name the one that leads to the customer router`);
    }
    if (nextHop !== undefined && familyOf(nextHop) !== family) {
      const what = `${nextHop} is IPv${familyOf(nextHop)} but the prefix is IPv${family}`;
      report(at('next-hop'), `${what}; use one family for both`);
    }
    return { prefix, interface: port, nextHop };
  });
}
