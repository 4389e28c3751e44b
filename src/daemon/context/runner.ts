import type { Logger } from 'pino';
import type { Flow } from '../../bier/flows.js';
import type { Config } from '../../config/types.js';
import { OperatorError } from '../../util/errors.js';
import { stopController, untilStopped } from '../../control/stream.js';
import type { Finding } from '../doctor/finding.js';
import type { Exposition } from '../metrics/exposition.js';
import type { FindCapability } from './capabilities.js';
import { openContext } from './context.js';
import type { Core } from './core.js';
import type { Service, ServiceType } from './service.js';

/** Starts, reconfigures and stops the services, so that exactly the configured ones run. */
export class ServiceRunner {
  private readonly running = new Map<
    ServiceType,
    { service: Service; log: Logger; close(): Promise<void>; stopped: AbortController }
  >();

  constructor(
    private readonly types: readonly ServiceType[],
    private readonly core: Core,
    private readonly log: Logger,
  ) {}

  async check(config: Config): Promise<void> {
    for (const type of this.types)
      if (type.isConfigured(config)) await type.check?.(config, this.serviceOf(type));
  }

  /** The routing protocols of a configuration, each with the sub-domains that it reports on. */
  reporters(config: Config): Map<string, readonly number[]> {
    return new Map(
      this.types.flatMap((type) =>
        type.reportsOn && type.isConfigured(config) ? [[type.name, type.reportsOn(config)]] : [],
      ),
    );
  }

  prepare(config: Config): void {
    for (const service of this.services()) service.prepare?.(config);
  }

  portsChanged(config: Config, instances: ReadonlySet<string>): void {
    const expanded = this.core.ports.matched.expand(config);
    for (const type of this.types) this.serviceOf(type)?.portsChanged?.(expanded, instances);
  }

  async apply(written: Config): Promise<void> {
    const config = this.core.ports.matched.expand(written);
    const wanted = this.types.filter((type) => type.isConfigured(config));
    await this.stopAllBut(wanted);
    for (const type of wanted) {
      const service = this.serviceOf(type);
      await (service ? service.reconfigure(config) : this.start(type, config));
    }
    for (const service of this.services()) await service.ready?.();
  }

  async stopAllBut(wanted: readonly ServiceType[]): Promise<void> {
    for (const type of this.types.toReversed()) {
      const entry = this.running.get(type);
      if (!entry || wanted.includes(type)) continue;
      entry.stopped.abort(new OperatorError(`${type.name} has stopped`));
      try {
        await entry.service.stop();
      } catch (error) {
        entry.log.error({ err: error }, 'did not stop cleanly');
      }
      this.running.delete(type);
      await entry.close();
    }
  }

  async leave(): Promise<void> {
    for (const { service, log } of [...this.running.values()].reverse()) {
      try {
        await service.leave?.();
      } catch (error) {
        log.error({ err: error }, 'did not prepare for the restart');
      }
    }
  }

  /** Undefined if no service has a view of that name. */
  view(name: string): unknown {
    const type = this.types.find(({ views = {} }) => Object.hasOwn(views, name));
    if (!type) return undefined;
    const service = this.serviceOf(type);
    return (service && type.views?.[name]?.(service)) ?? [];
  }

  /** Undefined if no service has a stream of that name. */
  stream(name: string, args: unknown, signal: AbortSignal): AsyncIterable<unknown> | undefined {
    const type = this.types.find(({ streams = {} }) => Object.hasOwn(streams, name));
    const open = type?.streams?.[name];
    if (!type || !open) return undefined;
    const entry = this.running.get(type);
    if (!entry) throw new OperatorError(`${name} needs ${type.name}, which is not configured on this router`);
    return untilStopped(entry.stopped.signal, signal, (either) => open(entry.service, args, either));
  }

  counters(): Record<string, number> {
    return Object.fromEntries(
      this.services().flatMap((service) => Object.entries(service.counters?.() ?? {})),
    );
  }

  async addMetrics(out: Exposition): Promise<void> {
    for (const service of this.services()) await service.metrics?.(out);
  }

  diagnose(): Finding[] {
    return this.services().flatMap((service) => service.diagnose?.() ?? []);
  }

  flowProblem(flow: Flow): string | undefined {
    return this.services().flatMap((service) => service.flowProblem?.(flow) ?? [])[0];
  }

  readonly find: FindCapability = (name) =>
    this.services().find(({ provides }) => provides?.[name])?.provides?.[name];

  private serviceOf(type: ServiceType): Service | undefined {
    return this.running.get(type)?.service;
  }

  private services(): Service[] {
    return Array.from(this.running.values(), ({ service }) => service);
  }

  private async start(type: ServiceType, config: Config): Promise<void> {
    const log = this.log.child({ protocol: type.name });
    const [context, close] = openContext(type.name, this.core, log, this.find);
    try {
      const service = await type.start(config, context);
      this.running.set(type, { service, log, close, stopped: stopController() });
    } catch (error) {
      await close();
      throw error;
    }
  }
}
