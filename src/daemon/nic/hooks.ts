// Chooses each port's hook, and attaches the data plane there.
import type { DataplaneConfig } from '../../config/types.js';
import { takenByAnother, XdpRefused } from '../../dataplane/attach.js';
import type { Dataplane } from '../../dataplane/dataplane.js';
import type { Hook, NetDevice, Port, Router } from '../../dataplane/types.js';
import { OperatorError } from '../../util/errors.js';
import type { Log } from '../../util/log.js';
import type { Kernel } from '../kernel/kernel.js';
import { devicesOfOthers } from '../kernel/program-owners.js';
import type { WantedRouter } from '../router.js';
import { activeMembers } from './bonds.js';
import { cpusProblem, thisMachine, transmitRingsOf } from './cpus.js';
import { type DeviceNeeds, prepareDevices, restoreDevicesExcept } from './device-settings.js';
import { factsOf } from './drivers.js';
import {
  BY_MODE,
  type HookChoice,
  isVirtual,
  isXdpBond,
  type Nic,
  reasonForTc,
  summarize,
  xdpNicsOf,
} from './mode.js';
import { ensureSegmenter, removeSegmentersExcept } from './segmenter.js';
import { Survey } from './survey.js';
import { XdpAttempts } from './xdp-attempts.js';

export interface ModeChoice {
  readonly mode: Hook;
  readonly modeReason: string;
}

/** A core or access port, with its device or trunk. */
interface Placement extends HookChoice {
  readonly port: Port;
  readonly nic: Nic;
}

/** False for the daemon's own veths. */
export const isExternal = ({ role }: Port): boolean => role === 'core' || role === 'access';

const netDevice = ({ device: { name, ifindex, mtu } }: Nic): NetDevice => ({ name, ifindex, mtu });

function describePort({ port, nic, hook }: Placement): Port {
  const described = { ...port, hook, takesOffloads: port.role === 'access' && isVirtual(nic) };
  if (hook === 'tc') return described;
  if (isXdpBond(nic)) return { ...described, bondMembers: nic.lower.map(netDevice) };
  return { ...described, virtualFunctions: nic.lower.map(({ device }) => device.ifindex) };
}

/** On tc, GRO acts on a VLAN port, on its trunk and on a bond's members alike. */
function needsOf(placements: readonly Placement[], { ports, segmenter }: Router): DeviceNeeds {
  const on = (hook: Hook): Placement[] => placements.filter((each) => each.hook === hook);
  return {
    offloads: {
      xdp: on('xdp').flatMap(({ nic }) => [...xdpNicsOf(nic), ...nic.lower].map(netDevice)),
      tc: on('tc').flatMap(({ port, nic }) => [port, ...[nic, ...nic.lower].map(netDevice)]),
    },
    filtered: [...ports, ...on('xdp').map(({ nic }) => nic.device), segmenter].map(({ ifindex }) => ifindex),
  };
}

function withHotplug({ offloads, filtered }: DeviceNeeds, ports: readonly Port[]): DeviceNeeds {
  return {
    offloads: { ...offloads, tc: [...offloads.tc, ...ports] },
    filtered: [...filtered, ...ports.map(({ ifindex }) => ifindex)],
  };
}

/** What the drivers of the XDP ports need. A veth or a tap counts the frames that it refuses itself. */
function driverNeeds(
  placements: readonly Placement[],
): Pick<Router, 'transmitCpus' | 'tracesRefusals' | 'hasUnknownDrivers'> {
  const nics = placements.flatMap(({ hook, nic }) => (hook === 'xdp' ? [nic, ...nic.lower] : []));
  const physical = nics.filter(({ device }) => device.kind === undefined);
  const machine = physical.length > 0 && thisMachine();
  const rings = physical.flatMap((nic) => (machine && transmitRingsOf(nic, machine)) || []);
  return {
    transmitCpus: rings.length > 0 ? Math.min(...rings) : undefined,
    tracesRefusals: physical.length > 0,
    hasUnknownDrivers: physical.some(({ driver }) => !factsOf(driver).xdpMtu),
  };
}

