// How a protocol plugs into the daemon. It exports a ServiceType, and services/index.ts lists it.
import type { z } from 'zod';
import type { Domain } from '../../bier/domain.js';
import type { Flow, FlowName, Root, RpfRoute } from '../../bier/flows.js';
import type { RootName } from '../../bier/root-names.js';
import type { BierRoutes } from '../../bier/routes.js';
import type { Config } from '../../config/types.js';
import type { Notice, Traffic } from '../../dataplane/types.js';
import type { Interface } from '../../linux/interfaces.js';
import type { Netlink } from '../../linux/netlink.js';
import type { FilterInstruction } from '../../linux/packet-socket.js';
import type { Address, Mac } from '../../net/address.js';
import type { Clock } from '../../util/clock.js';
import type { Link, LinkState } from '../../net/link.js';
import type { Log } from '../../util/log.js';
import type { LocalRouter } from '../../oam/router.js';
import type { FlowRow } from '../../overlay/flow-rows.js';
import type { FlowTableReader } from '../../overlay/flow-table.js';
import type { DomainReport } from '../../rib/domain-report.js';
import type { BestBierRoutes } from '../../rib/birt.js';
import type { Stream } from '../../control/stream.js';
import type { Stage } from '../restart/graceful-restart.js';

export interface ServiceType<S extends Service = Service> {
  /** Names its log lines, its flow rows and its routes. */
  readonly name: string;
  /** It runs for as long as this is true. */
  isConfigured(config: Config): boolean;
  /** Interfaces beside the ports that it needs. A configuration is refused if one is missing. */
  interfaces?(config: Config): readonly string[];
  /** Refuses a configuration with an OperatorError, before anything has changed. */
  check?(config: Config, running: S | undefined): void | Promise<void>;
  /** Whether it needs `sendBier` and `onControlFrame`. */
  usesDaemonPort?(config: Config): boolean;
  /** The instances for which it wants `unknown-source` and `wrong-port` notices. */
  reportsSources?(config: Config): readonly string[];
  /** Of an underlay: the sub-domains whose BFR-id waits for its `setFindings`. */
  learnsIn?(config: Config): readonly number[];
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
  /** Withdraws the flow rows that must be gone before the data plane has a new configuration. */
  prepare?(config: Config): void;
  /** Called on every reload, whether or not its own keys changed, and when a BFR-id comes into effect or goes. */
  reconfigure(config: Config): void | Promise<void>;
  /** Awaited once all services have a configuration, before the start or reload counts as done. */
  ready?(): Promise<void>;
  /** Links and the data plane still work, for goodbyes. Afterwards the context undoes all that it was asked. */
  stop(): void | Promise<void>;
  /**
   * Called instead of `stop` before a planned restart, while links still work. Nothing is undone afterwards and
   * no goodbye is sent: the process is replaced, as if killed.
   */
  leave?(): void | Promise<void>;
  /** For `show counters`, under their full names, as `isis-malformed`. */
  counters?(): Readonly<Record<string, number>>;
  /** The routers and links that it knows, for `show topology`. */
  domain?(): Domain;
  /** Why a flow gets no traffic, for `show flows`. */
  flowProblem?(flow: Flow): string | undefined;
}

export interface LinkOptions {
  /** ETH_P_802_2 stands for LLC frames. By default every frame goes to `filter`. */
  readonly etherTypes?: readonly number[];
  readonly filter?: readonly FilterInstruction[];
  /** Access ports already receive all multicast. */
  readonly multicast?: readonly Mac[] | 'all';
  readonly receiveBufferBytes?: number;
}

export interface OpenLink extends Link {
  /** Undefined while the interface is missing. It changes when the interface is made again. */
  readonly ifindex: number | undefined;
  close(): void;
}

