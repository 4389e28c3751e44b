// `bierctl doctor`: checks the machine against a configuration, and changes nothing.
import { existsSync } from 'node:fs';
import type { Config } from '../../config/types.js';
import type { Port } from '../../dataplane/types.js';
import { type Interface, listAddresses, listInterfaces } from '../../linux/interfaces.js';
import { type Netlink, withNetlink } from '../../linux/netlink.js';
import { readSysctl } from '../../linux/sysctl.js';
import { familyOf } from '../../net/address.js';
import type { Ports } from '../kernel/ports.js';
import { devicesOfOthers } from '../kernel/program-owners.js';
import { canBePort, isisLinkProblems, linkTypeProblem } from '../nic/link-types.js';
import { reasonForTc, summarize } from '../nic/mode.js';
import { hasPatterns, type LeftOut, matchPatterns } from '../nic/patterns.js';
import { Survey } from '../nic/survey.js';
import { type NamedPort, namedPorts } from '../router.js';
import { checkBgp } from './bgp.js';
import { checkCores } from './cores.js';
import { error, type Finding, ok, orOk, warning } from './finding.js';
import { checkMachine } from './machine.js';
import { checkMtus } from './mtu.js';
import { checkNics, type PlacedNic, predictRefusal } from './nics.js';
import { checkOtherPrograms } from './other-programs.js';
import { checkPatterns } from './patterns.js';
import { checkListedRoutes } from './routers.js';

/** What only a running daemon knows. */
export interface Running {
  readonly ports: Pick<Ports, 'isAttached' | 'refusal' | 'hookOf' | 'matched'>;
  /** The packets from the core that each CPU has forwarded. */
  readonly receivedByCpu: readonly number[];
}

const REMOVE = 'take it out of the configuration';

function missing(name: string, { dataplane }: Config): Finding {
  if (dataplane.missingInterfaces === 'wait')
    return warning('ports', `interface ${name} does not exist yet`, `make it, or ${REMOVE}`);
  return error(
    'ports',
    `interface ${name} does not exist`,
    `make it, ${REMOVE}, or set dataplane.missing-interfaces to wait`,
  );
}

function* checkPort(
  { name, role }: NamedPort,
  device: Interface,
  survey: Survey,
  config: Config,
  running: Running | undefined,
): Generator<Finding, void, undefined> {
  const problem = linkTypeProblem(config, role, device);
  if (problem) return yield error('ports', problem.reason, problem.remedy);
  if (!device.up) yield warning('ports', `${name} is down`, `ip link set ${name} up, and check its cable`);
  const master = survey.device(device.master);
  if (master && master.kind !== 'vrf') {
    const message = `${name} belongs to the ${master.kind} ${master.name}`;
    yield error('ports', message, `name ${master.name} in the configuration instead`);
  }
  if (running && !running.ports.isAttached(name)) {
    yield error('ports', `${name} is not attached`, running.ports.refusal(name) ?? "see bierd's log");
  } else if (running && role === 'access' && !device.allMulticast) {
    yield error('ports', `the multicast filter of ${name} is closed`, 'bierctl reload opens it');
  }
}

function* checkSysctls(
  { bier, isis, bgp }: Config,
  core: readonly Port[],
): Generator<Finding, void, undefined> {
  const family = familyOf(bier.prefix);
  const forwarding = `net/ipv${family}/conf/all/forwarding`;
  if (!existsSync(`/proc/sys/${forwarding}`))
    return yield error('sysctls', 'the kernel has no IPv6', 'boot without ipv6.disable=1');
  for (const name of family === 6 ? ['lo', ...core.map((port) => port.name)] : []) {
    const disabled = `net/ipv6/conf/${name}/disable_ipv6`;
    if (!existsSync(`/proc/sys/${disabled}`))
      yield error('sysctls', `${name} has no IPv6`, `ip link set ${name} mtu 1600`);
    else if (readSysctl(disabled) !== '0')
      yield error('sysctls', `IPv6 is off on ${name}`, `sysctl -w ${disabled}=0`);
  }
  if ((core.length > 1 || isis || bgp) && readSysctl(forwarding) === '0') {
    const message = `IPv${family} forwarding is off, so unicast between other routers cannot cross this one`;
    yield warning('sysctls', message, `sysctl -w net.ipv${family}.conf.all.forwarding=1`);
  }
}

/** Checks the IS-IS interfaces that are not ports, and the names of host interfaces. */
function* checkOtherInterfaces(config: Config, byName: ReadonlyMap<string, Interface>): Generator<Finding> {
  for (const { name } of config.isis?.interfaces ?? []) {
    if (!byName.has(name) && !config.bier.interfaces.includes(name)) yield missing(name, config);
  }
  for (const { reason, remedy } of isisLinkProblems(config, [...byName.values()]))
    yield error('ports', reason, remedy);
  for (const name of config.instances.flatMap(({ hostInterface }) => hostInterface ?? [])) {
    // An existing veth may belong to a running or killed bierd, which is no problem.
    if (byName.has(name) && byName.get(name)?.kind !== 'veth')
      yield error('ports', `interface ${name} exists already`, 'give the host-interface another name');
  }
}

