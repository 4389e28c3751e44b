// The RIB. Protocols give it their routes and ask it for the others', each through its own client (client.ts).
// It selects the best, resolves their next hops, and hands the result to the data plane.
import type { Domain } from '../bier/domain.js';
import { PUBLIC, type Root } from '../bier/flows.js';
import type { RootName } from '../bier/root-names.js';
import { type BierRoutes, type Birt, sameAddresses } from '../bier/routes.js';
import type { BierConfig, Config } from '../config/types.js';
import type { Dataplane } from '../dataplane/dataplane.js';
import type { NextHops } from '../dataplane/types.js';
import { type Address, formatPrefix, hostPrefix, type Prefix } from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import { systemClock } from '../util/clock.js';
import { Listeners } from '../util/listeners.js';
import type { Log } from '../util/log.js';
import { AdjacencyCheck } from './adjacency-check.js';
import { type BestBierRoutes, NO_BIER_ROUTES, selectBierRoutes, STATIC_ROUTES } from './birt.js';
import { EffectiveConfig, type EffectiveConfigHost } from './effective-config.js';
import type { IgpTable } from './igp-table.js';
import { NextHopResolver, type ResolverKernel } from './next-hop-resolver.js';
import { Redistribution } from './redistribution.js';
import { configuredRoots, publicRoots } from './roots.js';
import { RpfTable } from './rpf.js';
import { withStaticTunnels } from './static-tunnels.js';
import { TunnelProbes } from './tunnel-probes.js';

export interface RibHost extends EffectiveConfigHost {
  readonly kernel: ResolverKernel;
  readonly dataplane: Pick<
    Dataplane,
    | 'setRoutes'
    | 'setBierAddresses'
    | 'setTunnelPeers'
    | 'setRoots'
    | 'setRootNames'
    | 'setRpfRoutes'
    | 'settled'
  >;
}

/** A protocol that keeps no LSDB, and has to ask the routers. */
export interface TopologySource {
  /** As last surveyed. Undefined if the protocol does not run in the sub-domain. */
  topology(subDomain: number): Domain | undefined;
  survey(subDomain: number): Promise<void>;
}

type Part = 'birts' | 'addresses' | 'roots' | 'rpf';

/** Of items with the same prefix, the first. */
function distinct<Item>(items: readonly Item[], prefixOf: (item: Item) => Prefix): Item[] {
  const seen = new Set<string>();
  return items.filter((item) => seen.size < seen.add(formatPrefix(prefixOf(item))).size);
}

/** The routers that may send through a tunnel. None without a sub-domain over MPLS. */
function mplsRouters({ subDomains }: BierConfig, bfrPrefixes: readonly Address[]): Address[] {
  const overMpls = subDomains.filter(({ encapsulation }) => encapsulation === 'mpls');
  if (overMpls.length === 0) return [];
  const configured = overMpls.flatMap(({ staticNeighbors, routers }) => [
    ...staticNeighbors.map(({ address }) => address),
    ...routers.map(({ prefix }) => prefix),
  ]);
  return configured.concat(bfrPrefixes);
}

export class Rib {
  /** The BIRTs in use. */
  bierRoutes: BestBierRoutes = selectBierRoutes(new Map());
  readonly bierRoutesChanged = new Listeners();
  /** The running IGPs, by name. */
  readonly igps = new Map<string, IgpTable>();
  /** The other protocols that know a topology, by name. */
  readonly topologies = new Map<string, TopologySource>();
  readonly igpRoutesChanged = new Listeners();
  readonly rpf = new RpfTable();
  readonly redistribution = new Redistribution();
  readonly resolver: NextHopResolver;
  readonly adjacency: AdjacencyCheck;
  readonly effective: EffectiveConfig;
  private readonly tunnelProbes: TunnelProbes;
  /** These two are by protocol, in order of preference. */
  private readonly offeredRoutes: Map<string, BierRoutes>;
  private readonly offeredRoots: Map<string, readonly Root[]>;
  private readonly rootNames = new Map<string, readonly RootName[]>();
  private addressBlocks: readonly Prefix[] = [];
  private hasPublic = false;
  private bier: BierConfig | undefined;
  private resolved: { readonly birts: readonly Birt[]; readonly hops: NextHops } | undefined;
  private isHeld = false;
  /** What the data plane has not been given yet. */
  private readonly dirty = new Set<Part>();
  private readonly alarm = new Alarm(systemClock, () => this.flush());

  /** Static routes are preferred, and then those of `protocols` in their order. */
  constructor(
    protocols: readonly string[],
    private readonly host: RibHost,
    log: Log,
  ) {
    const { kernel, checkpoints } = host;
    const names = [STATIC_ROUTES, ...protocols];
    this.offeredRoutes = new Map(names.map((name) => [name, NO_BIER_ROUTES]));
    this.offeredRoots = new Map(names.map((name) => [name, []]));
    this.resolver = new NextHopResolver(kernel, (birts, hops) => this.publish({ birts, hops }), log);
    this.adjacency = new AdjacencyCheck(kernel, this.resolver, checkpoints, log, () =>
      this.publish(this.resolved),
    );
    this.effective = new EffectiveConfig(this, host, log);
    this.tunnelProbes = new TunnelProbes(systemClock, {
      prober: () => host.prober(),
      mtuOf: (id) => this.effective.mtuStatus().find(({ subDomain }) => subDomain === id)?.mtu,
      settled: () => host.dataplane.settled(),
    });
    this.effective.mtuChanged.add(() => this.tunnelProbes.review());
    this.rpf.changed.add(() => this.flushSoon('rpf'));
  }

