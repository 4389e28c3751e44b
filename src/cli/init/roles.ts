// Guesses which interfaces are core ports and which are access ports, each with its reason. Pure.
import * as field from '../../config/fields.js';
import { validate } from '../../config/issues.js';
import { canBePort } from '../../daemon/nic/link-types.js';
import { formatPrefix, hostPrefix, networkOf } from '../../net/address.js';
import { isPattern } from '../../net/interface-pattern.js';
import { OperatorError } from '../../util/errors.js';
import { type Device, isLoopback, type Machine } from '../../daemon/init/machine.js';
import type { PrefixGuess } from './prefix.js';

export interface Choice {
  /** Of an interface, or a pattern. */
  readonly name: string;
  readonly role: 'core' | 'access' | 'none';
  readonly reason: string;
  /** A program makes it, perhaps after bierd has started. */
  readonly comesLate?: boolean;
}

type Verdict = readonly [Choice['role'], string];

/** How the names of the veths begin that CNI plugins route to pods: Calico, Cilium, ptp, AWS, Azure and GKE. */
const POD_VETH = /^(cali|lxc|(?:veth|eni|azv|gke)(?=[\da-f]))/;
const CALICO_DEVICE = /\.cali(co)?$/;
/** They carry other machines' traffic, and have no hosts of their own. */
const OVERLAYS: readonly (string | undefined)[] = ['vxlan', 'geneve', 'gretap', 'ip6gretap'];
const MADE_BY_PROGRAMS: readonly (string | undefined)[] = ['bridge', 'tun', 'wireguard'];

function obstacle(device: Device, { devices }: Machine): string | undefined {
  const master = devices.find(({ ifindex }) => ifindex === device.master);
  if (master?.kind === 'vrf') return `is in the VRF ${master.name}, which needs an instance of its own`;
  if (master) return `belongs to the ${master.kind ?? 'device'} ${master.name}`;
  if (device.kind === 'vrf') return 'is a VRF';
  if (!canBePort('core', device)) return 'is neither Ethernet, WireGuard nor tun';
  if (!device.up) return 'is down';
  const isWritable = !validate(field.interfaceName, device.name).problems && !device.name.includes('\ufffd');
  return isWritable ? undefined : 'has a name that a configuration cannot hold';
}

/** Why the routes make it a core port. */
function routedUplink({ routes }: Device, { peerRoutes }: Machine): string | undefined {
  if (routes.peer !== undefined) return `the route to ${routes.peer} leaves here`;
  if (routes.standbyFor !== undefined) return `has a standby route to ${routes.standbyFor}`;
  if ([...routes.defaults].some((family) => peerRoutes.has(`default ${family}`)))
    return 'has a standby default route';
  if (peerRoutes.has('learnt') && routes.areLearnt) return 'the routing daemon has neighbours here';
  if (peerRoutes.size > 0) return undefined;
  if (routes.defaults.size > 0) return 'has the default route';
  return routes.haveGateway ? 'has routes through other routers' : undefined;
}

/** Why a router's link looks like one to another router, which may carry no route just now. */
function idleUplink(device: Device, { devices }: Machine): string | undefined {
  const { addresses, kind, ifindex } = device;
  const isPair = addresses.some(
    (own) => own.peer ?? [1, 2].includes(hostPrefix(own.address).length - own.length),
  );
  if (isPair) return 'its subnet has room for only two routers';
  const isTrunk = devices.some(({ vlan }) => vlan?.parent === ifindex);
  const isBare = addresses.length === 0 && !isTrunk && !MADE_BY_PROGRAMS.includes(kind);
  return isBare ? 'has no subnet, like an unnumbered link between routers' : undefined;
}

