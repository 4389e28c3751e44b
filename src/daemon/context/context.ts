import type { Flow, FlowName, Root, RpfRoute } from '../../bier/flows.js';
import type { RootName } from '../../bier/root-names.js';
import type { BierRoutes } from '../../bier/routes.js';
import type { Dataplane } from '../../dataplane/dataplane.js';
import type { Notice, Traffic } from '../../dataplane/types.js';
import type { Interface } from '../../linux/interfaces.js';
import type { Netlink } from '../../linux/netlink.js';
import type { Address } from '../../net/address.js';
import { type Clock, systemClock, type Timer } from '../../util/clock.js';
import { messageOf } from '../../util/errors.js';
import type { LinkState } from '../../net/link.js';
import type { Log } from '../../util/log.js';
import type { FlowRow } from '../../overlay/flow-rows.js';
import type { FlowTableReader } from '../../overlay/flow-table.js';
import type { DomainReport } from '../../rib/domain-report.js';
import type { BestBierRoutes } from '../../rib/birt.js';
import { biftLookup } from '../../rib/bift-lookup.js';
import type { Change } from '../kernel/journal.js';
import { KernelLink, type LinkHost } from '../kernel/link.js';
import type { Kernel } from '../kernel/kernel.js';
import type { Listeners } from '../../util/listeners.js';
import type { Checkpoints } from '../restart/checkpoints.js';
import { channelOfNotice } from '../notices/channel.js';
import type { Ports } from '../kernel/ports.js';
import { routesOfOthers } from '../kernel/program-owners.js';
import type { GracefulRestart } from '../restart/graceful-restart.js';
import type { LinkOptions, OpenLink, RestartContext, ServiceContext } from './service.js';
import type { Contribution, Tables } from '../../rib/rib.js';

/** Every router of the domain may answer one query at once. */
const CONTROL_BUFFER_BYTES = 16 << 20;

/** The parts of the daemon that services reach. */
export interface Core {
  readonly kernel: Kernel;
  readonly dataplane: Dataplane;
  readonly ports: Ports;
  readonly tables: Tables;
  readonly checkpoints: Checkpoints;
  readonly gracefulRestart: GracefulRestart;
  /** By instance; emptied by the sweep. */
  readonly adoptedFlows: Map<string, Flow[]>;
  readonly noticed: Listeners<[Notice]>;
  setFindings(protocol: string, findings: DomainReport): Promise<void>;
  readonly counters: { 'protocol-send-failed': number; 'protocol-exception': number };
}

/** One service's view of the daemon. It remembers what it was asked, to undo it on `release`. */
export class Context implements ServiceContext {
  readonly netlink: Netlink;
  readonly flows: FlowTableReader;
  readonly bift: ServiceContext['bift'];
  readonly restart: RestartContext;
  readonly clock: Clock = {
    now: () => systemClock.now(),
    after: (delayMs, callback) => this.after(delayMs, callback),
  };
  private readonly undoes = new Set<() => void>();
  private released = false;
  private bierSender: OpenLink | undefined;

  constructor(
    private readonly name: string,
    private readonly core: Core,
    readonly log: Log,
    readonly sibling: ServiceContext['sibling'],
  ) {
    const { flows } = core.tables;
    this.bift = biftLookup(core);
    this.netlink = core.kernel.netlink;
    this.flows = {
      rowsOf: (instance, group) => flows.rowsOf(instance, group),
      flowsOf: (instance, group) => flows.flowsOf(instance, group),
      allGroups: () => flows.allGroups(),
      watch: (listener) => this.untilRelease(flows.watch(this.guarded(listener))),
    };
    const { checkpoints, gracefulRestart } = core;
    this.restart = {
      wasPlanned: checkpoints.wasPlanned,
      restore: (schema) =>
        gracefulRestart.isPending('igp') || checkpoints.isPersistent(name)
          ? checkpoints.restore(name, schema)
          : undefined,
      checkpoint: (read) => this.released || checkpoints.save(name, read),
      setPersistent: (isPersistent) => checkpoints.setPersistent(name, isPersistent),
      adoptedFlows: (instance) => core.adoptedFlows.get(instance) ?? [],
      sweepPort: (port) => core.dataplane.sweepPort(port),
      isPending: (stage) => gracefulRestart.isPending(stage),
      hold: (stage) => this.untilRelease(gracefulRestart.hold(stage, name)),
      after: (stage, listener) => this.untilRelease(gracefulRestart.after(stage, this.guarded(listener))),
    };
  }

  openLink(name: string, options: LinkOptions): OpenLink {
    return this.linkOn(name, options, () => this.core.kernel.device(name));
  }

  interfaceState(name: string): LinkState | undefined {
    return this.core.kernel.monitor.get(name);
  }

  interfaces(): Iterable<Interface> {
    return this.core.kernel.monitor.all();
  }

  onInterfacesChanged(listener: () => void): void {
    this.untilRelease(this.core.kernel.monitor.changed.add(this.guarded(listener)));
  }

  async setFindings(findings: DomainReport): Promise<void> {
    if (!this.released) await this.core.setFindings(this.name, findings);
  }

  setUnderlay(underlay: BierRoutes): void {
    this.contribute({ underlay });
  }

