// Checks that the machine's cores share the forwarding, and that each can transmit. Pure, given the machine.
import type { DataplaneConfig } from '../../config/types.js';
import {
  cpusProblem,
  hasSafeCpumap,
  type Machine,
  SAFE_CPUMAP,
  thisMachine,
  transmitRingsOf,
} from '../nic/cpus.js';
import type { Nic } from '../nic/mode.js';
import { error, type Finding, note, orOk, warning } from './finding.js';
import { nicsInXdp, type PlacedNic } from './nics.js';

/** One CPU has done nearly all the work, and there has been enough of it to tell. */
const LOPSIDED = { share: 0.9, packets: 10_000 };
const SUGGESTED_CPUS = 4;

function* checkQueues({ device: { name }, features, queues }: Nic, machine: Machine): Generator<Finding> {
  if (!queues) return;
  const useful = Math.min(queues.most, machine.onlineCpus.length);
  const hashing = features.get('rx-hashing');
  if (queues.used === 1 && useful > 1) {
    const message = `${name} has one receive queue, so one core forwards all its traffic`;
    yield warning('hashing', message, `ethtool -L ${name} combined ${useful}`);
  } else if (queues.used > 1 && hashing?.changeable && !hashing.active) {
    yield warning('hashing', `receive hashing is off for ${name}`, `ethtool -K ${name} rxhash on`);
  }
}

function* checkRings(nic: Nic, { cpus }: DataplaneConfig, machine: Machine): Generator<Finding> {
  const rings = transmitRingsOf(nic, machine);
  if (rings === undefined) return;
  const { name } = nic.device;
  const needed = Math.max(...machine.onlineCpus) + 1;
  const remedy =
    needed <= (nic.queues?.most ?? 0)
      ? `ethtool -L ${name} combined ${needed}`
      : `keep the interrupts of all ports, and dataplane.cpus, on CPUs below ${rings}`;
  const level = cpus.some((cpu) => cpu >= rings) ? warning : note;
  yield level(
    'cpus',
    `CPUs from ${rings} on have no XDP transmit ring on ${name}, so what they receive takes tc`,
    remedy,
  );
}

function* suggestSpreading(
  placed: readonly PlacedNic[],
  received: readonly number[],
  machine: Machine,
): Generator<Finding> {
  const core = nicsInXdp(placed.filter(({ port }) => port.role === 'core'));
  const total = received.reduce((sum, packets) => sum + packets, 0);
  const busiest = received.findIndex((packets) => packets >= LOPSIDED.share * total);
  const physical = core.find(({ device }) => device.kind === undefined);
  const message =
    total >= LOPSIDED.packets
      ? busiest >= 0 && `CPU ${busiest} has forwarded nearly all BIER packets`
      : physical &&
        `${physical.device.name} is likely to put all BIER packets of one ingress router on one core`;
  if (!message || core.length === 0 || machine.onlineCpus.length < 2) return;
  const key = `set dataplane.cpus, as to [${machine.onlineCpus.slice(-SUGGESTED_CPUS).join(', ')}]`;
  yield note(
    'cpus',
    message,
    `if that core is busy, ${hasSafeCpumap(machine) ? key : `boot Linux ${SAFE_CPUMAP} or later and ${key}`}`,
  );
}

/** `received`: the packets from the core that each CPU has forwarded. */
export function checkCores(
  placed: readonly PlacedNic[],
  config: DataplaneConfig,
  received: readonly number[],
  machine = thisMachine(),
): Finding[] {
  const nics = new Set(placed.flatMap(({ nic }) => [nic, ...nic.lower]));
  const problem = cpusProblem(config.cpus, machine);
  const inXdp = nicsInXdp(placed);
  const findings = [
    ...(problem ? [error('cpus', problem.reason, problem.remedy)] : []),
    ...inXdp.flatMap((nic) => [...checkRings(nic, config, machine)]),
    ...(config.cpus.length === 0 ? suggestSpreading(placed, received, machine) : []),
  ];
  if (config.cpus.length > 0 && placed.length > 0 && inXdp.length === 0)
    findings.push(
      warning(
        'cpus',
        'dataplane.cpus has no effect, since no port is on XDP',
        'bierctl show interfaces says why',
      ),
    );
  return [
    ...orOk(
      [...nics].flatMap((nic) => [...checkQueues(nic, machine)]),
      'hashing',
      'no port has receive queues left idle',
    ),
    ...orOk(
      findings,
      'cpus',
      config.cpus.length > 0
        ? `spreading over ${config.cpus.join(', ')}`
        : 'each receive queue is served by its own core',
    ),
  ];
}