function judge(device: Device, machine: Machine, prefix: PrefixGuess): Verdict {
  const { name, routes, addresses } = device;
  const problem = obstacle(device, machine);
  if (problem !== undefined) return ['none', problem];
  const isOverlay = OVERLAYS.includes(device.kind) || CALICO_DEVICE.test(name) || name.startsWith('cilium_');
  if (isOverlay && routes.peer === undefined) return ['none', 'is part of an overlay network'];
  const isRouter = !prefix.device || isLoopback(prefix.device);
  const uplink = routedUplink(device, machine) ?? (isRouter ? idleUplink(device, machine) : undefined);
  if (uplink !== undefined) return ['core', uplink];
  const isUnrouted = machine.peerRoutes.size === 0;
  if (isUnrouted && device === prefix.device) return ['core', "has this router's prefix"];
  if (device.isRawIp)
    return isUnrouted && addresses.length > 0 ? ['core', 'is a tunnel'] : ['none', 'is a tunnel to no peer'];
  if (routes.defaults.size > 0) return ['none', 'has a default route, but leads to no peer'];
  const [own] = addresses;
  if (!own) return ['none', 'has no address'];
  if (isPattern(name)) return ['none', 'has a name that would be read as a pattern'];
  return ['access', `the ${device.kind === 'bridge' ? 'bridge of' : 'LAN'} ${formatPrefix(networkOf(own))}`];
}

/** The beginnings of names that only pods' veths have, so that a pattern takes no other port. */
function podStems(devices: readonly Device[]): string[] {
  const stemOf = ({ name, kind, master, addresses, routes }: Device): string | undefined =>
    kind === 'veth' &&
    master === undefined &&
    !routes.haveGateway &&
    routes.peer === undefined &&
    addresses.every((own) => own.length === hostPrefix(own.address).length)
      ? POD_VETH.exec(name)?.[1]
      : undefined;
  const stems = new Set(
    devices.flatMap((device) => stemOf(device) ?? (CALICO_DEVICE.test(device.name) ? 'cali' : [])),
  );
  const isOnlyPods = (stem: string): boolean =>
    devices.every(
      (device) => !device.name.startsWith(stem) || stemOf(device) === stem || isCiliumProbe(device),
    );
  return [...stems].filter(isOnlyPods).sort();
}

function isCiliumProbe({ name }: Device): boolean {
  return name === 'lxc_health';
}

export function chooseRoles(machine: Machine, prefix: PrefixGuess): Choice[] {
  const devices = machine.devices.filter((device) => !isLoopback(device) && !device.isOfBierd);
  const stems = podStems(devices);
  const choices = devices
    .filter(({ name }) => !stems.some((stem) => name.startsWith(stem)))
    .map((device): Choice => {
      const [role, reason] = judge(device, machine, prefix);
      return {
        name: device.name,
        role,
        reason,
        comesLate: MADE_BY_PROGRAMS.includes(device.kind) || POD_VETH.test(device.name),
      };
    });
  if (!choices.some(({ role }) => role === 'core')) {
    const blocked = devices.find(({ routes }) => routes.peer !== undefined);
    if (blocked) {
      const what = `the route to ${blocked.routes.peer} leaves by ${blocked.name}, which ${obstacle(blocked, machine)}`;
      throw new OperatorError(`${what}; route the peers through an interface that can be a core port`);
    }
    const first =
      choices.find(({ role, comesLate }) => role === 'access' && !comesLate) ??
      choices.find(({ role }) => role === 'access');
    if (!first)
      throw new OperatorError('no interface could lead to other routers; bring one up, with an address');
    choices[choices.indexOf(first)] = {
      ...first,
      role: 'core',
      reason: 'only a guess, since no route leads to another router',
    };
  }
  const reason = 'the veths of pods, as they come and go';
  return [...choices, ...stems.map((stem): Choice => ({ name: `${stem}*`, role: 'access', reason }))];
}

/** A running bierd's host interface keeps its name. */
export function chooseHostInterface({ devices }: Machine): string {
  for (let number = 0; ; number++) {
    const name = `bier${number}`;
    if (!devices.some((device) => device.name === name && !device.isOfBierd)) return name;
  }
}
