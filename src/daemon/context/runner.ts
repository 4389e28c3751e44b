import type { Logger } from 'pino';
import type { Domain } from '../../bier/domain.js';
import type { Flow } from '../../bier/flows.js';
import type { Config } from '../../config/types.js';
import { OperatorError } from '../../util/errors.js';
import { stopController, untilStopped } from '../../control/stream.js';
import { Context, type Core } from './context.js';
import type { Service, ServiceType } from './service.js';

/** Starts, reconfigures and stops the services, so that exactly the configured ones run. */
export class ServiceRunner {
  private readonly running = new Map<
    ServiceType,
    { service: Service; context: Context; stopped: AbortController }
  >();

  constructor(
    private readonly types: readonly ServiceType[],
    private readonly core: Core,
    private readonly log: Logger,
  ) {}

  async check(config: Config): Promise<void> {
    for (const type of this.types) if (type.isConfigured(config)) await type.check?.(config, this.find(type));
  }

  prepare(config: Config): void {
    for (const service of this.services()) service.prepare?.(config);
  }

  async apply(config: Config): Promise<void> {
    const wanted = this.types.filter((type) => type.isConfigured(config));
    await this.stopAllBut(wanted);
    for (const type of wanted) {
      const service = this.find(type);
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
        entry.context.log.error({ err: error }, 'did not stop cleanly');
      }
      this.running.delete(type);
      entry.context.release();
    }
  }

  async leave(): Promise<void> {
    for (const { service, context } of [...this.running.values()].reverse()) {
      try {
        await service.leave?.();
      } catch (error) {
        context.log.error({ err: error }, 'did not prepare for the restart');
      }
    }
  }

  /** Undefined if no service has a view of that name. */
  view(name: string): unknown {
    const type = this.types.find(({ views = {} }) => Object.hasOwn(views, name));
    if (!type) return undefined;
    const service = this.find(type);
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

  domain(): Domain {
    return (
      this.services()
        .find((service) => 'domain' in service)
        ?.domain?.() ?? []
    );
  }

  flowProblem(flow: Flow): string | undefined {
    return this.services().flatMap((service) => service.flowProblem?.(flow) ?? [])[0];
  }

  find<S extends Service>(type: ServiceType<S>): S | undefined {
    return this.running.get(type)?.service as S | undefined;
  }

  private services(): Service[] {
    return Array.from(this.running.values(), ({ service }) => service);
  }

  private async start(type: ServiceType, config: Config): Promise<void> {
    const log = this.log.child({ protocol: type.name });
    const context = new Context(type.name, this.core, log, (sibling) => this.find(sibling));
    try {
      this.running.set(type, {
        service: await type.start(config, context),
        context,
        stopped: stopController(),
      });
    } catch (error) {
      context.release();
      throw error;
    }
  }
}
