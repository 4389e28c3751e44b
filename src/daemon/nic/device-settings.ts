// Sets devices up for their hook, and undoes that when it is no longer needed. Every change is journalled.
import type { Hook, NetDevice } from '../../dataplane/types.js';
import { featuresOf, setFeatures } from '../../linux/ethtool.js';
import { filterProgram, ingressQdiscs } from '../../linux/tc.js';
import { hasTcx } from '../../linux/tcx.js';
import { hasCode } from '../../util/errors.js';
import type { Kernel } from '../kernel/kernel.js';
import { HARMFUL_FEATURES } from './mode.js';
import { disablePeerVlanOffloads, restorePeersExcept } from './veth-peers.js';

type Device = Pick<NetDevice, 'name' | 'ifindex'>;

export interface DeviceNeeds {
  /** The devices whose offloads would harm each hook. */
  readonly offloads: Readonly<Record<Hook, readonly Device[]>>;
  /** The ifindexes of the devices with a tc program. */
  readonly filtered: readonly number[];
}

export function turnOffloadsOff(kernel: Kernel, hook: Hook, devices: readonly Device[]): void {
  const { journal } = kernel;
  const names = new Map(devices.map(({ ifindex, name }) => [ifindex, name]));
  for (const [ifindex, name] of names) {
    const state = featuresOf(name);
    const harmful = HARMFUL_FEATURES[hook].filter(
      (feature) => state.get(feature)?.active && state.get(feature)?.changeable,
    );
    if (harmful.length === 0) continue;
    const known = journal.list('offloads').filter((change) => change.ifindex === ifindex);
    const features = harmful.filter((feature) => !known.some((each) => each.features.includes(feature)));
    if (features.length > 0) journal.record([{ kind: 'offloads', ifindex, features }]);
    try {
      setFeatures(name, harmful, false);
    } catch (error) {
      // Attaching will report the missing device.
      if (!hasCode(error, 'ENODEV')) throw error;
    }
  }
  if (hook === 'xdp') disablePeerVlanOffloads(kernel, [...names.keys()]);
}

/** A device that has another bierd's filter is not claimed, and attaching to it will fail. */
function claimFilters({ journal, netlink }: Kernel, devices: readonly number[]): void {
  const claimed = new Set(journal.list('tc').map(({ ifindex }) => ifindex));
  const free = [...new Set(devices)].filter(
    (ifindex) => !claimed.has(ifindex) && !filterProgram(ifindex, 'ingress'),
  );
  if (free.length === 0) return;
  const qdiscs = ingressQdiscs(netlink);
  journal.record(free.map((ifindex) => ({ kind: 'tc', ifindex, ownsQdisc: !qdiscs.has(ifindex) })));
}

export function prepareDevices(kernel: Kernel, { offloads, filtered }: DeviceNeeds): void {
  for (const hook of ['xdp', 'tc'] as const) turnOffloadsOff(kernel, hook, offloads[hook]);
  if (!hasTcx()) claimFilters(kernel, filtered);
}

export function restoreDevicesExcept(kernel: Kernel, { offloads, filtered }: DeviceNeeds): void {
  const { journal } = kernel;
  const isNeeded = (hook: Hook, ifindex: number, [feature = '']: readonly string[]): boolean =>
    HARMFUL_FEATURES[hook].includes(feature) && offloads[hook].some((device) => device.ifindex === ifindex);
  journal.revert([
    ...journal.list('tc').filter(({ ifindex }) => hasTcx() || !filtered.includes(ifindex)),
    ...journal
      .list('offloads')
      .filter(
        ({ ifindex, features }) => !isNeeded('xdp', ifindex, features) && !isNeeded('tc', ifindex, features),
      ),
  ]);
  restorePeersExcept(
    kernel,
    offloads.xdp.map(({ ifindex }) => ifindex),
  );
}
