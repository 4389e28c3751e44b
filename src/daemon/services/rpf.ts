import { PUBLIC } from '../../bier/flows.js';
import { LIMITS } from '../../bier/limits.js';
import type { Config } from '../../config/types.js';
import { RTPROT_KERNEL } from '../../linux/route-events.js';
import { RT_TABLE_MAIN } from '../../linux/routes.js';
import { familyOf, hostPrefix, samePrefix } from '../../net/address.js';
import { isDefaultRoute, type RpfEntry } from '../../rib/rpf.js';
import { type PortKind, type Selected, selectRpfRoutes } from '../../rib/rpf-selection.js';
import { KernelTables } from '../../rib/rpf-tables.js';
import { BackgroundTask } from '../../util/background-task.js';
import { sameListBy } from '../../util/lists.js';
import { Warnings } from '../../util/warnings.js';
import type { Uses } from '../context/context.js';
import type { Service, ServiceType } from '../context/service.js';
import { type Finding, warning } from '../doctor/finding.js';
import { describeFloor, type RpfRow, rpfRow } from './rpf-views.js';

const FAMILIES = [4, 6] as const;
const UPDATES = { gatherMs: 0, share: 0.2 };
/** Each change has all RPF routes selected, written and saved again. This pause leaves that a fifth of the time. */
const PAUSE_MS_PER_ROUTE = 0.02;
const CORE: PortKind = { kind: 'core' };
const FOREIGN: PortKind = { kind: 'foreign' };

interface Learnt extends Selected {
  readonly table: number;
}

interface PortPlace {
  readonly instance: string | undefined;
  /** What the port is to its own instance. */
  readonly kind: PortKind | undefined;
  /** Set if RPF follows the routes through it. */
  readonly table?: number;
}

function isSame(a: Learnt, b: Learnt): boolean {
  const [x, y] = [a.route, b.route];
  return (
    a.port === b.port &&
    a.nextHop === b.nextHop &&
    a.table === b.table &&
    samePrefix(x.prefix, y.prefix) &&
    x.protocol === y.protocol &&
    x.metric === y.metric
  );
}

/** Gives each instance the kernel's routes through its access ports, as RPF routes. */
export class RpfService implements Service {
  private readonly tables: KernelTables;
  private readonly updates: BackgroundTask;
  private readonly learnt = new Map<string, readonly Learnt[]>();
  /** By ifindex. */
  private readonly ports = new Map<number, PortPlace>();
  private readonly tablesOf = new Map<string, Set<number>>();
  private readonly changedTables = new Set<number>();
  private havePortsChanged = true;
  private readonly warnings: Warnings;
  private pausedUntil = 0;
  private limitCount = 0;
  private readonly releaseRestart: () => void;

  constructor(
    private config: Config,
    private readonly context: Uses<
      'log' | 'clock' | 'guarded' | 'netlink' | 'interfaces' | 'rib' | 'overlay' | 'restart' | 'find'
    >,
    private readonly limit: number = LIMITS.kernelRoutes,
  ) {
    const { clock, log, netlink, interfaces } = context;
    const update = context.guarded(() => this.update());
    this.updates = new BackgroundTask(clock, UPDATES, () => Promise.resolve(update()));
    this.tables = new KernelTables({
      clock,
      log,
      netlink,
      limit,
      isWanted: (ifindex) => this.ports.get(ifindex)?.table !== undefined,
      changed: (table) => {
        this.changedTables.add(table);
        this.updateSoon();
      },
    });
    this.warnings = new Warnings(({ fields, message }) => {
      this.limitCount++;
      log.warn(fields, message);
    });
    // The first stage, since BGP must not end its routes before MVPN has announced these.
    this.releaseRestart = context.restart.hold('igp');
    const portsChanged = (): void => {
      this.havePortsChanged = true;
      this.updateSoon();
    };
    interfaces.onChanged(portsChanged);
    interfaces.onPortsChanged(portsChanged);
    this.update();
  }

  reconfigure(config: Config): void {
    this.config = config;
    this.havePortsChanged = true;
    this.update();
  }

  stop(): void {
    this.tables.follow(new Set());
    this.updates.cancel();
  }

  counters(): Record<string, number> {
    return { 'rpf-route-limit': this.limitCount };
  }

  diagnose(): Finding[] {
    const remedy = 'list the prefixes of the sources in source-routes';
    return this.limitProblems().map((problem) => warning('rpf', problem, remedy));
  }

  rows(): RpfRow[] {
    return this.config.instances.flatMap(({ name }) => this.context.rib.rpfRoutes(name).map(rpfRow));
  }

  private updateSoon(): void {
    this.updates.request(this.pausedUntil - this.context.clock.now());
  }

  private update(): void {
    const havePortsChanged = this.havePortsChanged;
    if (havePortsChanged) this.readPorts();
    for (const instance of new Set([...this.tablesOf.keys(), ...this.learnt.keys()])) {
      const tables = [...(this.tablesOf.get(instance) ?? [])];
      if (havePortsChanged || tables.some((table) => this.changedTables.has(table)))
        this.learn(instance, tables);
    }
    this.changedTables.clear();
    this.warnings.replace(this.limitProblems().map((message) => ({ message, fields: {} })));
    if (this.tables.isLoaded) this.releaseRestart();
  }

