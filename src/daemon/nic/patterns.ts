// Which interfaces the instances' patterns take as access ports. Pure.
import { LIMITS } from '../../bier/limits.js';
import type { Config, InstanceConfig } from '../../config/types.js';
import type { Interface } from '../../linux/interfaces.js';
import { isPattern, matcherOf } from '../../net/interface-pattern.js';
import { groupBy } from '../../util/group-by.js';
import { isPrivateName, isSegmenterEntry } from '../kernel/veth-names.js';
import { namedPorts } from '../router.js';
import { Survey } from './survey.js';

export interface Match {
  readonly device: Interface;
  readonly instance: string;
  /** The names that matched: the device's own, or those of its members. */
  readonly names: readonly string[];
  /** It leads only to this machine's containers or guests. */
  readonly isDirect?: boolean;
}

export interface LeftOut {
  readonly device: Interface;
  /** Absent if several instances match. */
  readonly instance?: string;
  readonly reason: string;
  readonly remedy: string;
}

export interface Matching {
  readonly matches: readonly Match[];
  readonly leftOut: readonly LeftOut[];
}

export const NO_MATCHES: Matching = { matches: [], leftOut: [] };

export interface MatchRules {
  /** Such a device keeps its place when there are too many. */
  isPort(device: Interface): boolean;
  /** Whether another bierd has it. */
  isTaken(device: Interface): boolean;
}

const DIRECT_KINDS = ['veth', 'netkit', 'tun', 'bridge'];
const NARROW = 'narrow the pattern, or list the interface by its name';

export function hasPatterns({ instances }: Config): boolean {
  return instances.some(({ interfacePatterns }) => interfacePatterns);
}

/** The ends of a veth that is down, and has both in this namespace, may be about to move into a container. */
function isCandidate({ name, ethernet, isEnabled, hasLocalPeer }: Interface): boolean {
  return ethernet && !isPrivateName(name) && !isSegmenterEntry(name) && (isEnabled || !hasLocalPeer);
}

/** A bridge or a bond stands for its members: it copies multicast among them itself. */
function topOf(device: Interface, survey: Survey): Interface {
  const master = survey.device(device.master);
  return master?.kind === 'bridge' || master?.kind === 'bond' ? topOf(master, survey) : device;
}

function judge(claims: readonly [Match, ...Match[]], survey: Survey, rules: MatchRules): Match | LeftOut {
  const [{ device, instance }] = claims;
  const instances = new Set(claims.map((each) => each.instance));
  if (instances.size > 1) {
    const what = claims.every(({ names }) => names.includes(device.name)) ? 'it' : 'its members';
    return {
      device,
      reason: `patterns of the instances ${[...instances].join(' and ')} match ${what}`,
      remedy: NARROW,
    };
  }
  const master = survey.device(device.master);
  if (master && master.kind !== 'vrf') {
    const reason = `it belongs to the ${master.kind ?? 'interface'} ${master.name}`;
    return { device, instance, reason, remedy: 'narrow the pattern' };
  }
  if (rules.isTaken(device))
    return { device, instance, reason: 'it is a port of another bierd', remedy: 'narrow the pattern' };
  const isDirect = survey.devicesUnder(device.ifindex).every(({ kind = '' }) => DIRECT_KINDS.includes(kind));
  return { device, instance, names: claims.flatMap(({ names }) => names), isDirect };
}

export function matchPatterns(config: Config, interfaces: readonly Interface[], rules: MatchRules): Matching {
  if (!hasPatterns(config)) return NO_MATCHES;
  const survey = new Survey(interfaces);
  const named = new Set(namedPorts(config).map(({ name }) => name));
  // A name wins over a pattern, also for the devices under it, and for a bridge above it.
  const reserved = new Set(
    interfaces
      .filter(({ name }) => named.has(name))
      .flatMap((device) => [...survey.devicesUnder(device.ifindex), topOf(device, survey)]),
  );
  const candidates = interfaces.filter(isCandidate).filter((device) => !reserved.has(topOf(device, survey)));
  const claims = config.instances.flatMap(({ name: instance, interfacePatterns }): Match[] => {
    if (!interfacePatterns) return [];
    const matches = matcherOf(interfacePatterns);
    return candidates
      .filter(({ name }) => matches(name))
      .map((device) => ({ device: topOf(device, survey), instance, names: [device.name] }));
  });
  const judged = [...groupBy(claims, ({ device }) => device).values()].flatMap(([first, ...more]) =>
    first ? judge([first, ...more], survey, rules) : [],
  );
  const matches = judged.filter((each) => 'names' in each);
  const room = LIMITS.ports - named.size;
  if (matches.length > room) {
    const ports = new Set(matches.filter(({ device }) => rules.isPort(device)));
    matches.sort((a, b) => +ports.has(b) - +ports.has(a));
  }
  const surplus = matches.splice(room).map(({ device, instance }) => {
    return { device, instance, reason: `the router has its limit of ${LIMITS.ports} ports`, remedy: NARROW };
  });
  return { matches, leftOut: [...judged.filter((each) => 'reason' in each), ...surplus] };
}

function expandInstance(instance: InstanceConfig, matches: readonly Match[]): InstanceConfig {
  const { interfaces, staticJoins, pim } = instance;
  const portsFor = (name: string): string[] => {
    if (interfaces.includes(name) || name === instance.hostInterface) return [name];
    const isMeant = matcherOf([name]);
    const named = isPattern(name) ? interfaces.filter(isMeant) : [];
    return [...named, ...matches.flatMap(({ device, names }) => (names.some(isMeant) ? device.name : []))];
  };
  // For each port its own entry counts, or else that of the first pattern.
  const pimEntries = (pim?.interfaces ?? [])
    .toSorted((a, b) => +isPattern(a.name) - +isPattern(b.name))
    .flatMap((entry) => portsFor(entry.name).map((name) => ({ ...entry, name })));
  return {
    ...instance,
    interfaces: [...interfaces, ...matches.map(({ device }) => device.name)],
    matchedPorts: new Map(matches.map(({ device, isDirect }) => [device.name, { isDirect }])),
    staticJoins: staticJoins.flatMap((join) =>
      portsFor(join.interface).map((name) => ({ ...join, interface: name })),
    ),
    pim: pim && {
      ...pim,
      interfaces: [...groupBy(pimEntries, ({ name }) => name).values()].flatMap((each) => each.slice(0, 1)),
    },
  };
}

/** The configuration with the ports that its patterns have matched in their place. */
export function withMatches(config: Config, matches: readonly Match[]): Config {
  if (!hasPatterns(config)) return config;
  const byInstance = groupBy(matches, ({ instance }) => instance);
  const instances = config.instances.map((instance) =>
    instance.interfacePatterns ? expandInstance(instance, byInstance.get(instance.name) ?? []) : instance,
  );
  return { ...config, instances };
}
