// Keeps the data plane attached to the interfaces that the configuration names or matches, as they come, change and go.
import type { Config } from '../../config/types.js';
import { XdpRefused } from '../../dataplane/attach.js';
import type { Dataplane } from '../../dataplane/dataplane.js';
import type { Port, Router } from '../../dataplane/types.js';
import { setFlag } from '../../linux/interfaces.js';
import { tcPrograms } from '../../linux/tc.js';
import { hasTcx } from '../../linux/tcx.js';
import { hasCode, messageOf, OperatorError } from '../../util/errors.js';
import { IPV6_MIN_MTU } from '../../net/ip-packet.js';
import { Listeners } from '../../util/listeners.js';
import type { Log } from '../../util/log.js';
import type { KnownInterface } from '../../linux/interface-monitor.js';
import { isolatedPorts } from './isolation.js';
import type { Kernel } from './kernel.js';
import { MatchedPorts } from './matched-ports.js';
import { isPrivateName, isSegmenterEntry } from './veth-names.js';
import { Hooks, type ModeChoice } from '../nic/hooks.js';
import { canBePort, isisLinkProblems, linkTypeProblem } from '../nic/link-types.js';
import { BY_PATTERN, type HookChoice } from '../nic/mode.js';
import { hasPatterns } from '../nic/patterns.js';
import { Survey } from '../nic/survey.js';
import { describeRouter, type NamedPort, namedPorts, type WantedRouter } from '../router.js';

/** What a service needs of the ports. */
export interface PortUser {
  /** The service runs for as long as this is true. */
  isConfigured(config: Config): boolean;
  /** Interfaces that the service needs beside the ports. A configuration is refused if one is missing. */
  interfaces?(config: Config): readonly string[];
  /** Whether the service needs to send or receive through `daemonPort`. */
  usesDaemonPort?(config: Config): boolean;
  /** The instances for which it wants `unknown-source` and `wrong-port` notices. */
  reportsSources?(config: Config): readonly string[];
}

/** The wait before a port is tried again doubles from the first to the last. */
const RETRY_MS = { first: 1000, last: 16_000 };

interface Refusal {
  /** A summary of the device's state. The port is tried again as soon as it changes. */
  readonly deviceState: string;
  readonly reason: string;
  readonly waitMs: number;
  isDue?: boolean;
}

/** A carrier change is the only local sign that a veth's peer may have changed. */
function deviceStateOf(device: KnownInterface | undefined): string {
  return `${device?.ifindex} ${device?.mtu} ${device?.xdpProgramId} ${device?.carrierChanges}`;
}

function hostMtuOf(instance: string | undefined, router: WantedRouter | undefined): number {
  return Math.max(IPV6_MIN_MTU, router?.instances.find(({ name }) => name === instance)?.maxPayload ?? 0);
}

export class Ports {
  /** The router as it is attached now. It lacks the matched ports. */
  router: Router | undefined;
  /** Called when `router` or the matched ports may have changed. */
  readonly changed = new Listeners();
  readonly hooks: Hooks;
  readonly matched: MatchedPorts;
  private readonly refusals = new Map<string, Refusal>();
  private isRetrying = false;
  private deferred: readonly string[] = [];

  constructor(
    private readonly kernel: Kernel,
    private readonly dataplane: Dataplane,
    private readonly services: readonly PortUser[],
    private readonly log: Log,
  ) {
    this.hooks = new Hooks(kernel, dataplane, log);
    this.matched = new MatchedPorts(kernel, log);
  }