  /** Outside a VRF all instances share the main table. It is `public`'s, and tells a VPN nothing. */
  private readPorts(): void {
    const { interfaces } = this.context;
    const vrfs = new Map(interfaces.all().map((device) => [device.ifindex, device.vrfTable]));
    const following = new Set(
      this.config.instances.flatMap(({ name, kernelRpf }) => (kernelRpf ? name : [])),
    );
    const limitsBefore = this.limitProblems().length;
    this.ports.clear();
    this.tablesOf.clear();
    this.havePortsChanged = false;
    for (const { name, role, instance } of interfaces.ports()) {
      const device = interfaces.get(name);
      if (!device || role === 'daemon') continue;
      if (role !== 'access' || instance === undefined) {
        this.ports.set(device.ifindex, { instance, kind: role === 'core' ? CORE : undefined });
        continue;
      }
      const found = vrfs.get(device.master ?? 0) ?? (instance === PUBLIC ? RT_TABLE_MAIN : undefined);
      const table = following.has(instance) ? found : undefined;
      this.ports.set(device.ifindex, { instance, kind: { kind: 'own', name, up: device.up }, table });
      if (table !== undefined)
        this.tablesOf.set(instance, (this.tablesOf.get(instance) ?? new Set()).add(table));
    }
    this.tables.follow(new Set([...this.tablesOf.values()].flatMap((tables) => [...tables])));
    if (this.limitProblems().length !== limitsBefore) this.tables.refit();
  }

  private learn(instance: string, tables: readonly number[]): void {
    const learnt = tables.flatMap((table) => {
      const portAt = (ifindex: number): PortKind | undefined => {
        const port = this.ports.get(ifindex);
        if (port?.kind?.kind === 'own' && port.table !== table) return FOREIGN;
        return (port?.instance ?? instance) === instance ? port?.kind : FOREIGN;
      };
      return FAMILIES.flatMap((family) => {
        const routes = this.tables.mirror(table, family)?.routes() ?? new Map<string, never[]>();
        const selected = selectRpfRoutes({ routes, portAt, pathsOf: (route) => this.tables.pathsOf(route) });
        return selected.map(({ route, port, nextHop }): Learnt => ({ route, port, nextHop, table }));
      });
    });
    if (sameListBy(learnt, this.learnt.get(instance) ?? [], isSame)) return;
    if (learnt.length > 0) this.learnt.set(instance, learnt);
    else this.learnt.delete(instance);
    this.pausedUntil = Math.max(
      this.pausedUntil,
      this.context.clock.now() + PAUSE_MS_PER_ROUTE * learnt.length,
    );
    const source = (): RpfEntry[] => this.entriesOf(instance, learnt);
    this.context.overlay.setRpfRoutes(instance, learnt.length > 0 ? source : undefined);
  }

  /** Called again after each election, since membership then offers its own routes anew. */
  private entriesOf(instance: string, learnt: readonly Learnt[]): RpfEntry[] {
    const links = this.context.find('hosts')?.(instance);
    return learnt.flatMap(({ route: { prefix, protocol, metric }, port, nextHop, table }): RpfEntry | [] => {
      const kernel = { table, protocol, metric };
      if (port === undefined) return { instance, prefix, forwards: false, isConnected: false, kernel };
      // Membership offers a link's subnets when they are usable. MVPN must not announce them sooner or for longer.
      const isSubnet = protocol === RTPROT_KERNEL && prefix.length < hostPrefix(prefix.address).length;
      if (isSubnet || !this.context.interfaces.get(port)?.up) return [];
      const family = familyOf(prefix.address);
      const { forwards = false, mayLoop = false } = links?.sourcePolicy(port, family) ?? {};
      // Where the route must also keep traffic off its link, a default would keep off every remote source.
      if (mayLoop && isDefaultRoute(family, prefix.length)) return [];
      const isConnected = nextHop === undefined;
      return { instance, prefix, port, forwards, isLoose: !mayLoop, isConnected, nextHop, kernel };
    });
  }

  private limitProblems(): string[] {
    const tables = new Set([...this.tablesOf.values()].flatMap((each) => [...each]));
    return [...tables].flatMap((table) =>
      FAMILIES.flatMap((family) =>
        [...(this.tables.mirror(table, family)?.floors.values() ?? [])].flatMap((floor) => {
          const port = this.ports.get(floor.ifindex);
          if (port?.table !== table || port.kind?.kind !== 'own') return [];
          const cause = `table ${table} has more than ${this.limit} IPv${family} routes`;
          return `${cause}, so RPF ignores ${describeFloor(floor)} through ${port.kind.name}`;
        }),
      ),
    );
  }
}

export const rpfService: ServiceType<RpfService> = {
  name: 'rpf',
  isConfigured: ({ instances }) => instances.length > 0,
  start: (config, context) => new RpfService(config, context),
  views: { rpf: (service) => service.rows() },
};