  configure(config: Config, staticRoutes: BierRoutes): void {
    this.addressBlocks = config.bier.addressBlocks;
    this.hasPublic = config.instances.some(({ name }) => name === PUBLIC);
    this.bier = config.bier;
    this.dirty.add('addresses');
    this.setBierRoutes(STATIC_ROUTES, staticRoutes);
    this.setRoots(STATIC_ROUTES, configuredRoots(config));
    this.flush();
  }

  setBierRoutes(protocol: string, routes: BierRoutes): void {
    if (!sameAddresses(this.offeredRoutes.get(protocol) ?? NO_BIER_ROUTES, routes))
      this.dirty.add('addresses');
    this.offeredRoutes.set(protocol, routes);
    this.flushSoon('birts');
  }

  setRoots(protocol: string, roots: readonly Root[]): void {
    this.offeredRoots.set(protocol, roots);
    this.flushSoon('roots');
  }

  setRootNames(protocol: string, names: readonly RootName[]): void {
    this.host.dataplane.setRootNames([...this.rootNames.set(protocol, names).values()].flat());
  }

  /** Takes back all that a protocol gave, except its root names. */
  withdraw(protocol: string): void {
    this.setBierRoutes(protocol, NO_BIER_ROUTES);
    this.setRoots(protocol, []);
    this.rpf.withdraw(protocol);
    this.redistribution.withdraw(protocol);
    this.topologies.delete(protocol);
    if (this.igps.delete(protocol)) this.igpRoutesChanged.call();
  }

  preferredIgp(): string | undefined {
    return [...this.offeredRoutes.keys()].find((protocol) => this.igps.has(protocol));
  }

  /** The routers and links that the preferred IGP knows, or else those of another protocol in the sub-domain. */
  topology(subDomain?: number): { protocol?: string; domain: Domain } {
    const igp = this.preferredIgp();
    if (igp !== undefined || subDomain === undefined)
      return { protocol: igp, domain: this.igps.get(igp ?? '')?.topology() ?? [] };
    for (const [protocol, source] of this.topologies) {
      const domain = source.topology(subDomain);
      if (domain) return { protocol, domain };
    }
    return { domain: [] };
  }

  /** Resolves once `topology` is up to date. */
  async survey(subDomain: number): Promise<void> {
    for (const source of this.topologies.values()) await source.survey(subDomain);
  }

  /** These BIRTs as the data plane gets them. */
  withTunnels<Table extends Birt>(tables: readonly Table[]): readonly Table[] {
    return this.bier
      ? withStaticTunnels(tables, this.bier, (each) => this.adjacency.needsTunnel(each))
      : tables;
  }

  /** While held, the BIRTs in use stay as they are. */
  holdBirts(isHeld: boolean): void {
    if (this.isHeld && !isHeld) this.flushSoon('addresses');
    this.isHeld = isHeld;
  }

  /** Resolves once everything given so far is in the data plane's maps. */
  async settled(): Promise<void> {
    this.flush();
    await this.resolver.settled();
    await this.host.dataplane.settled();
  }

  close(): void {
    this.alarm.cancel();
    this.tunnelProbes.close();
    this.adjacency.close();
    this.resolver.close();
  }

  private publish(resolved: Rib['resolved']): void {
    this.resolved = resolved;
    if (!resolved) return;
    const birts = this.withTunnels(resolved.birts);
    this.host.dataplane.setRoutes(birts, resolved.hops);
    this.tunnelProbes.setRoutes(birts, resolved.hops);
  }

  private flushSoon(part: Part): void {
    this.dirty.add(part);
    this.alarm.ringWithin(0);
  }

  private flush(): void {
    const { dataplane } = this.host;
    const birts = !this.isHeld && this.dirty.delete('birts');
    const [roots, addresses] = [this.dirty.delete('roots'), this.dirty.delete('addresses')];
    if (this.dirty.delete('rpf')) dataplane.setRpfRoutes(this.rpf.all());
    if (birts) {
      this.bierRoutes = selectBierRoutes(this.offeredRoutes, addresses ? undefined : this.bierRoutes);
      this.resolver.setTables(this.bierRoutes.tables);
    }
    if (addresses) {
      const prefixes = [...this.addressBlocks, ...this.bierRoutes.bierAddresses.map(hostPrefix)];
      dataplane.setBierAddresses(distinct(prefixes, (prefix) => prefix));
      const interior = [...this.igps.keys()].flatMap((igp) => this.offeredRoutes.get(igp)?.bfrPrefixes ?? []);
      const peers = new Set(this.bier && mplsRouters(this.bier, interior));
      dataplane.setTunnelPeers(Array.from(peers, hostPrefix));
    }
    if (addresses || roots) {
      const learnt = this.hasPublic ? publicRoots(this.bierRoutes.bfrPrefixes) : [];
      dataplane.setRoots(distinct([...this.offeredRoots.values(), learnt].flat(), ({ prefix }) => prefix));
    }
    if (birts) this.bierRoutesChanged.call();
  }
}
