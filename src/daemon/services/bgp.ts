import { isDeepStrictEqual } from 'node:util';
import { getHeapStatistics } from 'node:v8';
import { z } from 'zod';
import { type BgpClient, type Destination, nextHopOf } from '../../bgp/client.js';
import type { BgpRestart } from '../../bgp/deferral.js';
import type { BgpFamily } from '../../bgp/families.js';
import { acceptingRule } from '../../bgp/filter.js';
import { Speaker } from '../../bgp/speaker.js';
import type { RouteRow as SpeakerRouteRow } from '../../bgp/views.js';
import { overIpv6 } from '../../bier/header.js';
import type { Filter } from '../../config/sections/bgp-filter.js';
import type { BgpConfig } from '../../config/sections/bgp.js';
import type { Config } from '../../config/types.js';
import { Border } from '../../underlay/bgp/border.js';
import { Customers } from '../bgp/customers.js';
import { Guard } from '../bgp/guard.js';
import { Links } from '../bgp/links.js';
import { Listener } from '../bgp/listener.js';
import { checkListen } from '../bgp/port.js';
import { connect } from '../bgp/sockets.js';
import type { Exposition } from '../metrics/exposition.js';
import { ROUTE_OWNERS } from '../../rib/kernel-routes.js';
import type { NextHopTracker } from '../../rib/next-hop-tracker.js';
import type { Uses } from '../context/context.js';
import type { Service, ServiceType } from '../context/service.js';

export type { NeighborRow } from '../../bgp/views.js';

type Context = Uses<'log' | 'clock' | 'guarded' | 'interfaces' | 'rib' | 'underlay' | 'restart'>;

export interface RouteRow extends SpeakerRouteRow {
  /** Why a best unicast route is not in the kernel. */
  readonly problem?: string;
}

/** After a restart, how long other routers get to answer this router's routes with their own. */
const ANSWER_MS = 500;
const NOT_INSTALLING = 'bgp.install is empty, which is its default with a list of routers';
const UNICAST_FAMILIES = ['ipv4-unicast', 'ipv6-unicast'] as const;

