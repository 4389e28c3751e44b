// The devices under the ports: their drivers, offloads and queues.
import { availableParallelism } from 'node:os';
import type { DataplaneConfig } from '../../config/types.js';
import { driverOf, receiveQueuesOf } from '../../linux/ethtool.js';
import type { ModeChoice } from '../nic/hooks.js';
import { HARMFUL_FEATURES, type Nic, obstacleToXdp, reasonForTc } from '../nic/mode.js';
import { error, type Finding, note, ok, orOk, warning } from './finding.js';

/** The mode that a daemon would choose. A driver may still refuse the program. */
export function predictMode(wanted: DataplaneConfig['mode'], nics: readonly Nic[]): ModeChoice {
  if (wanted !== 'auto') return { mode: wanted, modeReason: 'dataplane.mode says so' };
  const obstacle = nics.map(reasonForTc).find(Boolean);
  return { mode: obstacle ? 'tc' : 'xdp', modeReason: obstacle ?? 'nothing speaks against native XDP' };
}

function* checkForXdp(nic: Nic, isRunning: boolean): Generator<Finding> {
  const { name, kind, up, xdpProgramId } = nic.device;
  const obstacle = obstacleToXdp(nic);
  if (!isRunning && xdpProgramId) {
    const remedy = `stop its owner; for a killed bierd, bierd --cleanup; else ip link set dev ${name} xdp off`;
    yield warning('driver', `${name} has an XDP program, and bierd replaces only its own`, remedy);
  }
  if (kind === 'veth' && up && nic.xdp?.transmits === false) {
    const message = `the far end of ${name} has no GRO, and drops what XDP sends`;
    yield error('driver', message, 'there, run ethtool -K INTERFACE gro on, or set dataplane.mode to auto');
  } else if (obstacle) {
    yield (isRunning ? warning : error)('driver', obstacle, 'set dataplane.mode to auto');
  } else if (isRunning && up && nic.xdp?.transmits === false) {
    yield error('driver', `${name} cannot send what XDP redirects to it`, 'set dataplane.mode to tc');
  }
}

function* checkOffloads(
  { device, features }: Nic,
  { mode }: ModeChoice,
  isRunning: boolean,
): Generator<Finding> {
  for (const name of HARMFUL_FEATURES[mode]) {
    const feature = features.get(name);
    // Without a daemon an active feature is no problem: bierd turns it off when it starts.
    if (isRunning && feature?.active && feature.changeable)
      yield error('offloads', `${name} is on for ${device.name}`, 'bierctl reload turns it off');
  }
}

function* checkHashing({ device: { name, kind }, features }: Nic): Generator<Finding> {
  const queues = kind === undefined ? receiveQueuesOf(name) : undefined;
  if (!queues) return;
  const useful = Math.min(queues.most, availableParallelism());
  const hashing = features.get('rx-hashing');
  if (queues.used === 1 && useful > 1) {
    const message = `${name} has one receive queue, so one core forwards all its traffic`;
    yield warning('hashing', message, `ethtool -L ${name} combined ${useful}`);
  } else if (queues.used > 1 && hashing?.changeable && !hashing.active) {
    yield warning('hashing', `receive hashing is off for ${name}`, `ethtool -K ${name} rxhash on`);
  } else if (queues.used > 1) {
    const message = `${name} may hash BIER by its outer addresses alone, which gives each sender one core`;
    yield note('hashing', message, `watch the queues in ethtool -S ${name}; see docs/start/deployment.md`);
  }
}

export function checkNics(nics: readonly Nic[], choice: ModeChoice, isRunning: boolean): Finding[] {
  const isXdp = choice.mode === 'xdp';
  const drivers = nics.map(({ device }) => `${device.name} (${driverOf(device.name) ?? 'unknown'})`);
  const offloads = isRunning ? 'none that does harm is on' : 'bierd turns off those that do harm';
  return [
    ok('mode', `${choice.mode}, since ${choice.modeReason}`),
    ...orOk(
      isXdp ? nics.flatMap((nic) => [...checkForXdp(nic, isRunning)]) : [],
      'driver',
      drivers.join(', ') || 'no ports',
    ),
    ...orOk(
      nics.flatMap((nic) => [...checkOffloads(nic, choice, isRunning)]),
      'offloads',
      offloads,
    ),
    ...orOk(
      nics.flatMap((nic) => [...checkHashing(nic)]),
      'hashing',
      'no port has receive queues left idle',
    ),
  ];
}