/** How a service gets through a restart. After a cold start no stage is pending, and there is nothing to recall. */
export interface RestartContext {
  /** The daemon before ended by `bierctl restart`, and its services had `leave` called. */
  readonly wasPlanned: boolean;
  /** What this service last asked the daemon before to remember, if it has this shape. */
  restore<Memo>(schema: z.ZodType<Memo>): Memo | undefined;
  /** Call it on each change. `read` is called within milliseconds, and at the latest after `leave`. */
  checkpoint(read: () => unknown): void;
  /** Whether the memo outlasts a stop too, and so is recalled after a cold start. */
  setPersistent(isPersistent: boolean): void;
  /** An instance's flows as they were adopted, while the `flows` stage is pending. */
  adoptedFlows(instance: string): readonly Flow[];
  /** Ends the adopted flows and source routes of a port at once. */
  sweepPort(name: string): void;

  isPending(stage: Stage): boolean;
  /** Keeps what was adopted for a stage until the returned function is called, or for 120 s. */
  hold(stage: Stage): () => void;
  /** Calls back when a pending stage ends. */
  after(stage: Stage, listener: () => void): void;
}

/** A `set` method replaces what this service said last. Each `on` method adds a listener. */
export interface ServiceContext {
  readonly log: Log;
  readonly clock: Clock;
  readonly netlink: Netlink;
  readonly restart: RestartContext;
  /** For callbacks that come from elsewhere: an exception is logged and counted, and ends nothing else. */
  guarded<Arguments extends unknown[]>(callback: (...args: Arguments) => void): (...args: Arguments) => void;

  /**
   * The link outlives its interface, and is down while that is missing. A host interface's name gives the
   * router's end of it, which has a link-local IPv6 address and no other.
   */
  openLink(name: string, options: LinkOptions): OpenLink;
  /** Of any interface, as the kernel has it. */
  interfaceState(name: string): LinkState | undefined;
  interfaces(): Iterable<Interface>;
  onInterfacesChanged(listener: () => void): void;

  /** Goes before the routes that came with them. Resolves once the router has acted on them. */
  setFindings(findings: DomainReport): Promise<void>;
  setUnderlay(underlay: BierRoutes): void;
  /** Calls back once all that has been set so far is in the data plane's maps. */
  afterTables(listener: () => void): void;
  /** The routes in use: static ones first, then each service's in the order of the list. */
  routes(): BestBierRoutes;
  onRoutesChanged(listener: () => void): void;
  readonly bift: LocalRouter['bift'];

  readonly flows: FlowTableReader;
  flowTraffic(name: FlowName): Traffic;
  /** The outer source that a flow is taken from now, if it has a root. */
  activeRoot(name: FlowName): Address | undefined;
  /** No rows withdraws the group. */
  setFlowRows(instance: string, group: Address, rows: readonly FlowRow[]): void;
  /** These instances send nothing into the domain, and lose what was adopted. Only one service calls it. */
  setWithheld(instances: ReadonlySet<string>): void;
  /** For one prefix, the configuration wins, and then the first service in the list. */
  setRoots(roots: readonly Root[]): void;
  /** Those of the configuration and of all services, as the data plane matches them. */
  roots(): readonly Root[];
  onRootsChanged(listener: () => void): void;
  /** They outlast the service, which has to undo it itself. */
  setRootNames(names: readonly RootName[]): void;
  /** An instance's static flows go to these BFR-ids at most; `undefined` lifts that. As for `setRootNames`. */
  limitStaticFlows(instance: string, bfrIds: ReadonlySet<number> | undefined): void;
  setRpfRoutes(routes: readonly RpfRoute[]): void;

  onNotice(listener: (notice: Notice) => void): void;
  /** Has the BIFT replicate a whole Ethernet frame that is addressed to this router's own BIER address. */
  sendBier(frame: Buffer): void;
  /** The frames of `control` flows, as they arrived. */
  onControlFrame(listener: (frame: Buffer, instance: string | undefined) => void): void;
  /** The longest IP packet that an instance can send into the domain. */
  maxPayload(instance: string): number;

  /** Kernel routes with this protocol number are deleted when the service stops, or after a killed daemon. */
  claimRoutes(protocol: number): void;
  /** Tells from a route's netlink message whether it is that of another bierd in this namespace. */
  routesOfOthers(): (route: Buffer) => boolean;
  /** A running service. Services start and reload in the order of the list, and stop in reverse. */
  sibling<S extends Service>(type: ServiceType<S>): S | undefined;
}