  /** An interface may be missing if the running configuration has it too, or with `missing-interfaces: wait`. */
  check(config: Config, running: Config | undefined): void {
    const { monitor, veths } = this.kernel;
    const known = new Set(running && this.neededInterfaces(running));
    for (const name of new Set(this.neededInterfaces(config))) {
      if (known.has(name) || (monitor.get(name) && !veths.has(name))) continue;
      if (config.dataplane.missingInterfaces === 'wait' && !veths.has(name)) {
        this.log.warn({ interface: name }, 'waiting for an interface that does not exist');
        continue;
      }
      throw new OperatorError(
        `interface ${name} does not exist; make it, take it out of the configuration, or set dataplane.missing-interfaces to wait`,
      );
    }
    for (const { name, role } of namedPorts(config)) {
      const device = monitor.get(name);
      if (role === 'host' && device && !veths.has(name) && !veths.keptInnerEnd(name)) {
        throw new OperatorError(
          `interface ${name} exists already; bierd makes a host-interface itself, so choose another name`,
        );
      }
      const problem = device && linkTypeProblem(config, role, device);
      if (problem) throw new OperatorError(`${problem.reason}; ${problem.remedy}`);
    }
    for (const { reason, remedy } of isisLinkProblems(config, monitor.all()))
      throw new OperatorError(`${reason}; ${remedy}`);
  }

  /** Attaches a configuration's ports, or rejects. Veths and flags that are no longer needed stay until `prune`. */
  async attach(config: Config): Promise<void> {
    this.kernel.veths.ensure(this.neededVeths(config));
    const later = new Set(this.deferred);
    const ports = this.presentPorts(config).filter((port) => !this.isRefused(port) && !later.has(port.name));
    await this.configure(config, ports, true);
    this.deferred = [];
    if (later.size > 0) this.followAfter(0);
  }

  /** Leaves ports out of the first `attach`: one that the previous daemon could not attach must not fail the start. */
  deferAttaching(names: readonly string[]): void {
    this.deferred = names;
  }

  get refused(): string[] {
    return [...this.refusals.keys()].filter((name) => !this.isAttached(name));
  }

  /** Reconciles after the interfaces changed. A port that cannot be attached is left out, and blocks no other. */
  async follow(config: Config): Promise<void> {
    this.kernel.monitor.refresh();
    for (const name of this.neededVeths(config)) {
      await this.unlessRefused(name, [], () => this.kernel.veths.ensure([name]));
    }
    // Without tcx an event tells of a lost filter. It is put back before its port could count as lost.
    if (!hasTcx()) await this.dataplane.mend();
    const present = this.presentPorts(config);
    const usable = new Set(present.filter(({ name }) => this.isAttached(name)));
    for (const { name } of this.router?.ports ?? []) {
      if (!this.isAttached(name)) this.log.warn({ interface: name }, 'lost a port');
    }
    await this.configure(config, [...usable]).catch((error: unknown) => {
      if (!this.isRetrying) this.followAfter(RETRY_MS.first, () => (this.isRetrying = false));
      this.isRetrying = true;
      throw error;
    });
    for (const port of present.filter((each) => !usable.has(each))) {
      const ports = present.filter((each) => each === port || usable.has(each));
      await this.unlessRefused(port.name, ports, async () => {
        await this.configure(config, ports);
        usable.add(port);
        this.log.info({ interface: port.name }, 'attached a port');
      });
    }
  }

  /** Gives the data plane what `matched` has now. `attach` and `follow` do that too. */
  followMatches(): void {
    this.openMulticastFilters(this.hooks.setHotplugPorts([...this.matched.ports.values()]));
    this.closeMulticastFilters();
    this.changed.call();
  }

  /** Whether a change of these devices may matter to more than the matched ports. */
  concernsNamedPorts(config: Config, devices: readonly KnownInterface[]): boolean {
    if (!hasPatterns(config)) return true;
    const { monitor, veths } = this.kernel;
    const names = new Set([...this.neededInterfaces(config), ...veths.outers()]);
    const survey = new Survey(monitor.all());
    const named = [...names].flatMap((name) => survey.devicesUnder(monitor.get(name)?.ifindex));
    const ifindexes = new Set(named.map(({ ifindex }) => ifindex));
    return devices.some(
      ({ name, ifindex, master = 0 }) =>
        names.has(name) ||
        isPrivateName(name) ||
        isSegmenterEntry(name) ||
        ifindexes.has(ifindex) ||
        ifindexes.has(master),
    );
  }