  afterTables(listener: () => void): void {
    // Not before the caller has returned, since settling calls the listeners of other services.
    this.clock.after(0, () => void this.core.tables.settled().then(this.guarded(listener)));
  }

  routes(): BestBierRoutes {
    return this.core.tables.routes;
  }

  onRoutesChanged(listener: () => void): void {
    this.untilRelease(this.core.tables.routesChanged.add(this.guarded(listener)));
  }

  flowTraffic(name: FlowName): Traffic {
    return this.core.dataplane.flowTraffic(name);
  }

  activeRoot(name: FlowName): Address | undefined {
    return this.core.dataplane.activeRoot(name);
  }

  setFlowRows(instance: string, group: Address, rows: readonly FlowRow[]): void {
    if (!this.released) this.core.tables.flows.setRows(this.name, instance, group, rows);
  }

  setWithheld(instances: ReadonlySet<string>): void {
    if (instances.size > 0) this.core.dataplane.sweepInstances(instances);
    this.core.tables.flows.withhold(instances);
  }

  setRoots(roots: readonly Root[]): void {
    this.contribute({ roots });
  }

  roots(): readonly Root[] {
    return this.core.dataplane.roots;
  }

  onRootsChanged(listener: () => void): void {
    this.untilRelease(this.core.dataplane.watchRoots(this.guarded(listener)));
  }

  setRootNames(names: readonly RootName[]): void {
    if (!this.released) this.core.tables.setRootNames(this.name, names);
  }

  limitStaticFlows(instance: string, bfrIds: ReadonlySet<number> | undefined): void {
    if (!this.released) this.core.tables.flows.limitStaticFlows(instance, bfrIds);
  }

  setRpfRoutes(rpfRoutes: readonly RpfRoute[]): void {
    this.contribute({ rpfRoutes });
  }

  onNotice(listener: (notice: Notice) => void): void {
    // A source that is not routed needs no announcing.
    const take = (notice: Notice): void => {
      const channel = channelOfNotice(notice);
      if (!channel || !this.core.tables.flows.staysOnLink(channel)) listener(notice);
    };
    this.untilRelease(this.core.noticed.add(this.guarded(take)));
  }

  sendBier(frame: Buffer): void {
    if (this.released) return;
    this.bierSender ??= this.daemonLink({ etherTypes: [0] });
    this.bierSender.send(frame);
  }

  onControlFrame(listener: (frame: Buffer, instance: string | undefined) => void): void {
    this.daemonLink({ receiveBufferBytes: CONTROL_BUFFER_BYTES }).listen({
      frame: (frame) => listener(frame, this.core.dataplane.instanceOf(frame)),
      stateChanged: () => undefined,
    });
  }

  maxPayload(instance: string): number {
    return this.core.ports.maxPayload(instance);
  }

  claimRoutes(protocol: number): void {
    const { journal } = this.core.kernel;
    const changes: Change[] = [{ kind: 'routes', protocol }];
    journal.record(changes);
    this.untilRelease(() => journal.revert(changes));
  }

  routesOfOthers(): (route: Buffer) => boolean {
    const ownVeths = this.core.kernel.journal.list('veth').map(({ name }) => name);
    return routesOfOthers(this.netlink, ownVeths);
  }

  release(): void {
    this.released = true;
    for (const undo of this.undoes) undo();
    this.undoes.clear();
    this.core.tables.withdraw(this.name);
    this.core.checkpoints.save(this.name, () => undefined);
  }

  private contribute(parts: Partial<Contribution>): void {
    if (!this.released) this.core.tables.contribute(this.name, parts);
  }

  /** Returns the way to undo it sooner. */
  private untilRelease(undo: () => void): () => void {
    if (this.released) undo();
    else this.undoes.add(undo);
    return () => {
      if (this.undoes.delete(undo)) undo();
    };
  }

  /** A fault that some input finds in one protocol must not end the others. */
  guarded<Arguments extends unknown[]>(callback: (...args: Arguments) => void): (...args: Arguments) => void {
    return (...args) => {
      try {
        callback(...args);
      } catch (error) {
        this.core.counters['protocol-exception']++;
        this.log.error({ err: error }, 'a protocol failed on an event; please report this');
      }
    };
  }

  private after(delayMs: number, callback: () => void): Timer {
    const timer = systemClock.after(delayMs, () => {
      cancel();
      this.guarded(callback)();
    });
    const cancel = this.untilRelease(() => timer.cancel());
    return { cancel };
  }

  private daemonLink(options: LinkOptions): OpenLink {
    const { monitor, veths } = this.core.kernel;
    return this.linkOn(veths.daemonEnd, options, () => monitor.get(veths.daemonEnd));
  }

  private linkOn(name: string, options: LinkOptions, find: LinkHost['find']): OpenLink {
    const link: KernelLink = new KernelLink(name, options, {
      find,
      guarded: this.guarded((action) => action()),
      sendFailed: (error) => {
        this.core.counters['protocol-send-failed']++;
        this.log.debug({ interface: name, error: messageOf(error) }, 'cannot send a frame');
      },
      closed: () => stop(),
    });
    const unwatch = this.core.kernel.monitor.changed.add(() => link.follow());
    const stop = this.untilRelease(() => {
      unwatch();
      link.close();
    });
    return link;
  }
}