export class Hooks {
  choice: ModeChoice | undefined;
  readonly attempts: XdpAttempts;
  /** By the name of the port. */
  private placements: ReadonlyMap<string, Placement> = new Map();
  private attached: { readonly router: Router; readonly needs: DeviceNeeds } | undefined;
  private hotplugPorts: readonly Port[] = [];

  constructor(
    private readonly kernel: Kernel,
    private readonly dataplane: Dataplane,
    private readonly log: Log,
  ) {
    this.attempts = new XdpAttempts(kernel, dataplane);
    const followBonds = (): void => dataplane.setActiveMembers(activeMembers(kernel.monitor.all()));
    kernel.monitor.changed.add(followBonds);
    followBonds();
  }

  /**
   * Resolves with the Router as it is attached. If it rejects, forwarding has not changed. `configured` has all
   * ports that exist. Those that are left out keep an XDP program that they have, or each retry would reset them.
   */
  async attach(
    wanted: WantedRouter,
    config: DataplaneConfig,
    isReload: boolean,
    configured: readonly Port[],
    hotplugPorts: readonly Port[],
  ): Promise<Router> {
    const machine = config.cpus.length > 0 ? thisMachine() : undefined;
    const problem = isReload && machine && cpusProblem(config.cpus, machine);
    if (problem) throw new OperatorError(`${problem.reason}; ${problem.remedy}`);
    let waiting = isReload ? [] : configured;
    try {
      const placements = await this.place(wanted.ports, config, isReload);
      const choice = summarize(
        placements,
        config.mode,
        wanted.instances.some(({ hotplug }) => hotplug),
      );
      const all = [...placements.values()];
      const ports = wanted.ports.map((port) => {
        const placement = placements.get(port.name);
        return placement
          ? describePort(placement)
          : { ...port, hook: choice.mode, takesOffloads: port.role === 'host' };
      });
      const router = {
        ...wanted,
        ...driverNeeds(all),
        ports,
        cpus: config.cpus.filter((cpu) => machine?.onlineCpus.includes(cpu)),
        segmenter: ensureSegmenter(this.kernel),
      };
      const needs = needsOf(all, router);
      prepareDevices(this.kernel, withHotplug(needs, this.newAmong(hotplugPorts)));
      await this.attempts.holdAll();
      await this.dataplane.configure(router, hotplugPorts);
      this.hotplugPorts = hotplugPorts;
      waiting = configured;
      this.attached = { router, needs };
      this.report(placements, choice);
      for (const { name, role } of ports) if (role === 'host') this.kernel.veths.allowUdpSegments(name);
      return router;
    } finally {
      await this.restoreUnused(waiting.filter(({ name }) => !this.placements.has(name)));
    }
  }

  /** Changes the hotplug ports of the attached Router. Returns those that are new, or have changed. */
  setHotplugPorts(ports: readonly Port[]): Port[] {
    const added = this.newAmong(ports);
    if (added.length === 0 && ports.length === this.hotplugPorts.length) return [];
    prepareDevices(this.kernel, withHotplug({ offloads: { xdp: [], tc: [] }, filtered: [] }, added));
    this.dataplane.setHotplugPorts(ports);
    this.hotplugPorts = ports;
    this.restoreDevices();
    return added;
  }

  /** Undefined unless the port is attached. */
  hookOf(name: string): HookChoice | undefined {
    const placement = this.placements.get(name);
    if (placement) return { hook: placement.hook, hookReason: placement.hookReason };
    const hook = this.attached?.router.ports.find((port) => port.name === name)?.hook;
    return hook && { hook, hookReason: 'it follows the other ports' };
  }

  private newAmong(ports: readonly Port[]): Port[] {
    const known = new Set(this.hotplugPorts);
    return ports.filter((port) => !known.has(port));
  }