  prune(config: Config): void {
    this.kernel.veths.prune(this.neededVeths(config));
    this.closeMulticastFilters();
  }

  get choice(): ModeChoice | undefined {
    return this.hooks.choice;
  }

  all(): Port[] {
    return [...(this.router?.ports ?? []), ...this.matched.ports.values()];
  }

  withRole(role: Port['role']): Port[] {
    return (role === 'access' ? this.all() : (this.router?.ports ?? [])).filter((port) => port.role === role);
  }

  isAttached(name: string): boolean {
    const port = this.matched.ports.get(name) ?? this.router?.ports.find((each) => each.name === name);
    if (!port || this.kernel.device(name)?.ifindex !== port.ifindex) return false;
    const ours = this.kernel.programIds();
    return tcPrograms(port.ifindex, 'ingress').some((id) => ours.has(id));
  }

  hookOf(name: string): HookChoice | undefined {
    return this.matched.ports.has(name) ? BY_PATTERN : this.hooks.hookOf(name);
  }

  /** Why a port that exists is not attached. */
  refusal(name: string): string | undefined {
    const matched = this.matched.ports.get(name);
    if (matched) return this.dataplane.attaching.refusal(matched.ifindex);
    return this.isRefused({ name }) ? this.refusals.get(name)?.reason : undefined;
  }

  maxPayload(instance: string): number {
    return this.router?.instances.find(({ name }) => name === instance)?.maxPayload ?? 0;
  }

  private configuredServices(config: Config): PortUser[] {
    return this.services.filter((type) => type.isConfigured(config));
  }

  private neededInterfaces(config: Config): string[] {
    return [
      ...namedPorts(config).flatMap(({ name, role }) => (role === 'host' ? [] : name)),
      ...config.dataplane.tcInterfaces,
      ...this.configuredServices(config).flatMap((type) => type.interfaces?.(config) ?? []),
    ];
  }

  private neededVeths(config: Config): string[] {
    const hosts = config.instances.flatMap(({ hostInterface }) => hostInterface ?? []);
    const usesDaemonPort = this.configuredServices(config).some((type) => type.usesDaemonPort?.(config));
    return usesDaemonPort ? [...hosts, this.kernel.veths.daemonEnd] : hosts;
  }

  private presentPorts(config: Config): Port[] {
    const { veths, monitor } = this.kernel;
    const wanted: NamedPort[] = [...namedPorts(config), { name: veths.daemonEnd, role: 'daemon' }];
    const survey = new Survey(monitor.all());
    const isolated = isolatedPorts(config, monitor.all());
    return wanted.flatMap((port) => {
      const device =
        port.role === 'host' || port.role === 'daemon' ? veths.innerEnd(port.name) : monitor.get(port.name);
      if (!device || !canBePort(port.role, device)) return [];
      const { ifindex, mac, mtu, isRawIp } = device;
      return {
        ...port,
        ifindex,
        mac,
        mtu,
        isRawIp,
        trunk: survey.trunkOf(device),
        isIsolated: isolated.has(port.name),
      };
    });
  }

  private isRefused({ name }: { name: string }): boolean {
    return this.refusals.get(name)?.deviceState === deviceStateOf(this.kernel.device(name));
  }

  private async unlessRefused(
    name: string,
    ports: readonly Port[],
    attempt: () => void | Promise<void>,
  ): Promise<void> {
    const last = this.isRefused({ name }) ? this.refusals.get(name) : undefined;
    if (last && !last.isDue) return;
    if (!last) this.refusals.delete(name);
    try {
      await attempt();
      this.refusals.delete(name);
    } catch (error) {
      // An interface that vanished while the programs were loading is no refusal. Its link event causes a retry.
      this.kernel.monitor.refresh();
      if (ports.some((port) => this.kernel.device(port.name)?.ifindex !== port.ifindex)) return;
      const reason = messageOf(error);
      const waitMs = last ? Math.min(2 * last.waitMs, RETRY_MS.last) : RETRY_MS.first;
      const refusal: Refusal = { deviceState: deviceStateOf(this.kernel.device(name)), reason, waitMs };
      this.refusals.set(name, refusal);
      if (reason !== last?.reason) this.log.error({ interface: name, error: reason }, 'cannot attach a port');
      // A driver's refusal is permanent, and another attempt can reset the NIC.
      if (!(error instanceof XdpRefused)) this.followAfter(waitMs, () => (refusal.isDue = true));
    }
  }

