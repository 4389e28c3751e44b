// The devices under the ports: their drivers and offloads.
import type { DataplaneConfig } from '../../config/types.js';
import type { Port } from '../../dataplane/types.js';
import { withNetlink } from '../../linux/netlink.js';
import { rootQdiscs } from '../../linux/tc.js';
import { factsOf } from '../nic/drivers.js';
import {
  explainRefusal,
  foreignProgram,
  HARMFUL_FEATURES,
  type HookChoice,
  type Nic,
  obstacleToXdp,
  xdpNicsOf,
} from '../nic/mode.js';
import { error, type Finding, note, orOk, warning } from './finding.js';

/** A port, with its device or trunk. */
export interface PlacedNic extends HookChoice {
  readonly port: Port;
  readonly nic: Nic;
}

/** The devices that XDP runs on, each once. */
export function nicsInXdp(placed: readonly PlacedNic[]): Nic[] {
  return [...new Set(placed.flatMap(({ hook, nic }) => (hook === 'xdp' ? xdpNicsOf(nic) : [])))];
}

function exceedsXdpMtu({ device, driver }: Nic): boolean {
  const { xdpMtu = Infinity, hasFrags } = factsOf(driver);
  return device.mtu > xdpMtu && !hasFrags && !device.xdpProgramId;
}

/** Why `auto` is likely to end up on tc although it tries XDP. */
export function predictRefusal(nic: Nic, { mode }: DataplaneConfig): string | undefined {
  const jumbo = mode === 'auto' ? xdpNicsOf(nic).find(exceedsXdpMtu) : undefined;
  return jumbo && explainRefusal(jumbo, undefined).reason;
}

function* checkForXdp(nic: Nic, { mode }: DataplaneConfig, isRunning: boolean): Generator<Finding> {
  const { name, kind, up, mtu, xdpProgramId } = nic.device;
  const obstacle = obstacleToXdp(nic);
  if (!isRunning && xdpProgramId) {
    const { reason, remedy } = foreignProgram(name);
    yield mode === 'auto'
      ? note('driver', `${reason}, so it will be on tc`, remedy)
      : error('driver', reason, remedy);
  }
  if (kind === 'veth' && up && nic.xdp?.transmits === false) {
    const message = `the far end of ${name} has no GRO, and drops what XDP sends`;
    yield error('driver', message, 'there, run ethtool -K INTERFACE gro on, or set dataplane.mode to auto');
  } else if (obstacle) {
    yield (isRunning ? warning : error)('driver', obstacle, 'set dataplane.mode to auto');
  } else if (exceedsXdpMtu(nic)) {
    const { reason, remedy } = explainRefusal(nic, undefined);
    yield error('driver', reason, `${remedy}, or set dataplane.mode to auto`);
  } else if (isRunning && up && nic.xdp?.transmits === false) {
    yield error(
      'driver',
      `${name} cannot send what XDP redirects to it`,
      'add it to dataplane.tc-interfaces',
    );
  } else if (mtu > (factsOf(nic.driver).xdpMtu ?? Infinity) && nic.privateFlags.includes('rx_striding_rq')) {
    const message = `at its MTU, ${name} puts every frame in several buffers, so all take tc`;
    yield warning('driver', message, `ethtool --set-priv-flags ${name} rx_striding_rq off`);
  }
}

function* checkOffloads(placed: readonly PlacedNic[]): Generator<Finding> {
  const onTc = new Set(placed.flatMap(({ hook, nic }) => (hook === 'tc' ? nic : [])));
  for (const [hook, nics] of [
    ['xdp', nicsInXdp(placed)],
    ['tc', onTc],
  ] as const) {
    for (const { device, features } of nics) {
      for (const name of HARMFUL_FEATURES[hook].filter(
        (each) => features.get(each)?.active && features.get(each)?.changeable,
      ))
        yield error('offloads', `${name} is on for ${device.name}`, 'bierctl reload turns it off');
    }
  }
}

/** Qdiscs that kernels and distributions put there by themselves, and that shape nothing. */
const DEFAULT_QDISCS = ['noqueue', 'noop', 'mq', 'pfifo_fast', 'pfifo', 'fq_codel', 'fq'];

function* checkQdiscs(placed: readonly PlacedNic[]): Generator<Finding> {
  const qdiscs = withNetlink(rootQdiscs);
  for (const { port, nic } of placed.filter(({ hook }) => hook === 'xdp')) {
    for (const { name, ifindex } of new Map(
      [port, nic.device].map((each) => [each.ifindex, each]),
    ).values()) {
      const { kind = 'noqueue' } = qdiscs.get(ifindex) ?? {};
      if (!DEFAULT_QDISCS.includes(kind))
        yield note(
          'driver',
          `XDP bypasses the ${kind} qdisc of ${name}`,
          `to shape multicast too, add ${name} to dataplane.tc-interfaces`,
        );
    }
  }
}

export function checkNics(
  placed: readonly PlacedNic[],
  config: DataplaneConfig,
  isRunning: boolean,
): Finding[] {
  const nics = new Set(placed.flatMap(({ nic }) => xdpNicsOf(nic)));
  const drivers = Array.from(nics, ({ device, driver }) => `${device.name} (${driver ?? 'unknown'})`);
  const problems = [
    ...nicsInXdp(placed).flatMap((nic) => [...checkForXdp(nic, config, isRunning)]),
    ...checkQdiscs(placed),
  ];
  return [
    ...orOk(problems, 'driver', drivers.join(', ') || 'no ports'),
    // Without a daemon an active feature is no problem: bierd turns it off when it starts.
    ...orOk(
      isRunning ? checkOffloads(placed) : [],
      'offloads',
      isRunning ? 'none that does harm is on' : 'bierd turns off those that do harm',
    ),
  ];
}
