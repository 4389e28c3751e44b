import { isDeepStrictEqual } from 'node:util';
import { getHeapStatistics } from 'node:v8';
import { z } from 'zod';
import type { BgpClient } from '../../bgp/client.js';
import type { BgpRestart } from '../../bgp/deferral.js';
import { Speaker } from '../../bgp/speaker.js';
import type { RouteRow as SpeakerRouteRow } from '../../bgp/views.js';
import { overIpv6 } from '../../bier/header.js';
import type { Filter } from '../../config/sections/bgp-filter.js';
import type { BgpConfig } from '../../config/sections/bgp.js';
import type { Config } from '../../config/types.js';
import { Border } from '../../underlay/bgp/border.js';
import type { UnicastRoute } from '../../rib/unicast.js';
import { Customers } from '../bgp/customers.js';
import { Guard } from '../bgp/guard.js';
import { checkPort, connect, Listener } from '../bgp/sockets.js';
import { Unicast } from '../../rib/next-hop-tracker.js';
import type { Service, ServiceContext, ServiceType } from '../context/service.js';
import { isisService, type IsisService } from './isis.js';

export type { NeighborRow } from '../../bgp/views.js';

export interface RouteRow extends SpeakerRouteRow {
  /** Why a best unicast route is not in the kernel. */
  readonly problem?: string;
}

/** For other routers to answer the routes that this one sends after a restart. */
const ANSWER_MS = 500;
const UNICAST_FAMILIES = ['ipv4-unicast', 'ipv6-unicast'] as const;

/** V8 collects before garbage fills half of the room that is left, so most of this is live. */
const MAX_HEAP_SHARE = 0.85;

function isShortOfMemory(): boolean {
  const { used_heap_size: used, heap_size_limit: limit } = getHeapStatistics();
  return used > MAX_HEAP_SHARE * limit;
}

function bgpOf({ bgp }: Config): BgpConfig {
  if (!bgp) throw new Error('BGP is not configured');
  return bgp;
}

/** Undefined after a cold start. */
function restartOf({ restart, clock }: ServiceContext): BgpRestart | undefined {
  const neighbors = restart.restore(z.array(z.string()));
  if (!neighbors) return undefined;
  const [releaseRoutes, releaseFlows] = [restart.hold('routes'), restart.hold('flows')];
  return {
    neighbors,
    isIgpReady: () => !restart.isPending('igp'),
    resumed() {
      releaseRoutes();
      clock.after(ANSWER_MS, releaseFlows);
    },
  };
}

export class BgpService implements Service {
  /** Other services take a `client()` of it, and close that when they stop. It lasts through reloads. */
  readonly speaker: Speaker;
  private readonly listener: Listener;
  private readonly unicast: Unicast;
  private readonly customers: Customers;
  private readonly guard: Guard;
  private readonly border: Border;
  private readonly installer: BgpClient;
  private installFilter: Filter;
  private igp: { service: IsisService; unwatch: () => void } | undefined;