  private restoreDevices(): void {
    if (!this.attached) return;
    const { offloads, filtered } = withHotplug(this.attached.needs, this.hotplugPorts);
    restoreDevicesExcept(this.kernel, {
      offloads,
      filtered: [...filtered, ...this.dataplane.attaching.hotplugDevices],
    });
  }

  private async place(
    ports: readonly Port[],
    config: DataplaneConfig,
    isReload: boolean,
  ): Promise<Map<string, Placement>> {
    const { monitor } = this.kernel;
    monitor.refresh();
    this.attempts.prune();
    const survey = new Survey(monitor.all());
    const found = ports.filter(isExternal).map((port) => {
      const nic = survey.nicUnder(port.ifindex);
      if (!nic) throw new OperatorError(`interface ${port.name} does not exist`);
      const last = this.placements.get(port.name);
      return { port, nic, before: !isReload && last?.port.ifindex === port.ifindex ? last : undefined };
    });
    const others = found.some(({ port, before }) => !before || port.trunk)
      ? this.devicesOfOthers()
      : new Set();
    const taken = found.find(({ port, before }) => !before && others.has(port.ifindex));
    if (taken) throw new OperatorError(takenByAnother(taken.port.name));

    const placements = new Map<string, Placement>();
    const attempts = new Map<Nic, ReturnType<XdpAttempts['attach']>>();
    for (const { port, nic, before } of found) {
      // Some obstacles do not show while a link is down, and a flapping link must not flap the hook.
      let reason =
        before?.hook === 'tc' && !nic.device.up ? before.hookReason : reasonForTc(port.name, nic, config);
      if (port.trunk && others.has(port.trunk.ifindex)) reason ??= `another bierd uses ${port.trunk.name}`;
      // A port that is forwarding falls back to tc in any mode.
      const insists = config.mode === 'xdp' && !before;
      if (reason === undefined && !attempts.has(nic))
        attempts.set(nic, this.attempts.attach(nic, { retries: insists }));
      const refusal = reason === undefined ? await attempts.get(nic) : undefined;
      if (refusal && insists)
        throw new XdpRefused(`${refusal.reason}; ${refusal.remedy}, or set dataplane.mode to auto`);
      reason ??= refusal?.reason;
      const forXdp = config.mode === 'xdp' ? BY_MODE : 'it can use native XDP';
      placements.set(port.name, { port, nic, hook: reason ? 'tc' : 'xdp', hookReason: reason ?? forXdp });
    }
    return placements;
  }

  private devicesOfOthers(): Set<number> {
    const { netlink, journal } = this.kernel;
    return devicesOfOthers(netlink, new Set(journal.list('veth').map(({ name }) => name)));
  }

  private report(placements: ReadonlyMap<string, Placement>, choice: ModeChoice): void {
    if (this.choice?.modeReason !== choice.modeReason || this.choice.mode !== choice.mode)
      this.log.info({ mode: choice.mode, reason: choice.modeReason }, 'chose the data plane');
    for (const [name, { hook, hookReason }] of placements) {
      const isNews = hook !== (this.placements.get(name)?.hook ?? 'xdp') && hookReason !== BY_MODE;
      if (isNews) this.log.info({ interface: name, hook, reason: hookReason }, "chose a port's hook");
    }
    [this.placements, this.choice] = [placements, choice];
  }

  private async restoreUnused(waiting: readonly Port[]): Promise<void> {
    const survey = new Survey(this.kernel.monitor.all());
    const nics = [
      ...waiting.filter(isExternal).flatMap(({ ifindex }) => survey.nicUnder(ifindex) ?? []),
      ...[...this.placements.values()].flatMap(({ hook, nic }) => (hook === 'xdp' ? nic : [])),
    ];
    await this.attempts.detachExcept(new Set(nics.flatMap(xdpNicsOf).map(({ device }) => device.ifindex)));
    // Until this daemon has attached, the previous daemon's programs may rely on the journalled changes.
    if (!this.attached) return;
    this.restoreDevices();
    removeSegmentersExcept(this.kernel, this.attached.router.segmenter);
  }
}
