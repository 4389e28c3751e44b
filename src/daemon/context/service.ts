// How a protocol plugs into the daemon. It exports a ServiceType, and services/index.ts lists it.
import type { Flow } from '../../bier/flows.js';
import type { Config } from '../../config/types.js';
import type { Stream } from '../../control/stream.js';
import type { Finding } from '../doctor/finding.js';
import type { PortUser } from '../kernel/ports.js';
import type { Exposition } from '../metrics/exposition.js';
import type { Capabilities } from './capabilities.js';
import type { ServiceContext } from './context.js';

export interface ServiceType<S extends Service = Service> extends PortUser {
  /** Names its log lines, its flow rows and its routes. */
  readonly name: string;
  /** Refuses a configuration with an OperatorError, before anything has changed. */
  check?(config: Config, running: S | undefined): void | Promise<void>;
  /** Of a routing protocol: the sub-domains whose BFR-id waits for its report to the RIB. */
  reportsOn?(config: Config): readonly number[];
  /** The data plane already has this configuration. If this throws, the daemon goes back to the one before. */
  start(config: Config, context: ServiceContext): S | Promise<S>;
  /** What `bierctl show` gets, by name, as `isis neighbors`. While the service is not running, `[]`. */
  readonly views?: Readonly<Record<string, View<S>>>;
  /** Streamed commands, by name; see `streamOf`. They are ended when the service stops. */
  readonly streams?: Readonly<Record<string, Stream<S>>>;
}

// Declared through a method, so that the type of any service fits in a list of ServiceType.
type View<S> = { show(service: S): unknown }['show'];

export interface Service {
  readonly provides?: Partial<Capabilities>;
  /** Withdraws the flow rows that must be gone before the data plane has a new configuration. */
  prepare?(config: Config): void;
  /** Called on every reload, whether or not its own keys changed, and when a BFR-id comes into effect or goes. */
  reconfigure(config: Config): void | Promise<void>;
  /** Called in place of `reconfigure` when only the ports that patterns match have changed, in these instances. */
  portsChanged?(config: Config, instances: ReadonlySet<string>): void;
  /** Awaited once all services have a configuration, before the start or reload counts as done. */
  ready?(): Promise<void>;
  /** Links and the data plane still work, for goodbyes. Afterwards all that it did through its context is undone. */
  stop(): void | Promise<void>;
  /**
   * Called instead of `stop` before a planned restart, while links still work. Nothing is undone afterwards and
   * no goodbye is sent: the process is replaced, as if killed.
   */
  leave?(): void | Promise<void>;
  /** For `show counters`, under their full names, as `isis-malformed`. */
  counters?(): Readonly<Record<string, number>>;
  /** Adds its own metrics to a scrape. */
  metrics?(out: Exposition): void | Promise<void>;
  /** For `bierctl doctor`. */
  diagnose?(): Finding[];
  /** Why a flow gets no traffic, for `show flows`. */
  flowProblem?(flow: Flow): string | undefined;
}
