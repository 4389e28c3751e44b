import { z } from 'zod';
import type { Config, InstanceConfig } from '../../config/types.js';
import type { FilterInstruction } from '../../linux/packet-socket.js';
import { Alarm } from '../../util/alarm.js';
import { AdoptedInterest } from '../../overlay/membership/adopted-interest.js';
import { Membership, type MembershipCounter } from '../../overlay/membership/membership.js';
import { GRACE_PERIOD_MS, RECEIVER_REFRESH_MS } from '../restart/graceful-restart.js';
import type { Uses } from '../context/context.js';
import type { Service, ServiceType } from '../context/service.js';
import type { OpenLink } from '../kernel/link.js';
import type { Exposition } from '../metrics/exposition.js';
import { watchData } from './data-watch.js';
import { groupRows, querierRows } from './membership-views.js';

/** Frames with IGMP, or with the hop-by-hop header that MLD has. Their fragments have the same. */
const IGMP_OR_MLD: readonly FilterInstruction[] = [
  [0x28, 0, 0, 12], // load the EtherType
  [0x15, 0, 2, 0x0800],
  [0x30, 0, 0, 23], // load the protocol
  [0x15, 3, 4, 2],
  [0x15, 0, 3, 0x86dd],
  [0x30, 0, 0, 20], // load the next header
  [0x15, 0, 1, 0],
  [0x06, 0, 0, 0xffff], // accept
  [0x06, 0, 0, 0], // refuse
];
const LINK_OPTIONS = { filter: IGMP_OR_MLD, receiveBufferBytes: 4 << 20 };

/** By instance. Without it, a new forwarder election would interrupt a LAN, or duplicate another router's traffic. */
const checkpointSchema = z.array(
  z.tuple([
    z.string(),
    z.object({
      isCutOff: z.boolean(),
      forwarded: z.array(z.tuple([z.string(), z.literal([4, 6])])),
      /** Hosts keep to another querier's older version, and its next query may be minutes away. */
      foreignQueriers: z
        .array(z.object({ port: z.string(), family: z.literal([4, 6]), version: z.int() }))
        .default([]),
    }),
  ]),
);
type Checkpoint = z.output<typeof checkpointSchema>;

interface Running {
  readonly membership: Membership;
  readonly links: Map<string, OpenLink>;
  readonly stopWritingRows: () => void;
  config: InstanceConfig;
  adopted?: AdoptedInterest;
}

function portsOf({ interfaces, hostInterface }: InstanceConfig): readonly string[] {
  return hostInterface === undefined ? interfaces : [...interfaces, hostInterface];
}

/** Runs IGMP and MLD on every instance's ports, and writes their flows' ports and the RPF routes. */
export class MembershipService implements Service {
  readonly provides: Service['provides'] = { hosts: (instance) => this.running.get(instance)?.membership };
  private readonly running = new Map<string, Running>();
  private coreInterfaces: readonly string[] = [];
  /** The sub-domains whose BFR-id is not in effect. */
  private withheld = new Set<number>();
  private readonly electionsAlarm: Alarm;
  private readonly restored: Map<string, Checkpoint[number][1]>;
  private readonly counts: Record<MembershipCounter, number> = {
    received: 0,
    malformed: 0,
    'not-from-link': 0,
    'bad-address': 0,
    'any-source-in-ssm': 0,
    'older-querier': 0,
    'rate-limit': 0,
    'group-limit': 0,
    'source-limit': 0,
    'query-limit': 0,
    'reassembly-malformed': 0,
    'reassembly-overlap': 0,
    'reassembly-limit': 0,
    'reassembly-timeout': 0,
  };

  constructor(
    private readonly context: Uses<'log' | 'clock' | 'interfaces' | 'rib' | 'overlay' | 'restart'>,
  ) {
    this.restored = new Map(context.restart.restore(checkpointSchema));
    this.electionsAlarm = new Alarm(context.clock, () => this.followElections());
    const followCore = (): void => this.running.forEach((running) => this.followCore(running));
    context.rib.onBierRoutesChanged(followCore);
    context.interfaces.onChanged(followCore);
    context.restart.after('routes', () => {
      this.restored.clear();
      followCore();
    });
  }

  instances(): Map<string, Membership> {
    return new Map(Array.from(this.running, ([name, { membership }]) => [name, membership]));
  }

  reconfigure({ bier, instances }: Config): void {
    this.coreInterfaces = bier.interfaces;
    this.withheld = new Set(bier.subDomains.flatMap(({ id, withheldBfrId }) => (withheldBfrId ? id : [])));
    this.runInstances(instances);
  }

  portsChanged({ instances }: Config, changed: ReadonlySet<string>): void {
    const pairs = instances.flatMap((config) => {
      const running = changed.has(config.name) && this.running.get(config.name);
      return running ? { running, config } : [];
    });
    for (const { running, config } of pairs) this.closePorts(running, config);
    for (const { running, config } of pairs) {
      running.config = config;
      running.membership.setPorts(config);
      this.openPorts(running);
    }
  }

  stop(): void {
    this.runInstances([]);
    this.electionsAlarm.cancel();
  }

  leave(): void {
    for (const { membership } of this.running.values()) membership.announceAbsence(GRACE_PERIOD_MS);
  }

  counters(): Record<string, number> {
    return Object.fromEntries(
      Object.entries(this.counts).map(([name, count]) => [`membership-${name}`, count]),
    );
  }

  metrics(out: Exposition): void {
    const links = [...this.running.values()].flatMap(({ membership }) => membership.links());
    out.add(links, ([port, { family }]) => ({ interface: port, family }), {
      bierd_groups: ['Groups that hosts have joined.', ([, { table }]) => table.groupCount],
    });
  }

