// Checks that packets from access ports fit the core's MTU once they are encapsulated. Pure.
import type { Config } from '../../config/types.js';
import type { Port } from '../../dataplane/types.js';
import { IPV6_MIN_MTU } from '../../net/ip-packet.js';
import { factsOf } from '../nic/drivers.js';
import { xdpNicsOf } from '../nic/mode.js';
import { describeRouter } from '../router.js';
import { type Finding, orOk, warning } from './finding.js';
import type { PlacedNic } from './nics.js';

/** Between the longest 802.3 length and the first EtherType. */
const AMBIGUOUS_MTUS = { least: 1501, most: 1535 };

const listed = (ports: readonly Port[]): string => ports.map(({ name, mtu }) => `${name} ${mtu}`).join(', ');
const differ = (ports: readonly Port[]): boolean => new Set(ports.map(({ mtu }) => mtu)).size > 1;

function fateOfLongPackets({ dataplane }: Config): string {
  return dataplane.alwaysFragment
    ? 'fragmented, which costs speed'
    : 'fragmented, or lost if IPv6 or with DF';
}

/** How to give a port a larger MTU, given its driver and the devices under it. */
function raising({ name }: Port, mtu: number, nics: readonly PlacedNic[]): string {
  const { nic, hook } = nics.find(({ port }) => port.name === name) ?? {};
  const isVlan = nic && nic.device.name !== name && nic.device.mtu < mtu;
  const command = [...(isVlan ? [nic.device.name] : []), name]
    .map((each) => `ip link set ${each} mtu ${mtu}`)
    .join('; ');
  for (const { device, driver } of nic ? xdpNicsOf(nic) : []) {
    const { xdpMtu = Infinity, hasFrags } = factsOf(driver);
    if (hook === 'xdp' && mtu > xdpMtu && !hasFrags)
      return `add ${name} to dataplane.tc-interfaces and reload, since ${driver} has no XDP above MTU ${xdpMtu}; ${command}`;
    if (device.kind === undefined && mtu > (device.maxMtu ?? Infinity))
      return `lower the MTU of the sources instead, since ${device.name} takes at most ${device.maxMtu}`;
  }
  return command;
}

function* headroom(config: Config, ports: readonly Port[], nics: readonly PlacedNic[]): Generator<Finding> {
  const core = ports.filter(({ role }) => role === 'core');
  const fate = fateOfLongPackets(config);
  const coreMtu = Math.min(config.bier.mtu ?? Infinity, ...core.map(({ mtu }) => mtu));
  for (const { name, subDomain, maxPayload } of describeRouter(config, ports, new Set()).instances) {
    const access = ports.filter(({ instance }) => instance === name);
    const wanted = Math.max(IPV6_MIN_MTU, ...access.map(({ mtu }) => mtu));
    const needed = coreMtu - maxPayload + wanted;
    const commands = core.filter(({ mtu }) => mtu < needed).map((port) => raising(port, needed, nics));
    if ((config.bier.mtu ?? Infinity) < needed) commands.push(`set bier.mtu to ${needed}`);
    const widening = `at both ends of each core link: ${commands.join('; ')}`;
    // A cloud or a carrier often fixes the MTU of a tunnel's path.
    const hasTunnels =
      core.some(({ isRawIp }) => isRawIp) ||
      config.bier.subDomains.some(({ id, tunnel }) => id === subDomain && tunnel);
    const remedy = hasTunnels
      ? `have the sources send packets of at most ${maxPayload} bytes; or, if every link on the tunnels' paths takes ${needed}, ${widening}`
      : widening;
    const leaves = `the core's MTU of ${coreMtu} leaves ${maxPayload} bytes for instance ${name}`;
    if (maxPayload < IPV6_MIN_MTU && !config.dataplane.alwaysFragment) {
      yield warning('mtu', `${leaves}, less than the 1,280 that an IPv6 sender may always use`, remedy);
    } else if (maxPayload < wanted) {
      yield warning('mtu', `${leaves}; packets of up to ${wanted} are ${fate}`, remedy);
    }
    if (differ(access)) {
      const message = `the ports of instance ${name} differ (${listed(access)}); for the narrow ones, long packets are ${fate}`;
      yield warning('mtu', message, 'give them one MTU');
    }
  }
}

function* problems(config: Config, ports: readonly Port[], nics: readonly PlacedNic[]): Generator<Finding> {
  const core = ports.filter(({ role }) => role === 'core');
  if (core.length > 0) yield* headroom(config, ports, nics);
  if (differ(core)) {
    const message = `the core ports differ (${listed(core)}); for the narrow ones, long packets in transit are ${fateOfLongPackets(config)}`;
    yield warning('mtu', message, 'give them one MTU');
  }
  for (const { name, mtu } of core.filter((port) =>
    config.isis?.interfaces.some(({ name }) => name === port.name),
  )) {
    if (mtu < AMBIGUOUS_MTUS.least || mtu > AMBIGUOUS_MTUS.most) continue;
    const message = `at the MTU of ${name} (${mtu}), other routers may misread padded IS-IS hellos`;
    yield warning('mtu', message, `at both ends: ip link set ${name} mtu 1600`);
  }
}

export function checkMtus(
  config: Config,
  ports: readonly Port[],
  nics: readonly PlacedNic[] = [],
): Finding[] {
  return orOk(problems(config, ports, nics), 'mtu', 'the core has room for the encapsulation');
}
