import { isDeepStrictEqual } from 'node:util';
import type { FlowName } from '../../bier/flows.js';
import type { PimConfig } from '../../config/sections/pim.js';
import type { InstanceConfig } from '../../config/types.js';
import { type Address, familyOf, samePrefix } from '../../net/address.js';
import type { Link } from '../../net/link.js';
import type { RibReader } from '../../rib/client.js';
import { isDefaultRoute, type RpfEntry } from '../../rib/rpf.js';
import { sameListBy } from '../../util/lists.js';
import type { FlowRow } from '../flow-rows.js';
import type { FlowTableReader } from '../flow-table.js';
import { NO_SOURCE } from '../source-filter.js';
import type { AccessLinks } from '../access-links.js';
import { isSsmGroup } from '../group-ranges.js';
import type { RegisteredSources } from '../registered-sources.js';
import { demandOfFilter, demandOfRows, filterOfDemand, sourceRows, uniteDemands } from './demands.js';
import { PimRouter } from './router.js';
import type { Demand, PimEnvironment, PimRpfRoute } from './types.js';

/** PIM's name in an instance's interest. */
const PIM = 'pim';

export type PimInstanceConfig = InstanceConfig & { readonly pim: PimConfig };

export interface PimInstanceContext extends Pick<
  PimEnvironment,
  'clock' | 'random' | 'log' | 'count' | 'neighborsChanged' | 'monitorPeers' | 'watchData'
> {
  readonly membership: AccessLinks;
  readonly rib: Pick<RibReader, 'rpfRoutes' | 'rpfRouteTo'>;
  readonly flows: FlowTableReader;
  readonly registered: RegisteredSources;
  linkNamed(name: string): Link;
  packets(name: FlowName): number;
  setFlowRows(group: Address, rows: readonly FlowRow[]): void;
}

function isSameRoute(a: RpfEntry, b: RpfEntry): boolean {
  return (
    samePrefix(a.prefix, b.prefix) &&
    a.port === b.port &&
    a.nextHop === b.nextHop &&
    a.isConnected === b.isConnected
  );
}

/** Connects a PimRouter to its instance's hosts, RPF routes and flows. */
export class PimInstance {
  readonly router: PimRouter;
  private ports = new Set<string>();
  /** The RPF routes that the trees follow now. */
  private routes: readonly RpfEntry[] = [];
  private isCutOff = false;
  private readonly stopWatchingRoutes: () => void;
  private readonly stopWatchingRouters: () => void;

  constructor(
    private config: PimInstanceConfig,
    private readonly context: PimInstanceContext,
  ) {
    const instance = config.name;
    const environment: PimEnvironment = {
      ...context,
      isSourceSpecific: (group) => isSsmGroup(this.config.membership, group),
      isCutOff: () => this.isCutOff,
      forwardersOn: (port, family, claimant) => context.membership.forwardersOn(port, family, claimant),
      routeTo: (address, isRp) => this.routeTo(address, isRp),
      packets: (source, group) => context.packets({ instance, source, group }),
      forward: (group, ports, sending) => this.forward(group, ports, sending),
      announce: (source, group, isActive) => context.registered.set({ instance, source, group }, isActive),
    };
    this.router = new PimRouter(environment, (name) => context.linkNamed(name));
    this.stopWatchingRoutes = context.membership.watchRoutes(() => {
      if (this.isCutOff !== context.membership.isCutOff) this.configureRouter();
    });
    this.stopWatchingRouters = context.membership.watchRouters({
      greet: (port, family) => this.router.interfaceOn(port, family)?.greet(),
      lost: (port, family, mac) => this.router.interfaceOn(port, family)?.loseRouter(mac),
      forwardersChanged: (port, family) => this.router.interfaceOn(port, family)?.followForwarders(),
    });
    this.reconfigure(config);
  }

  reconfigure(config: PimInstanceConfig): void {
    this.config = config;
    this.rpfRoutesChanged();
    this.configureRouter();
    const ports = new Set(config.pim.interfaces.map(({ name }) => name));
    if (isDeepStrictEqual(ports, this.ports)) return;
    this.takeOver(ports);
    for (const { instance, group } of [...this.context.flows.allGroups()]) {
      if (instance === config.name) this.flowsChanged(group);
    }
  }

  /** To be called when any contributor's rows for one of this instance's groups have changed. */
  flowsChanged(group: Address): void {
    const demands = [...this.context.flows.rowsOf(this.config.name, group)].map(([contributor, rows]) =>
      // Of the rows that name a PIM port, only static joins do not come from PIM itself.
      demandOfRows(rows, (port) => contributor === 'static' || !this.ports.has(port)),
    );
    this.router.setOutside(group, uniteDemands(demands));
  }

  rpfRoutesChanged(): void {
    const routes = this.context.rib.rpfRoutes(this.config.name);
    if (sameListBy(routes, this.routes, isSameRoute)) return;
    this.routes = routes;
    this.router.reroute();
  }

  close(): void {
    this.stopWatchingRoutes();
    this.stopWatchingRouters();
    this.takeOver(new Set());
    this.router.close();
  }

  /** A router that is cut off from the core advertises DR priority 0, so that any other router serves the hosts. */
  private configureRouter(): void {
    const { pim } = this.config;
    this.isCutOff = this.context.membership.isCutOff;
    const yielding = pim.interfaces.map((each) => ({ ...each, drPriority: 0 }));
    this.router.configure(this.isCutOff ? { ...pim, interfaces: yielding } : pim);
  }

  /** Takes the hosts of these ports from IGMP and MLD, and gives back those of the others. */
  private takeOver(ports: Set<string>): void {
    const { membership } = this.context;
    const former = this.ports;
    this.ports = ports;
    for (const family of [4, 6] as const) {
      for (const port of former) if (!ports.has(port)) membership.delegate(port, family, undefined);
      for (const port of ports) {
        if (former.has(port)) continue;
        membership.delegate(port, family, (group, filter) => {
          this.router.setMembers(port, group, demandOfFilter(filter));
        });
      }
    }
  }

  private forward(group: Address, ports: ReadonlyMap<string, Demand>, sending: readonly Address[]): void {
    const { interest } = this.context.membership;
    for (const [port, demand] of ports) interest.set(PIM, port, group, filterOfDemand(demand));
    for (const port of interest.ports(group).keys())
      if (!ports.has(port)) interest.set(PIM, port, group, NO_SOURCE);
    this.context.setFlowRows(group, sourceRows(ports, sending));
  }

  private routeTo(address: Address, isRp = false): PimRpfRoute | undefined {
    const route = this.context.rib.rpfRouteTo(this.config.name, address);
    // MVPN overrules the kernel's default route for a source across the core, but an RP has no flow to do that by.
    if (isRp && this.config.mvpn && route?.kernel && isDefaultRoute(familyOf(address), route.prefix.length))
      return undefined;
    return route && { port: route.port, nextHop: route.nextHop, connected: route.isConnected };
  }
}