/** Without a daemon, the hook that one would choose. A driver may still refuse the program. */
function placeNic(
  port: Port,
  survey: Survey,
  config: Config,
  running: Running | undefined,
): PlacedNic | undefined {
  const nic = survey.nicUnder(port.ifindex);
  if (!nic) return undefined;
  const reason = reasonForTc(port.name, nic, config.dataplane) ?? predictRefusal(nic, config.dataplane);
  const predicted = { hook: reason ? 'tc' : 'xdp', hookReason: reason ?? '' } as const;
  return { port, nic, ...(running?.ports.hookOf(port.name) ?? predicted) };
}

function* checkTcInterfaces(config: Config, survey: Survey, nics: readonly PlacedNic[]): Generator<Finding> {
  const known = new Set([
    ...namedPorts(config).flatMap(({ name, role }) => (role === 'host' ? [] : name)),
    ...nics.flatMap(({ port }) => survey.devicesUnder(port.ifindex).map(({ name }) => name)),
  ]);
  for (const name of config.dataplane.tcInterfaces.filter((each) => !known.has(each)))
    yield warning(
      'ports',
      `dataplane.tc-interfaces has ${name}, which is no core or access port, nor under one`,
      `correct the name, or ${REMOVE}`,
    );
}

function matchedPorts(
  config: Config,
  interfaces: readonly Interface[],
  running: Running | undefined,
): { ports: Port[]; leftOut: readonly LeftOut[] } {
  const { matched } = running?.ports ?? {};
  if (matched) return { ports: [...matched.ports.values()], leftOut: [...matched.leftOut.values()] };
  const { matches, leftOut } = matchPatterns(config, interfaces, {
    isPort: () => false,
    isTaken: () => false,
  });
  return { ports: matches.map(({ device, instance }) => ({ ...device, role: 'access', instance })), leftOut };
}

/** `daemonPid`: the bierd whose own sockets do not count as conflicts. By default it is this process. */
export function examine(config: Config, running?: Running, daemonPid?: number): Finding[] {
  return withNetlink((netlink) => [
    ...examineWith(netlink, config, running),
    ...checkOtherPrograms(config, listInterfaces(netlink), daemonPid),
  ]);
}

function examineWith(netlink: Netlink, config: Config, running: Running | undefined): Finding[] {
  const interfaces = listInterfaces(netlink);
  // Without a daemon's own view, a bierd's XDP program is no obstacle: it is this router's, or the port is refused.
  const ofBierd = running ? new Set() : devicesOfOthers(netlink, new Set());
  const survey = new Survey(
    interfaces.map((each) => (ofBierd.has(each.ifindex) ? { ...each, xdpProgramId: undefined } : each)),
  );
  const byName = new Map(interfaces.map((each) => [each.name, each]));
  const named = namedPorts(config).filter(({ role }) => role !== 'host');
  const present = named.flatMap((port) => {
    const device = byName.get(port.name);
    return device && canBePort(port.role, device) ? { ...device, ...port } : [];
  });
  const nics = present.flatMap((port) => placeNic(port, survey, config, running) ?? []);
  const { mode, modeReason } = summarize(
    new Map(nics.map((each) => [each.port.name, each])),
    config.dataplane.mode,
    hasPatterns(config),
  );
  const matched = matchedPorts(config, interfaces, running);
  // One port stands for all of its instance that have its MTU.
  const samples = new Map(matched.ports.map((port) => [`${port.instance} ${port.mtu}`, port]));
  const portProblems = [
    ...named.flatMap((port) => {
      const device = byName.get(port.name);
      return device ? [...checkPort(port, device, survey, config, running)] : missing(port.name, config);
    }),
    ...matched.ports.flatMap(({ name }) => {
      const refusal = running?.ports.refusal(name);
      return refusal ? error('ports', `${name} is not attached`, refusal) : [];
    }),
    ...checkOtherInterfaces(config, byName),
    ...checkTcInterfaces(config, survey, nics),
  ];
  const core = present.filter(({ role }) => role === 'core');
  return [
    ...checkMachine(),
    ...orOk(portProblems, 'ports', 'all exist, and are up'),
    ...checkPatterns(config, matched.ports, matched.leftOut),
    ok('mode', `${mode}, since ${modeReason}`),
    ...checkNics(nics, config.dataplane, running !== undefined),
    ...checkCores(nics, config.dataplane, running?.receivedByCpu ?? []),
    ...checkMtus(config, [...present, ...samples.values()], nics),
    ...checkBgp(config, interfaces, listAddresses(netlink)),
    ...checkListedRoutes(netlink, config.bier, interfaces, running !== undefined),
    ...orOk(
      checkSysctls(config, core),
      'sysctls',
      `IPv${familyOf(config.bier.prefix)} is set up for routing`,
    ),
  ];
}
