// The daemon is a reconciler. Start, reload and a change of the interfaces each bring the kernel and the data
// plane to what the configuration asks, one at a time. What is no longer wanted is removed last, so that
// a configuration that fails half way can be left again without loss.
import type { Logger } from 'pino';
import { z } from 'zod';
import type { Config } from '../config/types.js';
import { Dataplane } from '../dataplane/dataplane.js';
import type { SavedState } from '../dataplane/restart/saved-state.js';
import { systemClock } from '../util/clock.js';
import { messageOf, OperatorError } from '../util/errors.js';
import { TaskQueue } from '../util/task-queue.js';
import { ControlAccess } from '../control/access.js';
import { captureStream } from './show/capture.js';
import { stopController, untilStopped } from '../control/stream.js';
import type { EffectiveConfig } from '../rib/effective-config.js';
import { FlowRates } from './show/flow-rates.js';
import {
  changedInstances,
  type AdoptedState,
  checkpointInstances,
  withoutChangedInstances,
} from './restart/adopted-state.js';
import { setHostRoutes } from './kernel/host-routes.js';
import { type ChangedInterfaces, InterfaceChanges } from './kernel/interface-changes.js';
import { Isolator } from './kernel/isolation.js';
import { Kernel } from './kernel/kernel.js';
import { Listeners } from '../util/listeners.js';
import { addOwnAddresses, pruneOwnAddresses } from './kernel/loopback.js';
import { Checkpoints, removeCheckpoints } from './restart/checkpoints.js';
import { MetricsEndpoint } from './metrics/endpoint.js';
import { NoticeHandler } from './notices/handler.js';
import { PortHealth } from './kernel/port-health.js';
import { Ports } from './kernel/ports.js';
import { hasPatterns } from './nic/patterns.js';
import { refusalsSchema } from './nic/xdp-attempts.js';
import { findProblems } from './show/problems.js';
import { GracefulRestart, type Stage } from './restart/graceful-restart.js';
import type { Core } from './context/core.js';
import { ServiceRunner } from './context/runner.js';
import type { ServiceType } from './context/service.js';
import { stallsStream } from './show/stalls.js';
import { StateFiles } from './restart/state-files.js';
import { Rib } from '../rib/rib.js';
import { FlowTable } from '../overlay/flow-table.js';
import { setStaticFlows } from '../overlay/static.js';
import { staticBierRoutes } from '../underlay/static.js';
import { portStatuses } from './kernel/port-status.js';
import { readPacketTooBig } from './notices/icmp.js';
import { VERSION } from '../util/version.js';
import { Inspector } from './show/inspector.js';
import type { Status } from './show/views.js';

export class Daemon {
  readonly files: StateFiles;
  readonly access: ControlAccess;
  private readonly core: Core;
  private readonly isolator: Isolator;
  private readonly services: ServiceRunner;
  private readonly effective: EffectiveConfig;
  private readonly notices: NoticeHandler;
  private readonly health: PortHealth;
  private readonly rates: FlowRates;
  private readonly inspector: Inspector;
  private readonly metrics: MetricsEndpoint;
  /** In force; undefined until the first has been applied, and once stopping has begun. */
  private config: Config | undefined;
  private readonly tasks = new TaskQueue();
  private readonly changes = new InterfaceChanges(this.tasks, (changed) =>
    this.follow(changed).catch((error: unknown) =>
      this.report(error, 'cannot follow a change of the interfaces'),
    ),
  );
  private isStopping = false;
  private toAdopt: SavedState | undefined;
  private readonly stopped = stopController();

