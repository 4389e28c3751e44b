import { hostname } from 'node:os';
import { z } from 'zod';
import type { Domain } from '../../bier/domain.js';
import { type BierNeighbor, distinctNeighbors, sameBierRoutes } from '../../bier/routes.js';
import type { Config } from '../../config/types.js';
import { ETH_P_802_2 } from '../../linux/packet-socket.js';
import { readSysctl } from '../../linux/sysctl.js';
import { addressBytes, familyOf } from '../../net/address.js';
import type { DomainReport } from '../../rib/domain-report.js';
import { Isis, type IsisRouting } from '../../underlay/isis/isis.js';
import { ETHERTYPE_JUMBO_LLC, MULTICAST_MACS } from '../../underlay/isis/packet/code-points.js';
import { type IsisSettings, isisSettings } from '../../underlay/isis/settings.js';
import type { RouteRow, Summary } from '../../underlay/isis/views.js';
import { refuseOtherSpeakers, SpeakerGuard } from '../isis/speaker-guard.js';
import { KernelRoutes, ROUTE_OWNERS } from '../../rib/kernel-routes.js';
import { Listeners } from '../../util/listeners.js';
import { GRACE_PERIOD_MS } from '../restart/graceful-restart.js';
import type { LinkOptions, Service, ServiceContext, ServiceType } from '../context/service.js';
import { bfdFor } from './bfd.js';

export type { AlternateRow } from '../../underlay/link-state/fast-reroute.js';
export type { BierInfoRow, LspRow, NeighborRow, RouteRow, Summary } from '../../underlay/isis/views.js';

const ACTIVE_LINK: LinkOptions = {
  etherTypes: [ETH_P_802_2, ETHERTYPE_JUMBO_LLC],
  multicast: MULTICAST_MACS,
  // A neighbour that comes up may send its whole database during one run of SPF.
  receiveBufferBytes: 4 << 20,
};
const PASSIVE_LINK: LinkOptions = { etherTypes: [] };

const memoSchema = z.object({
  systemId: z.string(),
  circuits: z.array(
    z.object({
      name: z.string(),
      id: z.int().min(1).max(0xffffffff),
      hellos: z.array(z.object({ mac: z.mac(), pdu: z.hex() })),
    }),
  ),
});

function settingsOf(config: Config): IsisSettings {
  if (!config.isis) throw new Error('IS-IS is not configured');
  return isisSettings(config, config.isis, hostname());
}

export class IsisService implements Service {
  readonly isis: Isis;
  readonly routingChanged = new Listeners();
  routing: IsisRouting | undefined;
  /** It does not know yet which routes it will have. */
  isListening = true;
  private readonly kernelRoutes: KernelRoutes;
  private coreInterfaces: readonly string[];
  /** Runs of SPF whose results are not in the data plane yet. */
  private runsUnderWay = 0;
  private systemId: string;

  constructor(
    config: Config,
    private readonly context: ServiceContext,
  ) {
    const family = familyOf(config.bier.prefix);
    if (readSysctl(`net/ipv${family}/conf/all/forwarding`) === '0') {
      const remedy = `sysctl -w net.ipv${family}.conf.all.forwarding=1`;
      context.log.warn(
        { remedy },
        `IPv${family} forwarding is off, so unicast that IS-IS draws here is dropped`,
      );
    }
    const { restart } = context;
    const memo = restart.restore(memoSchema);
    const settings = settingsOf(config);
    this.systemId = settings.systemId;
    this.coreInterfaces = config.bier.interfaces;
    const former = memo?.systemId === this.systemId ? memo.circuits : undefined;
    if (former) this.routingChanged.add(restart.hold('igp'));
    restart.after('routes', () => this.isis.resume());
    const guard = new SpeakerGuard(context);
    this.isis = new Isis(
      {
        clock: context.clock,
        random: Math.random,
        log: context.log,
        openLink: (name, passive) =>
          passive ? context.openLink(name, PASSIVE_LINK) : guard.openLink(name, ACTIVE_LINK),
        monitorPeers: bfdFor('isis', context),
        onRouting: (routing, isRepair) => (isRepair ? this.repair(routing) : this.use(routing)),
        onFindings: (findings) => this.report(findings),
        isForwarding: () => this.runsUnderWay === 0 && this.kernelRoutes.isSettled,
        onAdjacencies: () =>
          restart.checkpoint(() => ({ systemId: this.systemId, circuits: this.isis.checkpoint() })),
      },
      settings,
      former,
    );
    this.kernelRoutes = new KernelRoutes(context, ROUTE_OWNERS.isis, [4, 6]);
    context.onInterfacesChanged(() => this.followMtus());
    this.followMtus();
  }