  constructor(
    private config: Config,
    private readonly context: ServiceContext,
  ) {
    const { clock, log } = context;
    const bgp = bgpOf(config);
    this.listener = new Listener(context, bgp.neighbors, (from, connection) =>
      this.speaker.accept(from, connection),
    );
    this.unicast = new Unicast(context, {
      igpMetric: (prefix) => this.igp?.service.routing?.routes.get(prefix)?.metric,
      isVpnPort: (name) => this.guard.isVpnPort(name),
      costsChanged: () => {
        if (this.customers.hasMoved) this.placeNeighbors();
        this.guard.exitsChanged();
        this.speaker.routesChanged();
        this.border.costsChanged();
      },
    });
    this.customers = new Customers((address) => this.unicast.exitTo(address)?.port);
    this.guard = new Guard(config, {
      clock,
      exitTo: (address) => this.unicast.exitTo(address),
      addressesOf: (port) => context.interfaceState(port)?.addresses ?? [],
      bierRoutes: () => context.routes(),
      igpPrefixes: () => [...this.isisRoutes()].flatMap(({ prefix, external }) => (external ? [] : prefix)),
      changed: () => this.speaker.domainChanged(),
    });
    const placed = this.customers.place(config);
    const costTo = this.unicast.costTo.bind(this.unicast);
    this.speaker = new Speaker(
      bgpOf(placed),
      {
        clock,
        log,
        random: Math.random,
        isShortOfMemory,
        transport: { costTo, connect: (neighbor, done) => connect(context, neighbor, done) },
        guard: {
          refusalOf: (route) => this.guard.refusalOf(route),
          isDiverted: (address) => this.unicast.isDiverted(address),
        },
        sessionsChanged: () => {
          context.restart.checkpoint(() => this.speaker.restartNeighbors());
          this.border.sessionsChanged();
        },
      },
      restartOf(context),
    );
    this.border = new Border(config, {
      clock,
      log,
      costTo,
      bgp: this.speaker.client(),
      redistributor: this.speaker.client(),
      bierRoutes: () => context.routes(),
      isisRoutes: () => this.isisRoutes(),
      isRestart: context.restart.isPending('routes'),
      receiveStates: () => this.speaker.receiveStates('ipv6-unicast'),
      isIgpListening: () => this.igp?.service.isListening ?? false,
      setFindings: (findings) => void context.setFindings(findings),
      setUnderlay: (underlay) => context.setUnderlay(underlay),
      setIsisExternal: (external) => this.igp?.service.isis.setExternal(external),
    });
    context.onRoutesChanged(() => this.interiorChanged());
    context.onInterfacesChanged(() => {
      this.guard.updateSoon();
      this.speaker.addressesChanged();
    });
    this.followIsis();
    this.guard.reconfigure(placed);
    this.installFilter = bgp.install;
    this.installer = this.speaker.client();
    for (const family of UNICAST_FAMILIES) {
      this.installer.watch(family, (destination) => {
        this.guard.learn(destination);
        this.unicast.offer(family, destination, this.installFilter);
      });
    }
  }

  reconfigure(config: Config): void {
    const bgp = bgpOf(config);
    this.listener.setPasswords(bgp.neighbors);
    this.followIsis();
    this.config = config;
    this.placeNeighbors();
    this.unicast.refreshSoon();
    if (!isDeepStrictEqual(this.installFilter, bgp.install)) this.installer.replay();
    this.installFilter = bgp.install;
    this.border.reconfigure(config);
  }

  stop(): void {
    this.listener.close();
    this.igp?.unwatch();
    this.guard.stop();
    this.border.stop();
    this.speaker.stop();
    this.unicast.close();
  }

  counters(): Record<string, number> {
    const refused = this.unicast.kernelRoutes.refused;
    return { ...this.speaker.counters, ...this.border.counters, 'bgp-route-refused': refused };
  }

  *routeRows(): Generator<RouteRow> {
    for (const row of this.speaker.eachRoute()) {
      const isCandidate = row.state === 'best' && row.family.endsWith('-unicast');
      const problem = isCandidate ? this.unicast.problem(row.route) : undefined;
      yield problem === undefined ? row : { ...row, problem };
    }
  }

  private placeNeighbors(): void {
    const placed = this.customers.place(this.config);
    this.guard.reconfigure(placed);
    this.speaker.reconfigure(bgpOf(placed));
  }

  private isisRoutes(): Iterable<UnicastRoute> {
    return this.igp?.service.routing?.routes.values() ?? [];
  }

  private interiorChanged(): void {
    this.guard.updateSoon();
    this.border.interiorChanged();
  }

  /** A reload may have started or stopped it. */
  private followIsis(): void {
    this.igp?.unwatch();
    const service = this.context.sibling(isisService);
    const changed = (): void => {
      this.unicast.refreshSoon();
      this.interiorChanged();
    };
    this.igp = service && { service, unwatch: service.routingChanged.add(changed) };
  }
}

export const bgpService: ServiceType<BgpService> = {
  name: 'bgp',
  isConfigured: ({ bgp }) => bgp !== undefined,
  check: (_, running) => (running ? undefined : checkPort()),
  learnsIn: ({ bier }) => overIpv6(bier.subDomains).map(({ id }) => id),
  start: (config, context) => new BgpService(config, context),
  views: {
    'bgp neighbors': ({ speaker }) => speaker.neighbors(),
    'bgp routes': (service) => service.routeRows(),
  },
};
