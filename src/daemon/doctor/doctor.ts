// `bierctl doctor`: checks the machine against a configuration, and changes nothing.
import { existsSync } from 'node:fs';
import type { Config } from '../../config/types.js';
import type { Port } from '../../dataplane/types.js';
import { type Interface, listInterfaces } from '../../linux/interfaces.js';
import { type Netlink, withNetlink } from '../../linux/netlink.js';
import { readSysctl } from '../../linux/sysctl.js';
import { hasIngressQdisc } from '../../linux/tc.js';
import { familyOf } from '../../net/address.js';
import type { ModeChoice } from '../nic/hooks.js';
import { Survey } from '../nic/survey.js';
import { type NamedPort, namedPorts } from '../router.js';
import { error, type Finding, orOk, warning } from './finding.js';
import { checkMachine } from './machine.js';
import { checkMtus } from './mtu.js';
import { checkNics, predictMode } from './nics.js';
import { checkOtherPrograms } from './other-programs.js';

/** What only a running daemon knows. */
export interface Running {
  readonly choice: ModeChoice | undefined;
  isAttached(port: string): boolean;
  refusal(port: string): string | undefined;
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
  running: Running | undefined,
): Generator<Finding, void, undefined> {
  if (!device.ethernet) return yield error('ports', `interface ${name} is not Ethernet`, REMOVE);
  if (!device.up) yield warning('ports', `${name} is down`, `ip link set ${name} up, and check its cable`);
  const master = survey.device(device.master);
  if (master && master.kind !== 'vrf') {
    const message = `${name} belongs to the ${master.kind} ${master.name}`;
    yield error('ports', message, `name ${master.name} in the configuration instead`);
  }
  if (running && !running.isAttached(name)) {
    yield error('ports', `${name} is not attached`, running.refusal(name) ?? "see bierd's log");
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
  for (const name of config.instances.flatMap(({ hostInterface }) => hostInterface ?? [])) {
    // An existing veth may belong to a running or killed bierd, which is no problem.
    if (byName.has(name) && byName.get(name)?.kind !== 'veth')
      yield error('ports', `interface ${name} exists already`, 'give the host-interface another name');
  }
}

function checkQdiscs(netlink: Netlink, ports: readonly Port[]): Finding[] {
  return ports
    .filter(({ ifindex }) => hasIngressQdisc(netlink, ifindex))
    .map(({ name }) => {
      const remedy = `tc qdisc del dev ${name} ingress, and put its filters on a clsact qdisc`;
      return error('ports', `${name} has an ingress qdisc, which tc mode cannot use`, remedy);
    });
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
  const survey = new Survey(interfaces);
  const byName = new Map(interfaces.map((each) => [each.name, each]));
  const named = namedPorts(config).filter(({ role }) => role !== 'host');
  const present = named.flatMap((port) => {
    const device = byName.get(port.name);
    return device?.ethernet ? { ...device, ...port } : [];
  });
  const nics = survey.nicsUnder(present.flatMap(({ name }) => byName.get(name) ?? []));
  const choice = running?.choice ?? predictMode(config.dataplane.mode, nics);
  const portProblems = [
    ...named.flatMap((port) => {
      const device = byName.get(port.name);
      return device ? [...checkPort(port, device, survey, running)] : missing(port.name, config);
    }),
    ...checkOtherInterfaces(config, byName),
    ...(choice.mode === 'tc' ? checkQdiscs(netlink, present) : []),
  ];
  const core = present.filter(({ role }) => role === 'core');
  return [
    ...checkMachine(),
    ...orOk(portProblems, 'ports', 'all exist, and are up'),
    ...checkNics(nics, choice, running !== undefined),
    ...checkMtus(config, present),
    ...orOk(
      checkSysctls(config, core),
      'sysctls',
      `IPv${familyOf(config.bier.prefix)} is set up for routing`,
    ),
  ];
}