  reconfigure(config: Config): void {
    const settings = settingsOf(config);
    this.systemId = settings.systemId;
    this.coreInterfaces = config.bier.interfaces;
    this.isis.configure(settings);
    this.followMtus();
  }

  stop(): void {
    this.isis.stop();
    this.kernelRoutes.close();
  }

  leave(): void {
    this.isis.announceAbsence(GRACE_PERIOD_MS / 1000);
  }

  counters(): Record<string, number> {
    return { ...this.isis.counters, 'isis-route-refused': this.kernelRoutes.refused };
  }

  domain(): Domain {
    return this.isis.domain();
  }

  summary(): Summary {
    const summary = this.isis.summary();
    return { ...summary, settled: summary.settled && this.kernelRoutes.isSettled };
  }

  routeRows(): RouteRow[] {
    const rows = Array.from(this.routing?.routes ?? [], ([prefix, route]) => {
      const order = addressBytes(route.prefix.address);
      return { order, row: { ...route, prefix, problem: this.kernelRoutes.problem(prefix) } };
    });
    return rows.sort((a, b) => a.order.compare(b.order)).map(({ row }) => row);
  }

  private followMtus(): void {
    const states = this.coreInterfaces.map((name) => this.context.interfaceState(name));
    const mtus = states.flatMap((state) => (state?.up ? state.mtu : []));
    this.isis.setMtu(mtus.length > 0 ? Math.min(...mtus) : undefined);
  }

  private report(findings: DomainReport): void {
    const { context } = this;
    this.isListening = [...findings.values()].some(({ progress }) => progress === 'listening');
    this.runsUnderWay++;
    void context.setFindings(findings).then(() => context.afterTables(() => this.runsUnderWay--));
  }

  /** Repaired BIER neighbours carry their own next hops, so here the kernel goes last. */
  private repair(routing: IsisRouting): void {
    this.routing = routing;
    this.context.setUnderlay(routing.underlay);
    this.setKernelRoutes(routing);
  }

  /** BIER neighbours are resolved through the kernel's routes, so those to them go first. */
  private use(routing: IsisRouting): void {
    const before = this.routing;
    this.routing = routing;
    const { underlay } = routing;
    if (!before || !sameBierRoutes(before.underlay, underlay)) this.context.setUnderlay(underlay);
    const routed = distinctNeighbors(underlay.tables).filter(({ links }) => !links);
    this.setKernelRoutes(routing, routed);
    this.routingChanged.call();
  }

  private setKernelRoutes({ routes }: IsisRouting, urgent: readonly BierNeighbor[] = []): void {
    this.kernelRoutes.set(
      routes,
      urgent.map(({ address }) => address),
    );
    this.context.afterTables(() => this.kernelRoutes.proceed());
  }
}

export const isisService: ServiceType<IsisService> = {
  name: 'isis',
  isConfigured: ({ isis }) => isis !== undefined,
  interfaces: ({ isis }) => isis?.interfaces.map(({ name }) => name) ?? [],
  check: refuseOtherSpeakers,
  learnsIn: ({ bier }) => bier.subDomains.map(({ id }) => id),
  start: (config, context) => new IsisService(config, context),
  views: {
    'isis summary': (service) => service.summary(),
    'isis neighbors': ({ isis }) => isis.neighbors(),
    'isis database': ({ isis }) => isis.database(),
    'isis routes': (service) => service.routeRows(),
    'isis alternates': ({ isis }) => isis.alternates(),
  },
};
