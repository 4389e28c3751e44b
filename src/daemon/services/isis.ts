import { hostname } from 'node:os';
import { z } from 'zod';
import type { Config } from '../../config/types.js';
import { ETH_P_802_2 } from '../../linux/packet-socket.js';
import { readSysctl } from '../../linux/sysctl.js';
import { addressBytes, familyOf } from '../../net/address.js';
import { Isis } from '../../underlay/isis/isis.js';
import { ETHERTYPE_JUMBO_LLC, MULTICAST_MACS } from '../../underlay/isis/packet/code-points.js';
import { type IsisSettings, isisSettings } from '../../underlay/isis/settings.js';
import type { IsisRoute } from '../../underlay/isis/routes.js';
import type { RouteRow, Summary } from '../../underlay/isis/views.js';
import { refuseOtherSpeakers, SpeakerGuard } from '../isis/speaker-guard.js';
import type { IgpTable } from '../../rib/igp-table.js';
import type { Finding } from '../doctor/finding.js';
import { checkAdjacencies } from '../isis/diagnosis.js';
import type { Exposition } from '../metrics/exposition.js';
import { ROUTE_OWNERS } from '../../rib/kernel-routes.js';
import { GRACE_PERIOD_MS } from '../restart/graceful-restart.js';
import type { Uses } from '../context/context.js';
import type { Service, ServiceType } from '../context/service.js';
import type { LinkOptions } from '../kernel/link.js';

export type { AlternateRow } from '../../underlay/link-state/fast-reroute.js';
export type { BierInfoRow, LspRow, NeighborRow, RouteRow, Summary } from '../../underlay/isis/views.js';

const ACTIVE_LINK: LinkOptions = {
  etherTypes: [ETH_P_802_2, ETHERTYPE_JUMBO_LLC],
  multicast: MULTICAST_MACS,
  // A neighbour that comes up may send its whole database during one run of SPF.
  receiveBufferBytes: 4 << 20,
};
const PASSIVE_LINK: LinkOptions = { etherTypes: [] };

const checkpointSchema = z.object({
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
  private readonly table: IgpTable<IsisRoute>;
  private coreInterfaces: readonly string[];
  private systemId: string;

  constructor(
    config: Config,
    private readonly context: Uses<'log' | 'clock' | 'interfaces' | 'underlay' | 'restart' | 'find'>,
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
    const checkpoint = restart.restore(checkpointSchema);
    const settings = settingsOf(config);
    this.systemId = settings.systemId;
    this.coreInterfaces = config.bier.interfaces;
    const former = checkpoint?.systemId === this.systemId ? checkpoint.circuits : undefined;
    const endHold = former && restart.hold('igp');
    restart.after('routes', () => this.isis.resume());
    const table = context.underlay.openIgp<IsisRoute>(ROUTE_OWNERS.isis, () => this.isis.domain());
    this.table = table;
    const guard = new SpeakerGuard(context);
    this.isis = new Isis(
      {
        clock: context.clock,
        random: Math.random,
        log: context.log,
        openLink: (name, passive) =>
          passive ? context.interfaces.openLink(name, PASSIVE_LINK) : guard.openLink(name, ACTIVE_LINK),
        monitorPeers: context.find('liveness')?.('isis'),
        onRouting: (routing, isRepair) => {
          if (isRepair) return table.repair(routing);
          table.update(routing);
          endHold?.();
        },
        onReport: (report) => table.report(report),
        isForwarding: () => table.isForwarding,
        onAdjacencies: () =>
          restart.checkpoint(() => ({ systemId: this.systemId, circuits: this.isis.checkpoint() })),
      },
      settings,
      former,
    );
    context.underlay.watchRedistributed((routes) => this.isis.setExternal(routes));
    context.interfaces.onChanged(() => this.followMtus());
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
  }

  leave(): void {
    this.isis.announceAbsence(GRACE_PERIOD_MS / 1000);
  }

  counters(): Record<string, number> {
    return { ...this.isis.counters, 'isis-route-refused': this.table.kernel.refused };
  }

  metrics(out: Exposition): void {
    out.add(this.isis.neighbors(), (neighbor) => ({ interface: neighbor.interface }), {
      bierd_isis_adjacencies: ['IS-IS adjacencies that are up.', ({ state }) => Number(state === 'up')],
    });
  }

  diagnose(): Finding[] {
    return checkAdjacencies(this.isis.neighbors());
  }

  summary(): Summary {
    const summary = this.isis.summary();
    return { ...summary, settled: summary.settled && this.table.kernel.isSettled };
  }

  routeRows(): RouteRow[] {
    const rows = Array.from(this.table.routes, ([prefix, route]) => {
      const order = addressBytes(route.prefix.address);
      return { order, row: { ...route, prefix, problem: this.table.kernel.problem(prefix) } };
    });
    return rows.sort((a, b) => a.order.compare(b.order)).map(({ row }) => row);
  }

  private followMtus(): void {
    const states = this.coreInterfaces.map((name) => this.context.interfaces.get(name));
    const mtus = states.flatMap((state) => (state?.up ? state.mtu : []));
    this.isis.setMtu(mtus.length > 0 ? Math.min(...mtus) : undefined);
  }
}

export const isisService: ServiceType<IsisService> = {
  name: 'isis',
  isConfigured: ({ isis }) => isis !== undefined,
  interfaces: ({ isis }) => isis?.interfaces.map(({ name }) => name) ?? [],
  check: refuseOtherSpeakers,
  reportsOn: ({ bier }) => bier.subDomains.map(({ id }) => id),
  start: (config, context) => new IsisService(config, context),
  views: {
    'isis summary': (service) => service.summary(),
    'isis neighbors': ({ isis }) => isis.neighbors(),
    'isis database': ({ isis }) => isis.database(),
    'isis routes': (service) => service.routeRows(),
    'isis alternates': ({ isis }) => isis.alternates(),
  },
};