/** V8 collects before garbage fills half of the free heap, so a heap this full is mostly live data. */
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
function restartOf({ restart, clock }: Context): BgpRestart | undefined {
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
  readonly provides: Service['provides'] = {
    vpnSignalling: { client: () => this.speaker.client(), uptimeMs: () => this.speaker.mvpnUptimeMs() },
  };
  readonly speaker: Speaker;
  private readonly listener: Listener;
  private readonly links: Links;
  private readonly nextHops: NextHopTracker;
  private readonly customers: Customers;
  private readonly guard: Guard;
  private readonly border: Border;
  private readonly installer: BgpClient;
  private installFilter: Filter;

  constructor(
    private config: Config,
    private readonly context: Context,
  ) {
    const { clock, log, rib, underlay } = context;
    const bgp = bgpOf(config);
    this.links = new Links(context, (address) => this.speaker.peer(address));
    this.listener = new Listener(context, bgp, (connection) => {
      this.links.calledBy(connection.remoteAddress);
      this.speaker.accept(connection.remoteAddress, connection);
    });
    this.nextHops = underlay.trackNextHops(ROUTE_OWNERS.bgp, {
      isVpnPort: (name) => this.guard.isVpnPort(name),
      costsChanged: () => {
        if (this.customers.hasMoved) this.placeNeighbors();
        this.guard.exitsChanged();
        this.speaker.routesChanged();
        this.border.costsChanged();
      },
    });
    this.customers = new Customers((address) => this.nextHops.exitTo(address)?.port);
    this.guard = new Guard(config, {
      clock,
      exitTo: (address) => this.nextHops.exitTo(address),
      addressesOf: (port) => context.interfaces.get(port)?.addresses ?? [],
      bierRoutes: () => rib.bierRoutes(),
      igpPrefixes: () => [...rib.igpRoutes()].flatMap(({ prefix, external }) => (external ? [] : prefix)),
      changed: () => this.speaker.domainChanged(),
    });
    const placed = this.customers.place(config);
    const costTo = this.nextHops.costTo.bind(this.nextHops);
    this.speaker = new Speaker(
      bgpOf(placed),
      {
        clock,
        log,
        random: Math.random,
        isShortOfMemory,
        transport: {
          costTo,
          linkOf: (address) => (costTo(address) === 0 ? this.nextHops.exitTo(address)?.port : undefined),
          connect: (neighbor, done) => connect(context, neighbor, this.links.addressOf(neighbor), done),
        },
        guard: {
          refusalOf: (route) => this.guard.refusalOf(route),
          isDiverted: (address) => this.nextHops.isDiverted(address),
        },
        sessionsChanged: () => {
          context.restart.checkpoint(() => this.speaker.restartNeighbors());
          this.border.sessionsChanged();
          this.links.sessionsChanged();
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
      rib,
      underlay,
      isRestart: context.restart.isPending('routes'),
      receiveStates: () => this.speaker.receiveStates('ipv6-unicast'),
      isIgpListening: () => rib.isIgpListening(),
    });
    const interiorChanged = (): void => {
      this.guard.updateSoon();
      this.border.interiorChanged();
    };
    rib.onBierRoutesChanged(interiorChanged);
    rib.onIgpRoutesChanged(interiorChanged);
    context.interfaces.onChanged(() => {
      this.guard.updateSoon();
      this.speaker.addressesChanged();
      this.listener.interfacesChanged();
      this.links.interfacesChanged();
    });
    this.links.reconfigure(bgp.neighbors);
    this.guard.reconfigure(placed);
    this.installFilter = bgp.install;
    this.installer = this.speaker.client();
    for (const family of UNICAST_FAMILIES) {
      this.installer.watch(family, (destination) => {
        this.guard.learn(destination);
        this.install(family, destination);
      });
    }
  }

  reconfigure(config: Config): void {
    const bgp = bgpOf(config);
    this.listener.reconfigure(bgp);
    this.config = config;
    this.placeNeighbors();
    this.links.reconfigure(bgp.neighbors);
    this.nextHops.refreshSoon();
    if (!isDeepStrictEqual(this.installFilter, bgp.install)) this.installer.replay();
    this.installFilter = bgp.install;
    this.border.reconfigure(config);
  }

  portsChanged(config: Config): void {
    this.config = config;
    this.placeNeighbors();
    this.nextHops.refreshSoon();
  }

  stop(): void {
    this.listener.close();
    this.links.close();
    this.guard.stop();
    this.border.stop();
    this.speaker.stop();
  }

  counters(): Record<string, number> {
    const refused = this.nextHops.kernel.refused;
    return {
      ...this.speaker.counters,
      ...this.border.counters,
      ...this.links.counters,
      'bgp-route-refused': refused,
    };
  }

  metrics(out: Exposition): void {
    out.add(this.speaker.neighbors(), ({ address }) => ({ neighbor: address }), {
      bierd_bgp_session_up: [
        'Whether the BGP session is established.',
        ({ state }) => Number(state === 'established'),
      ],
      bierd_bgp_accepted_routes: ['Routes accepted from the BGP neighbour.', ({ accepted }) => accepted],
      bierd_bgp_advertised_routes: [
        'Routes advertised to the BGP neighbour.',
        ({ advertised }) => advertised,
      ],
    });
  }

  *routeRows(): Generator<RouteRow> {
    for (const row of this.speaker.eachRoute()) {
      const isCandidate = row.state === 'best' && row.family.endsWith('-unicast');
      const isUnwanted = this.installFilter.length === 0 && row.neighbor !== undefined;
      const problem = isCandidate
        ? isUnwanted
          ? NOT_INSTALLING
          : this.nextHops.problem(row.route)
        : undefined;
      yield problem === undefined ? row : { ...row, problem };
    }
  }

  private placeNeighbors(): void {
    const placed = this.customers.place(this.config);
    this.guard.reconfigure(placed);
    this.speaker.reconfigure(bgpOf(placed));
  }

  /** Installs the best path of a destination if it was learnt and passes the filter, or else removes it. */
  private install(family: BgpFamily, { nlri, paths: [best] }: Destination): void {
    if (nlri.type !== 'prefix') return;
    const isAccepted = best?.peer && acceptingRule(this.installFilter, family, nlri, best.attributes);
    this.nextHops.setRoute(nlri.prefix, isAccepted && nextHopOf(best));
  }
}

export const bgpService: ServiceType<BgpService> = {
  name: 'bgp',
  isConfigured: ({ bgp }) => bgp !== undefined,
  check: (config) => checkListen(bgpOf(config).listen),
  reportsOn: ({ bier }) => overIpv6(bier.subDomains).map(({ id }) => id),
  start: (config, context) => new BgpService(config, context),
  views: {
    'bgp neighbors': ({ speaker }) => speaker.neighbors(),
    'bgp routes': (service) => service.routeRows(),
  },
};
