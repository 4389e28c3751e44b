// Gathers what the configuration and each service contribute, and hands the sum to the data plane.
import type { Root, RpfRoute } from '../bier/flows.js';
import { isRfc8296 } from '../bier/header.js';
import type { RootName } from '../bier/root-names.js';
import { everyLabelRoot } from '../bier/roots.js';
import { sameAddresses, type BierRoutes } from '../bier/routes.js';
import type { Config } from '../config/types.js';
import type { Dataplane } from '../dataplane/dataplane.js';
import { familyOf, formatPrefix, hostPrefix, type Prefix } from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import { systemClock } from '../util/clock.js';
import { STATIC } from '../overlay/flow-rows.js';
import { FlowTable } from '../overlay/flow-table.js';
import { staticFlowRows } from '../overlay/static.js';
import { type BestBierRoutes, selectBierRoutes } from './birt.js';
import { staticBierRoutes } from '../underlay/static.js';
import { Listeners } from '../util/listeners.js';
import type { NextHopResolver } from './next-hop-resolver.js';

const PUBLIC = 'public';

export interface Contribution {
  readonly underlay: BierRoutes;
  readonly roots: readonly Root[];
  readonly rpfRoutes: readonly RpfRoute[];
}

const NOTHING: Contribution = {
  underlay: { tables: [], bierAddresses: [], bfrPrefixes: [] },
  roots: [],
  rpfRoutes: [],
};

function staticRoots({ instances }: Config): Root[] {
  return instances.flatMap(({ name, sourceAddress, staticRoots }) => {
    const own = sourceAddress === undefined ? [] : [hostPrefix(sourceAddress)];
    return [...own, ...staticRoots].map((prefix) => ({ prefix, instance: name }));
  });
}

/** Over MPLS and Ethernet, what has no label is public, and a label that all routers share names its instance. */
function labelRoots({ bier, instances }: Config): Root[] {
  const native = bier.subDomains.filter(({ encapsulation }) => isRfc8296(encapsulation));
  return instances.flatMap(({ name: instance, subDomain, labels, sharesLabels }) => {
    const labelled = Object.values((sharesLabels && labels) ?? {}).map((label) =>
      everyLabelRoot(subDomain, label),
    );
    const bare = instance === PUBLIC ? native.map(({ id }) => everyLabelRoot(id)) : [];
    return [...labelled, ...bare].map((prefix) => ({ prefix, instance }));
  });
}

/** Of items with the same key, the first. */
function distinct<Item>(items: readonly Item[], keyOf: (item: Item) => string): Item[] {
  const seen = new Set<string>();
  return items.filter((item) => seen.size < seen.add(keyOf(item)).size);
}

export class Tables {
  readonly flows: FlowTable;
  readonly routesChanged = new Listeners();
  routes: BestBierRoutes = selectBierRoutes(new Map());
  /** In order of preference. */
  private readonly contributions: Map<string, Contribution>;
  private readonly rootNames = new Map<string, readonly RootName[]>();
  private addressBlocks: readonly Prefix[] = [];
  private hasPublic = false;
  private holdsRoutes = false;
  private readonly stale = new Set<string>();
  private readonly alarm = new Alarm(systemClock, () => this.flush());

  constructor(
    private readonly dataplane: Dataplane,
    readonly resolver: NextHopResolver,
    serviceNames: readonly string[],
  ) {
    this.flows = new FlowTable(dataplane);
    this.contributions = new Map([STATIC, ...serviceNames].map((name) => [name, NOTHING]));
  }

  configure(config: Config): void {
    this.addressBlocks = config.bier.addressBlocks;
    this.hasPublic = config.instances.some(({ name }) => name === PUBLIC);
    this.stale.add('addresses');
    this.contribute(STATIC, {
      underlay: staticBierRoutes(config.bier),
      roots: [...staticRoots(config), ...labelRoots(config)],
    });
    this.flush();

    this.flows.setRoutedGroups(
      new Map(config.instances.map(({ name, routedGroups }) => [name, routedGroups])),
    );
    const wanted = new Map(config.instances.map((instance) => [instance.name, staticFlowRows(instance)]));
    this.flows.withdraw(STATIC, (instance, group) => wanted.get(instance)?.has(group) ?? false);
    for (const [instance, groups] of wanted) {
      for (const [group, rows] of groups) this.flows.setRows(STATIC, instance, group, rows);
    }
    this.flows.fillRoom();
  }

  contribute(name: string, parts: Partial<Contribution>): void {
    const before = this.contributions.get(name) ?? NOTHING;
    this.contributions.set(name, { ...before, ...parts });
    if (parts.underlay && !sameAddresses(before.underlay, parts.underlay)) this.stale.add('addresses');
    for (const part of Object.keys(parts)) this.stale.add(part);
    this.alarm.ringWithin(0);
  }

  setRootNames(name: string, names: readonly RootName[]): void {
    this.dataplane.setRootNames([...this.rootNames.set(name, names).values()].flat());
  }

  /** While held, the routes in use stay as they are. */
  holdRoutes(isHeld: boolean): void {
    if (this.holdsRoutes && !isHeld) {
      this.stale.add('addresses');
      this.alarm.ringWithin(0);
    }
    this.holdsRoutes = isHeld;
  }

  withdraw(name: string): void {
    this.contribute(name, NOTHING);
    this.flows.withdraw(name);
  }

  /** Everything contributed so far is in the data plane's maps. */
  async settled(): Promise<void> {
    this.flush();
    await this.resolver.settled();
    await this.dataplane.settled();
  }

  close(): void {
    this.alarm.cancel();
  }

  private flush(): void {
    const [underlay, roots] = [
      !this.holdsRoutes && this.stale.delete('underlay'),
      this.stale.delete('roots'),
    ];
    const addresses = this.stale.delete('addresses');
    if (this.stale.delete('rpfRoutes')) this.writeRpfRoutes();
    if (underlay) this.writeRoutes(addresses);
    if (addresses) this.writeBierAddresses();
    if (addresses || roots) this.writeRoots();
    if (underlay) this.routesChanged.call();
  }

  private writeRoutes(hasNewAddresses: boolean): void {
    this.routes = selectBierRoutes(
      new Map(Array.from(this.contributions, ([name, { underlay }]) => [name, underlay])),
      hasNewAddresses ? undefined : this.routes,
    );
    this.resolver.setTables(this.routes.tables);
  }

  private writeBierAddresses(): void {
    const addresses = [...this.addressBlocks, ...this.routes.bierAddresses.map(hostPrefix)];
    this.dataplane.setBierAddresses(distinct(addresses, formatPrefix));
  }

  private writeRoots(): void {
    const bfrPrefixes = this.hasPublic
      ? this.routes.bfrPrefixes.filter((address) => familyOf(address) === 6)
      : [];
    const roots = [
      ...[...this.contributions.values()].flatMap((contribution) => contribution.roots),
      ...bfrPrefixes.map((address) => ({ prefix: hostPrefix(address), instance: PUBLIC })),
    ];
    this.dataplane.setRoots(distinct(roots, ({ prefix }) => formatPrefix(prefix)));
  }

  private writeRpfRoutes(): void {
    const routes = [...this.contributions.values()].flatMap(({ rpfRoutes }) => rpfRoutes);
    this.dataplane.setRpfRoutes(
      distinct(routes, ({ instance, prefix }) => `${instance} ${formatPrefix(prefix)}`),
    );
  }
}
