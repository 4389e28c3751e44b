import type { z } from 'zod';
import { isRfc8296 } from '../../bier/header.js';
import { familyOf, type Address } from '../../net/address.js';
import { isPattern, matcherOf } from '../../net/interface-pattern.js';
import { Claims, type Checker } from '../checker.js';
import * as field from '../fields.js';
import { quote, type Path, type Report } from '../problems.js';
import type { InstanceConfig, StaticFlowConfig, StaticJoinConfig } from '../types.js';
import type { BierSection } from './bier.js';
import { pimSection, resolvePim } from './pim.js';
import { bmldSection, resolveBmld, resolveVirtualNetworks, virtualNetworkSection } from './bmld.js';
import { labelsFrom, vpnLabel } from './labels.js';
import { groupRange, membershipSection, resolveMembership } from './membership.js';
import { mvpnSection, resolveMvpn } from './mvpn.js';
import { resolveSourceRoutes, sourceRouteSection } from './source-routes.js';
import type { SubDomainSection } from './sub-domain.js';

const channel = { source: field.unicastAddress.optional(), group: field.groupAddress };

export const instanceSection = field.mapping({
  name: field.name,
  'vpn-name': field.name.optional(),
  'sub-domain': field.subDomainId.optional(),
  bsl: field.bsl.optional(),
  interfaces: field.list(field.interfaceName).default([]),
  'host-interface': field.interfaceName.optional(),
  'host-routes': field.boolean.default(false),
  'source-address': field.globalIpv6Address.optional(),
  label: vpnLabel.optional(),
  'static-flows': field.list(field.mapping({ ...channel, 'bfr-ids': field.bfrIdRanges })).default([]),
  'static-joins': field.list(field.mapping({ ...channel, interface: field.interfaceName })).default([]),
  'static-roots': field.list(field.ipv6Prefix).default([]),
  'source-routes': field.list(sourceRouteSection).default([]),
  'kernel-rpf': field.boolean.default(true),
  'isolate-unicast': field.boolean.optional(),
  'routed-groups': field.list(groupRange).default([]),
  membership: membershipSection.prefault({}),
  bmld: bmldSection.optional(),
  'virtual-networks': field.list(virtualNetworkSection).default([]),
  pim: pimSection.optional(),
  mvpn: mvpnSection.optional(),
});
export type InstanceSection = z.output<typeof instanceSection>;

interface Channel {
  readonly source?: Address;
  readonly group: Address;
}

function formatChannel({ source, group }: Channel): string {
  return `(${source ?? '*'}, ${group})`;
}

function checkFamilies({ source, group }: Channel, path: Path, report: Report): void {
  if (source === undefined || familyOf(source) === familyOf(group)) return;
  const what = `${source} is IPv${familyOf(source)} but the group is IPv${familyOf(group)}`;
  report([...path, 'source'], `${what}; use one family for both`);
}

function findSubDomain(
  id: number | undefined,
  subDomains: readonly SubDomainSection[],
  path: Path,
  report: Report,
): SubDomainSection | undefined {
  if (id === undefined && subDomains.length === 1) return subDomains[0];
  const found = subDomains.find((subDomain) => subDomain.id === id);
  if (found) return found;
  const what = id === undefined ? 'is required with several sub-domains' : `there is no sub-domain ${id}`;
  if (subDomains.length === 0) report(path, 'an instance needs a sub-domain; add one to bier.sub-domains');
  else report(path, `${what}; write one of ${subDomains.map((subDomain) => subDomain.id).join(', ')}`);
  return undefined;
}

function resolveFlows(section: InstanceSection, path: Path, checker: Checker): StaticFlowConfig[] {
  const channels = new Claims(checker.report, 'list the flow once, with all its BFR-ids');
  return section['static-flows'].map((flow, index) => {
    const at = [...path, 'static-flows', index];
    checkFamilies(flow, at, checker.report);
    channels.claim(formatChannel(flow), at);
    return { source: flow.source, group: flow.group, bfrIds: checker.bfrIds(flow['bfr-ids'], at) };
  });
}

function resolveJoins(section: InstanceSection, path: Path, report: Report): StaticJoinConfig[] {
  const ports = new Set([...section.interfaces, section['host-interface']]);
  const matches = matcherOf(section.interfaces.filter(isPattern));
  const joins = new Claims(report, 'remove one of the two');
  return section['static-joins'].map((join, index) => {
    const at = [...path, 'static-joins', index];
    checkFamilies(join, at, report);
    joins.claim(`${formatChannel(join)} on ${join.interface}`, at);
    if (!ports.has(join.interface) && !matches(join.interface)) {
      const what = `${quote(join.interface)} is not in instance ${section.name}`;
      report([...at, 'interface'], `${what}; name one of its interfaces or its host-interface`);
    }
    return join;
  });
}

