import type { BierConfig, Config, InstanceConfig } from '../../config/types.js';
import { listVxlanFloodings, watchVxlanDevices } from '../../linux/vxlan.js';
import type { Watcher } from '../../linux/watcher.js';
import { Alarm } from '../../util/alarm.js';
import { Bmld, type BmldCounter } from '../../overlay/bmld/bmld.js';
import type { Capabilities } from '../context/capabilities.js';
import type { Uses } from '../context/context.js';
import type { Service, ServiceType } from '../context/service.js';
import { framesOf, safePayload } from './bmld-carrier.js';
import { bmldRows, type BmldRow } from './bmld-views.js';

/** One command causes several events, and scripts make devices by the hundred. */
const GATHER_DEVICES_MS = 5;

interface Running {
  readonly bmld: Bmld;
  config: InstanceConfig;
  /** Without this router's BFR-id while that is withheld, so that nothing is sent under it. */
  bier: BierConfig;
  /** The BFR-ids that had a route before their routers were heard, and may have missed messages. */
  readonly unconfirmed: Set<number>;
}

function bfrIdOf({ subDomains }: BierConfig, { subDomain }: InstanceConfig): number | undefined {
  return subDomains.find(({ id }) => id === subDomain)?.bfrId;
}

/** Carries each instance's BMLD over the data plane, and tells it of routes and VXLAN devices. */
class BmldService implements Service {
  private readonly running = new Map<string, Running>();
  private readonly devicesAlarm: Alarm;
  private devices: Watcher | undefined;
  private readonly counts: Record<BmldCounter, number> = {
    sent: 0,
    received: 0,
    malformed: 0,
    'unexpected-message': 0,
    'no-extension': 0,
    'unknown-sender': 0,
    'wrong-vpn': 0,
    'part-lost': 0,
    'bad-address': 0,
    'rate-limit': 0,
    'group-limit': 0,
    'source-limit': 0,
    'network-limit': 0,
    'query-limit': 0,
  };

  constructor(
    private readonly context: Uses<
      'clock' | 'netlink' | 'interfaces' | 'rib' | 'overlay' | 'daemonPort' | 'find'
    >,
    private readonly vpnNames: Capabilities['vpnNames'],
  ) {
    this.devicesAlarm = new Alarm(context.clock, () => this.followDevices());
    context.rib.onBierRoutesChanged(() => this.followRoutes());
  }

  prepare({ bier }: Config): void {
    for (const running of this.running.values()) {
      if (bfrIdOf(bier, running.config) === undefined) running.bier = bier;
    }
  }

  reconfigure(config: Config): void {
    const { bier } = config;
    this.prepare(config);
    const wanted = new Map(
      config.instances.flatMap((instance) => {
        const bfrId = instance.bmld.length > 0 ? bfrIdOf(bier, instance) : undefined;
        return bfrId === undefined ? [] : [[instance.name, { instance, bfrId }] as const];
      }),
    );
    this.stopInstances((name) => !wanted.has(name));
    for (const { instance, bfrId } of wanted.values()) {
      const running = this.running.get(instance.name) ?? this.startInstance(instance, bier);
      if (!running) continue;
      const { subDomain, sourceAddress, labels } = instance;
      // Before the settings change, so that a node that stops sends its leaves under the identity that others know.
      running.bmld.configure(instance.bmld, { subDomain, bfrId, prefix: bier.prefix });
      // Listeners that do not name their VPN are served again after their next report, so ask for one.
      if (running.config.sourceAddress !== sourceAddress || running.config.labels?.[4] !== labels?.[4])
        running.bmld.catchUpWith();
      running.config = instance;
      running.bier = bier;
    }
    this.followRoutes();
    this.watchDevices();
    this.followDevices();
  }

  stop(): void {
    this.stopInstances(() => true);
    this.watchDevices();
  }

  counters(): Record<string, number> {
    return Object.fromEntries(Object.entries(this.counts).map(([name, count]) => [`bmld-${name}`, count]));
  }

  rows(): BmldRow[] {
    const nodes = new Map(Array.from(this.running, ([name, { bmld }]) => [name, bmld.nodes]));
    return bmldRows(nodes, this.vpnNames.names.mismatches);
  }

  private startInstance(config: InstanceConfig, bier: BierConfig): Running | undefined {
    const { names } = this.vpnNames;
    const { context } = this;
    const membership = context.find('hosts')?.(config.name);
    if (!membership) return undefined;
    const bmld = new Bmld(membership.interest, {
      clock: context.clock,
      random: Math.random,
      count: (counter) => this.counts[counter]++,
      maxPayload: () =>
        Math.min(context.daemonPort.maxPayload(config.name), safePayload(running.bier, running.config)),
      setRows: (group, rows) => context.overlay.setFlowRows(config.name, group, rows),
      served: () => names.served(config.name),
      heardFrom: (sender, isNamed, source) => names.hearBmld(config.name, sender, isNamed, source),
      send: (packet, bfrIds) => {
        for (const frame of framesOf(running.bier, running.config, packet, bfrIds))
          context.daemonPort.send(frame);
      },
    });
    const running: Running = { bmld, config, bier, unconfirmed: new Set() };
    this.vpnNames.bmld.set(config.name, bmld);
    this.running.set(config.name, running);
    return running;
  }

  private stopInstances(isUnwanted: (name: string) => boolean): void {
    for (const [name, { bmld }] of this.running) {
      if (!isUnwanted(name)) continue;
      bmld.stop();
      this.running.delete(name);
      this.vpnNames.bmld.delete(name);
    }
  }

  private followRoutes(): void {
    for (const running of this.running.values()) {
      const { routes = [] } = this.context.rib.birt(running.config) ?? {};
      const { bmld, unconfirmed } = running;
      bmld.setReachable(routes.map(({ bfrId }) => bfrId));
      for (const { bfrId, isUnconfirmed } of routes) {
        if (isUnconfirmed) unconfirmed.add(bfrId);
        else if (unconfirmed.delete(bfrId)) bmld.catchUpWith(bfrId);
      }
    }
  }

  /** Watches VXLAN devices for as long as there is a host interface for them to flood through. */
  private watchDevices(): void {
    if ([...this.running.values()].some(({ config }) => config.hostInterface !== undefined)) {
      this.devices ??= watchVxlanDevices(() => this.devicesAlarm.ringWithin(GATHER_DEVICES_MS));
    } else {
      this.devices?.close();
      this.devices = undefined;
    }
  }

  private followDevices(): void {
    const floodings = this.devices ? listVxlanFloodings(this.context.netlink) : [];
    const ifindexes = this.context.interfaces.ifindexes();
    for (const { bmld, config } of this.running.values()) {
      const host = config.hostInterface === undefined ? undefined : ifindexes.get(config.hostInterface);
      const learnt = floodings
        .filter(({ link }) => link === host)
        .map(({ vni, group, up }) => ({ encapsulation: 'vxlan' as const, id: vni, group, isDown: !up }));
      bmld.setNetworks([...config.virtualNetworks, ...learnt]);
    }
  }
}

export const bmldService: ServiceType<BmldService> = {
  name: 'bmld',
  // Also without `bmld`, because `show bmld` lists the VPN name mismatches of static flows too.
  isConfigured: ({ instances }) => instances.length > 0,
  start(config, context) {
    const vpnNames = context.find('vpnNames');
    if (!vpnNames) throw new Error('BMLD needs the service that names VPNs');
    const service = new BmldService(context, vpnNames);
    try {
      service.reconfigure(config);
    } catch (error) {
      service.stop();
      throw error;
    }
    return service;
  },
  views: { bmld: (service) => service.rows() },
};