  private runInstances(instances: readonly InstanceConfig[]): void {
    const configs = new Map(instances.map((config) => [config.name, config]));
    for (const [name, running] of this.running) {
      const config = configs.get(name);
      this.closePorts(running, config);
      if (config) continue;
      running.adopted?.close();
      // Other protocols withdraw their interest later, which would write the static joins again.
      running.stopWritingRows();
      for (const group of running.membership.interest.groups())
        this.context.overlay.setFlowRows(name, group, []);
      this.running.delete(name);
      this.context.overlay.setRpfRoutes(name, undefined);
    }
    for (const config of instances) this.configureInstance(config);
    this.electionsAlarm.ringWithin(0);
  }

  private closePorts(running: Running, config: InstanceConfig | undefined): void {
    const kept = new Set(config && portsOf(config));
    // One name may pass from an access port to a host interface, or back, and is then another link.
    if (config?.hostInterface !== running.config.hostInterface) {
      for (const port of [config?.hostInterface, running.config.hostInterface]) if (port) kept.delete(port);
    }
    for (const [port, link] of running.links) {
      if (kept.has(port)) continue;
      running.membership.removePort(port);
      running.links.delete(port);
      link.close();
    }
  }

  /** Tells membership whether the core is reachable. Static routes outlast their links, so the links count too. */
  private followCore({ membership, config }: Running): void {
    const table = this.context.rib.birt(config);
    const hasLink = this.coreInterfaces.some((name) => this.context.interfaces.get(name)?.up);
    const needsCore = config.bmld.length > 0 || config.mvpn !== undefined;
    // Until the routes are back after a restart, their absence means nothing.
    const before = this.restored.get(config.name);
    const hasRoutes = before ? !before.isCutOff : Boolean(table?.routes.length);
    // Nothing reaches a router whose BFR-id is withheld, for static joins either.
    const lacksBfrId = this.withheld.has(config.subDomain);
    membership.setCutOff(lacksBfrId || (needsCore && !(hasLink && hasRoutes)));
    this.context.restart.checkpoint(() => this.checkpoint());
  }

  private followElections(): void {
    const { restart } = this.context;
    restart.checkpoint(() => this.checkpoint());
    if (!restart.isPending('flows')) return;
    for (const { membership, adopted } of this.running.values()) {
      for (const [port, { family, election }] of membership.links()) {
        if (!election.hasLost || membership.isDelegated(port, family)) continue;
        adopted?.dropLink(port, family);
        restart.sweepPort(port);
      }
    }
  }

  private checkpoint(): Checkpoint {
    return Array.from(this.running, ([name, { membership }]) => {
      const links = membership.links().filter(([, link]) => link.isForwarder);
      const forwarded = links.map(([port, { family }]): [string, 4 | 6] => [port, family]);
      const foreignQueriers = membership
        .links()
        .flatMap(([port, { family, foreignVersion: version }]) => (version ? { port, family, version } : []));
      return [name, { isCutOff: membership.isCutOff, forwarded, foreignQueriers }];
    });
  }

  private adopt(membership: Membership, instance: string): AdoptedInterest | undefined {
    const { restart, clock } = this.context;
    if (!this.restored.has(instance)) return undefined;
    const adopted = new AdoptedInterest(
      membership.interest,
      restart.adoptedFlows(instance),
      restart.hold('flows'),
    );
    clock.after(RECEIVER_REFRESH_MS, () => adopted.close());
    return adopted;
  }

  private configureInstance(config: InstanceConfig): void {
    const running = this.running.get(config.name) ?? this.startInstance(config);
    this.running.set(config.name, running);
    running.config = config;
    running.membership.reconfigure(config);
    this.followCore(running);
    this.openPorts(running);
  }

  private openPorts(running: Running): void {
    const { config } = running;
    for (const port of portsOf(config)) {
      if (running.links.has(port)) continue;
      const link = this.context.interfaces.openAccessLink(port, LINK_OPTIONS);
      running.links.set(port, link);
      const forwarded = this.restored.get(config.name)?.forwarded.filter(([name]) => name === port);
      running.membership.addPort(
        link,
        forwarded?.map(([, family]) => family),
      );
      for (const each of this.restored.get(config.name)?.foreignQueriers ?? []) {
        if (each.port === port)
          running.membership.linkOn(port, each.family)?.noteForeignQuerier(each.version);
      }
    }
    this.offerRpfRoutes(config.name, running.membership);
  }

  private offerRpfRoutes(instance: string, membership: Membership): void {
    this.context.overlay.setRpfRoutes(instance, () => membership.rpfRoutes());
  }

  private startInstance(config: InstanceConfig): Running {
    const { clock, log } = this.context;
    const membership = new Membership(config, {
      clock,
      log,
      random: Math.random,
      count: (counter) => this.counts[counter]++,
      watchData: (...watch) => watchData(this.context, ...watch),
    });
    membership.watchRoutes(() => {
      if (this.running.get(config.name)?.membership === membership)
        this.offerRpfRoutes(config.name, membership);
      this.electionsAlarm.ringWithin(0);
    });
    const stopWritingRows = membership.interest.watch((group) => {
      this.context.overlay.setFlowRows(config.name, group, membership.interest.flowRows(group));
    });
    const adopted = this.adopt(membership, config.name);
    return { membership, links: new Map(), stopWritingRows, config, adopted };
  }
}

export const membershipService: ServiceType<MembershipService> = {
  name: 'membership',
  isConfigured: ({ instances }) => instances.length > 0,
  start(config, context) {
    const service = new MembershipService(context);
    service.reconfigure(config);
    return service;
  },
  views: {
    groups: (service) => groupRows(service.instances()),
    queriers: (service) => querierRows(service.instances()),
  },
};