  /** Retries on a timer, for failures such as a lack of memory, whose end no event reports. */
  private followAfter(waitMs: number, prepare?: () => void): void {
    setTimeout(() => {
      prepare?.();
      this.kernel.monitor.changed.call();
    }, waitMs).unref();
  }

  private async configure(config: Config, ports: readonly Port[], isReload = false): Promise<void> {
    const reporting = this.configuredServices(config).flatMap((type) => type.reportsSources?.(config) ?? []);
    const router = this.withOuterMtus(describeRouter(config, ports, new Set(reporting)));
    this.raiseOuterMtus(router);
    this.router = await this.hooks.attach(router, config.dataplane, isReload, this.presentPorts(config), [
      ...this.matched.ports.values(),
    ]);
    this.changed.call();
    this.sizeVeths();
    this.openMulticastFilters(this.withRole('access'));
    this.kernel.veths.sysctls.keep();
    this.kernel.monitor.refresh();
  }

  /** An MTU that the operator has set on a host interface stays until the MTU that bierd computes changes. */
  private withOuterMtus(router: WantedRouter): WantedRouter {
    const { veths, monitor } = this.kernel;
    const ports = router.ports.map((port) => {
      if (port.role !== 'host') return port;
      const ours = hostMtuOf(port.instance, router);
      const present = veths.innerEnd(port.name)?.mtu === ours ? monitor.get(port.name)?.mtu : undefined;
      return { ...port, outerMtu: present ?? ours };
    });
    return { ...router, ports };
  }

  /** Raises host interfaces' MTUs before the new programs rely on them, as far as the attached programs allow. */
  private raiseOuterMtus(next: WantedRouter): void {
    const { veths, monitor } = this.kernel;
    for (const { name, mtu } of this.withRole('host')) {
      const wanted = next.ports.find((port) => port.name === name)?.outerMtu ?? 0;
      if (wanted > (monitor.get(name)?.mtu ?? mtu) && wanted <= mtu) veths.setMtus(name, wanted, mtu);
    }
  }

  /** With the right MTU on a host interface, the kernel fragments or refuses what the core could not carry. */
  private sizeVeths(): void {
    for (const { name, mtu, instance } of [...this.withRole('host'), ...this.withRole('daemon')]) {
      const outerMtu = instance === undefined ? mtu : hostMtuOf(instance, this.router);
      this.kernel.veths.setMtus(name, outerMtu, mtu);
    }
  }

  /** Sets IFF_ALLMULTI on access ports. A socket's membership would end with a killed daemon; forwarding must not. */
  private openMulticastFilters(ports: readonly Port[]): void {
    const { journal, monitor, netlink } = this.kernel;
    const closed = ports.filter(({ name }) => {
      const device = monitor.get(name);
      // A veth has no filter, and hundreds of them would only fill the journal.
      return device?.allMulticast === false && !(device.kind === 'veth' && this.matched.ports.has(name));
    });
    journal.record(closed.map(({ ifindex }) => ({ kind: 'all-multicast', ifindex })));
    for (const { ifindex } of closed) {
      try {
        setFlag(netlink, ifindex, 'allmulti', true);
      } catch (error) {
        // A link event will tell that it has gone.
        if (!hasCode(error, 'ENODEV')) throw error;
      }
    }
  }

  private closeMulticastFilters(): void {
    const { journal } = this.kernel;
    const access = new Set(this.withRole('access').map(({ ifindex }) => ifindex));
    journal.revert(journal.list('all-multicast').filter(({ ifindex }) => !access.has(ifindex)));
  }
}