/** Without MVPN no protocol signals a VPN's label, so every router must be configured with the same label. */
function checkInstanceLabel(
  section: InstanceSection,
  { encapsulation }: SubDomainSection,
  path: Path,
  report: Report,
): void {
  if (!isRfc8296(encapsulation)) {
    if (section.label !== undefined)
      report([...path, 'label'], `${encapsulation} has no labels; remove this key`);
    return;
  }
  if (section.label !== undefined || section.name === 'public') return;
  const key = (['static-flows', 'bmld', 'static-roots'] as const).find((each) => section[each]?.length);
  if (!key) return;
  const what = `over ${encapsulation}, routers know a VPN by its label, and this one has none`;
  report([...path, key], `${what}; add label to instance ${section.name}, the same on every router`);
}

/** Reports a problem and returns undefined if the instance's sub-domain is unknown. */
export function resolveInstance(
  section: InstanceSection,
  path: Path,
  bier: BierSection,
  checker: Checker,
): InstanceConfig | undefined {
  const { report } = checker;
  const hostInterface = section['host-interface'];
  section.interfaces.forEach((name, index) => checker.usePort(name, [...path, 'interfaces', index]));
  if (hostInterface !== undefined) checker.usePort(hostInterface, [...path, 'host-interface']);
  const staticFlows = resolveFlows(section, path, checker);
  const staticJoins = resolveJoins(section, path, report);
  const sourceRoutes = resolveSourceRoutes(section, path, report);

  const subDomain = findSubDomain(
    section['sub-domain'],
    bier['sub-domains'],
    [...path, 'sub-domain'],
    report,
  );
  const bsl = section.bsl ?? subDomain?.bsl[0];
  if (!subDomain || !bsl) return undefined;
  if (!subDomain.bsl.includes(bsl)) {
    const remedy = `add it to the sub-domain's bsl, or write ${[...new Set(subDomain.bsl)].join(' or ')}`;
    report([...path, 'bsl'], `sub-domain ${subDomain.id} has no length ${bsl}; ${remedy}`);
  }

  checkInstanceLabel(section, subDomain, path, report);
  const isOverIpv6 = !isRfc8296(subDomain.encapsulation);
  const outerSource = section['source-address'] ?? (section.name === 'public' ? bier.prefix : undefined);
  const sourceAddress = isOverIpv6 ? outerSource : undefined;
  const lacksSource = isOverIpv6 && sourceAddress === undefined;
  if (staticFlows.length > 0 && subDomain['bfr-id'] === undefined) {
    report(
      [...path, 'static-flows'],
      `an ingress router needs a BFR-id; add bfr-id to sub-domain ${subDomain.id}`,
    );
  }
  if (staticFlows.length > 0 && lacksSource) {
    const what = 'egress routers know a VPN by its outer source, and this one has none';
    report([...path, 'static-flows'], `${what}; add source-address to instance ${section.name}`);
  }
  return {
    name: section.name,
    ...(section['vpn-name'] !== undefined && { vpnName: section['vpn-name'] }),
    subDomain: subDomain.id,
    bsl,
    interfaces: section.interfaces.filter((name) => !isPattern(name)),
    ...(section.interfaces.some(isPattern) && { interfacePatterns: section.interfaces.filter(isPattern) }),
    hostInterface,
    hostRoutes: section['host-routes'] || undefined,
    sourceAddress,
    ...(section.label !== undefined && { labels: labelsFrom(section.label), sharesLabels: true }),
    staticFlows,
    staticJoins,
    staticRoots: isOverIpv6 ? section['static-roots'] : [],
    sourceRoutes,
    kernelRpf: section['kernel-rpf'],
    isolatesUnicast: section['isolate-unicast'] ?? section.name !== 'public',
    routedGroups: section['routed-groups'],
    membership: resolveMembership(section.membership, [...path, 'membership'], report),
    bmld: resolveBmld(section, { bfrId: subDomain['bfr-id'], lacksSource }, path, checker),
    virtualNetworks: resolveVirtualNetworks(section, path, report),
    pim: section.pim && resolvePim(section.pim, section.interfaces, [...path, 'pim'], report),
    mvpn: section.mvpn && resolveMvpn(section.mvpn, section.name, subDomain, [...path, 'mvpn'], report),
  };
}