  constructor(
    private readonly stateDir: string,
    serviceTypes: readonly ServiceType[],
    private readonly log: Logger,
    adopted?: AdoptedState,
    logCounters = (): Record<string, number> => ({}),
  ) {
    const kernel = new Kernel(stateDir, adopted?.changes ?? [], log);
    this.toAdopt = adopted?.state;
    const noticed: Core['noticed'] = new Listeners();
    const dataplane = new Dataplane({
      log,
      onNotice: (notice) => noticed.call(notice),
      onPrograms: (ids) => kernel.recordPrograms(ids),
      stateDir,
    });
    const ports = new Ports(kernel, dataplane, serviceTypes, log);
    const checkpoints = new Checkpoints(stateDir, adopted?.checkpoints, log);
    const rib = new Rib(
      serviceTypes.map(({ name }) => name),
      {
        kernel,
        dataplane,
        ports,
        checkpoints,
        prober: () => this.services.find('prober'),
        followSoon: () => this.changes.add(),
      },
      log,
    );
    this.isolator = new Isolator(kernel, dataplane, log);
    rib.resolver.kernelRoutesChanged.add(() => this.isolator.routesChanged());
    this.core = {
      kernel,
      dataplane,
      ports,
      rib,
      flows: new FlowTable(dataplane),
      checkpoints,
      gracefulRestart: new GracefulRestart(this.toAdopt !== undefined, log),
      adoptedFlows: new Map(),
      noticed,
      counters: { 'protocol-send-failed': 0, 'protocol-exception': 0 },
    };
    this.effective = rib.effective;
    this.services = new ServiceRunner(serviceTypes, this.core, log);
    this.notices = new NoticeHandler(kernel, log);
    this.health = new PortHealth(kernel, dataplane, ports, log);
    this.access = new ControlAccess(stateDir);
    this.files = new StateFiles(stateDir, this.core, log);
    this.rates = new FlowRates(dataplane, systemClock);
    const { services, health, rates, files, notices } = this;
    this.inspector = new Inspector(this.core, { services, health, rates, files, notices, logCounters });
    this.metrics = new MetricsEndpoint(
      {
        rib,
        dataplane,
        counters: () => this.inspector.counters(),
        ports: () => portStatuses(this.core, this.runningConfig(), this.health),
        addServices: (out) => this.services.addMetrics(out),
      },
      log,
    );
    noticed.add((notice) => this.config && this.notices.handle(notice, this.config.bier.prefix));
    noticed.add(({ kind, port, frame }) => {
      const tooBig = kind === 'icmp-error' && port.role === 'core' && readPacketTooBig(frame);
      if (tooBig) this.effective.packetTooBig(tooBig);
    });
    kernel.monitor.changed.add((devices) => this.changes.add(devices));
  }

  /** Starts or reloads. If it rejects, the configuration before is still in force. */
  async configure(load: () => Promise<Config>): Promise<void> {
    await this.tasks.add(async () => {
      if (this.isStopping) throw new OperatorError('bierd is stopping');
      const [before, config] = [this.config, await load()];
      this.core.kernel.monitor.refresh();
      // A router that is forwarding is not held up by an interface that is missing for now.
      this.core.ports.check(config, this.toAdopt ? config : before);
      await this.services.check(config);
      this.adopt(config);
      try {
        await this.apply(config);
      } catch (error) {
        if (before)
          await this.apply(before).catch((cause: unknown) =>
            this.report(cause, 'cannot go back to the last configuration'),
          );
        throw error;
      }
      if (!before) this.runGracefulRestart();
    });
    await this.core.dataplane.attaching.settled();
  }

  /** Leaves the kernel as it is, for another daemon to adopt. The process has to end next. */
  leave(): Promise<void> {
    this.isStopping = true;
    this.stopped.abort(new OperatorError('bierd is restarting'));
    return this.tasks.add(async () => {
      const wasRunning = this.config !== undefined;
      this.config = undefined;
      this.metrics.close();
      this.rates.close();
      this.access.close();
      this.effective.close();
      this.isolator.close();
      await this.services.leave();
      await this.core.dataplane.leave();
      if (wasRunning) this.core.checkpoints.flush(true);
      this.core.checkpoints.close();
    });
  }

  /** Removes all that the daemon made, also after a start that failed. */
  stop(): Promise<void> {
    this.isStopping = true;
    this.stopped.abort(new OperatorError('bierd is stopping'));
    return this.tasks.add(async () => {
      this.config = undefined;
      this.metrics.close();
      this.rates.close();
      this.effective.close();
      this.isolator.close();
      this.core.checkpoints.close();
      removeCheckpoints(this.stateDir);
      await this.services.stopAllBut([]);
      this.core.rib.close();
      this.notices.close();
      this.health.close();
      try {
        await this.core.dataplane.close(this.core.ports.hooks.attempts.resets.atExit());
      } finally {
        this.core.kernel.close();
        this.access.close();
      }
    });
  }

  /** After a restart, until the routes have been relearnt. */
  get lacksRoutes(): boolean {
    return this.core.gracefulRestart.isPending('routes');
  }

  status(): Status {
    return {
      forwarding: this.config !== undefined,
      relearning: this.core.gracefulRestart.isPending('flows'),
      version: VERSION,
      startedAt: new Date(performance.timeOrigin).toISOString(),
      pid: process.pid,
      ...this.core.ports.choice,
      unresolvedNeighbors: this.core.rib.resolver.unresolved,
      problems: this.config && findProblems(this.config, this.core, this.files),
      ...this.effective.status(),
    };
  }

  show(view: string): unknown {
    return this.inspector.show(view, this.runningConfig());
  }

  stream(name: string, args: unknown, signal: AbortSignal): AsyncIterable<unknown> {
    return untilStopped(this.stopped.signal, signal, (either) => {
      if (!this.config) throw new OperatorError('bierd is still starting');
      if (name === 'capture') return captureStream(this.core, args, either);
      if (name === 'stalls') return stallsStream(either);
      const items = this.services.stream(name, args, either);
      if (!items) throw new OperatorError(`bierd ${VERSION} has no such command`);
      return items;
    });
  }

  private runningConfig(): Config {
    if (!this.config) throw new OperatorError(`bierd is ${this.isStopping ? 'stopping' : 'still starting'}`);
    return this.config;
  }

  private async apply(config: Config): Promise<void> {
    const { kernel, ports, rib, flows } = this.core;
    await this.access.allow(config.control.group);
    const effective = this.effective.configure(config, this.services.reporters(config));
    this.services.prepare(effective);
    if (this.config) this.core.dataplane.sweepInstances(changedInstances(this.config, config));
    ports.matched.match(config);
    this.isolator.apply(ports.matched.expand(config));
    await rib.settled();
    await ports.attach(this.effective.withMtus(effective));
    this.portsChanged();
    addOwnAddresses(kernel, config);
    setHostRoutes(kernel, config);
    await this.metrics.configure(config.metrics);
    rib.configure(config, staticBierRoutes(config.bier));
    setStaticFlows(flows, ports.matched.expand(config));
    await this.services.apply(effective);
    await rib.settled();
    ports.prune(config);
    pruneOwnAddresses(kernel, config);
    rib.adjacency.configure(config.bier);
    this.rates.start();
    this.log.level = config.log.level;
    checkpointInstances(this.core.checkpoints, config);
    this.core.checkpoints.flush();
    this.config = config;
  }

  private adopt(config: Config): void {
    if (!this.toAdopt) return;
    const { kernel, dataplane, ports, checkpoints, adoptedFlows } = this.core;
    const state = withoutChangedInstances(this.toAdopt, checkpoints, config);
    this.toAdopt = undefined;
    this.effective.adopt();
    this.core.rib.adjacency.adopt();
    dataplane.adopt(state, kernel.attachedPrograms());
    // Trying native XDP again could reset a NIC that has refused it.
    ports.hooks.attempts.refusals = new Map(checkpoints.restore('xdp-refusals', refusalsSchema));
    ports.deferAttaching(checkpoints.restore('refused-ports', z.array(z.string())) ?? []);
    for (const flow of state.flows.values()) {
      if (!adoptedFlows.get(flow.instance)?.push(flow)) adoptedFlows.set(flow.instance, [flow]);
    }
    this.log.info({ flows: state.flows.size }, 'adopted what the last daemon left');
  }

  private runGracefulRestart(): void {
    const { dataplane, gracefulRestart } = this.core;
    const { signal } = this.stopped;
    const steps = {
      isConfirmed: () => dataplane.isConfirmed,
      finish: (stage: Stage) => this.tasks.add(async () => (signal.aborted ? undefined : this.sweep(stage))),
    };
    gracefulRestart.run(steps, signal).catch((error: unknown) => {
      if (!signal.aborted) this.report(error, 'cannot remove what the last daemon left');
    });
  }

  private async sweep(stage: Stage): Promise<void> {
    const { kernel, dataplane, rib, adoptedFlows } = this.core;
    await rib.settled();
    if (stage === 'routes') {
      dataplane.sweepRoutes();
      await kernel.sweepRoutes();
    } else if (stage === 'flows') {
      adoptedFlows.clear();
      this.log.info({ staleFlows: dataplane.sweep() }, 'relearnt');
    }
    await dataplane.settled();
  }

  /** Following the named ports takes several dumps of all interfaces, which a container's veth must not cost. */
  private async follow(changed: ChangedInterfaces): Promise<void> {
    if (!this.config) return;
    this.followPatterns(this.config);
    if (changed !== 'all' && !this.core.ports.concernsNamedPorts(this.config, changed)) return;
    await this.effective.follow((effective) => {
      this.services.prepare(effective);
      return this.services.apply(effective);
    });
    this.portsChanged();
    addOwnAddresses(this.core.kernel, this.config);
    const instances = this.config.instances.filter(({ hostRoutes }) => hostRoutes);
    setHostRoutes(this.core.kernel, { ...this.config, instances });
  }

  private followPatterns(config: Config): void {
    if (!hasPatterns(config)) return this.isolator.apply(config);
    const { ports, flows } = this.core;
    const changed = ports.matched.match(config);
    const expanded = ports.matched.expand(config);
    this.isolator.apply(expanded);
    ports.followMatches();
    if (changed.size === 0) return;
    this.health.matchedPortsChanged();
    if (config.instances.some(({ name, staticJoins }) => changed.has(name) && staticJoins.length > 0))
      setStaticFlows(flows, expanded);
    this.services.portsChanged(this.effective.current ?? config, changed);
  }

  private portsChanged(): void {
    this.core.checkpoints.save('xdp-refusals', () => [...this.core.ports.hooks.attempts.refusals]);
    this.core.checkpoints.save('refused-ports', () => this.core.ports.refused);
    this.health.portsChanged();
    this.core.rib.resolver.setCorePorts(this.core.ports.withRole('core').map(({ name }) => name));
  }

  private report(error: unknown, message: string): void {
    this.log.error({ error: messageOf(error) }, message);
  }
}
