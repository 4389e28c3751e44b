import { z } from 'zod';
import type { Flow } from '../../bier/flows.js';
import type { Config } from '../../config/types.js';
import type { Notice } from '../../dataplane/types.js';
import type { FilterInstruction } from '../../linux/packet-socket.js';
import { familyOf } from '../../net/address.js';
import { PIM_COUNTERS, type PimCounter } from '../../overlay/pim/constants.js';
import { PimInstance, type PimInstanceConfig } from '../../overlay/pim/instance.js';
import type { PimRouter } from '../../overlay/pim/router.js';
import { interfaceRows, neighborRows, treeProblem, treeRows } from '../../overlay/pim/views.js';
import { RegisteredSources } from '../../overlay/registered-sources.js';
import { channelOfNotice } from '../notices/channel.js';
import { GRACE_PERIOD_MS } from '../restart/graceful-restart.js';
import type { Uses } from '../context/context.js';
import type { Service, ServiceType } from '../context/service.js';
import type { OpenLink } from '../kernel/link.js';
import type { Exposition } from '../metrics/exposition.js';
import { watchData } from './data-watch.js';

export type { PimInterfaceRow, PimNeighborRow, PimTreeRow } from '../../overlay/pim/views.js';

/** Frames with PIM or a fragment of it. IPv6 may have a hop-by-hop header of 8 bytes first. */
const PIM_FRAMES: readonly FilterInstruction[] = [
  [0x28, 0, 0, 12], // load the EtherType
  [0x15, 0, 2, 0x0800],
  [0x30, 0, 0, 23], // load the protocol
  [0x05, 0, 0, 9], // go to the test for PIM
  [0x15, 0, 10, 0x86dd],
  [0x30, 0, 0, 20], // load the next header
  [0x15, 0, 4, 0],
  [0x30, 0, 0, 54], // load the one after the hop-by-hop header
  [0x15, 0, 4, 44],
  [0x30, 0, 0, 62], // load the one after the fragment header
  [0x05, 0, 0, 2], // go to the test for PIM
  [0x15, 0, 1, 44],
  [0x30, 0, 0, 54], // load the one after the fragment header
  [0x15, 0, 1, 103],
  [0x06, 0, 0, 0x40000], // accept
  [0x06, 0, 0, 0], // refuse
];
/** A neighbour sends all its joins at once when it sees this router start. */
const LINK_OPTIONS = { filter: PIM_FRAMES, receiveBufferBytes: 8 << 20 };

/** The neighbours, so that after a restart the DR is known at once, and their joins are accepted. */
const checkpointSchema = z.array(
  z.object({
    port: z.string(),
    address: z.ipv4().or(z.ipv6()),
    mac: z.mac(),
    drPriority: z.int().optional(),
    generationId: z.int().optional(),
    addresses: z.array(z.ipv4().or(z.ipv6())),
  }),
);
/** Neighbours should answer a new Generation ID within 5 s (RFC 7761 §4.3.1), but some wait for their 30 s Hello. */
const RESTORED_HOLD_S = 35;

interface Running {
  readonly pim: PimInstance;
  readonly links: Map<string, OpenLink>;
}

function withPim({ instances }: Pick<Config, 'instances'>): PimInstanceConfig[] {
  return instances.filter((instance): instance is PimInstanceConfig => instance.pim !== undefined);
}

export class PimService implements Service {
  private readonly registered = new RegisteredSources();
  readonly provides: Service['provides'] = { registeredSources: this.registered };
  private readonly running = new Map<string, Running>();
  private readonly counts = new Map<PimCounter, number>(PIM_COUNTERS.map((name) => [name, 0]));

  constructor(
    private readonly context: Uses<
      'log' | 'clock' | 'interfaces' | 'rib' | 'overlay' | 'daemonPort' | 'restart' | 'find'
    >,
  ) {
    context.overlay.flows.watch((instance, group) => this.running.get(instance)?.pim.flowsChanged(group));
    context.rib.onRpfRoutesChanged((instance) => this.running.get(instance)?.pim.rpfRoutesChanged());
    context.daemonPort.onNotice((notice) => this.takeNotice(notice));
  }

  reconfigure(config: Pick<Config, 'instances'>): void {
    const configs = new Map(withPim(config).map((instance) => [instance.name, instance]));
    for (const [name, { pim, links }] of this.running) {
      const instance = configs.get(name);
      if (instance) {
        pim.reconfigure(instance);
      } else {
        this.running.delete(name);
        pim.close();
      }
      const kept = new Set(instance?.pim.interfaces.map((each) => each.name));
      for (const [port, link] of links) if (!kept.has(port) && links.delete(port)) link.close();
    }
    for (const instance of configs.values()) if (!this.running.has(instance.name)) this.start(instance);
  }

  portsChanged(config: Config, changed: ReadonlySet<string>): void {
    if (withPim(config).some(({ name }) => changed.has(name))) this.reconfigure(config);
  }

  stop(): void {
    this.reconfigure({ instances: [] });
  }

  leave(): void {
    for (const { pim } of this.running.values()) {
      for (const on of pim.router.interfaces()) on.announceAbsence(GRACE_PERIOD_MS / 1000);
    }
  }

  counters(): Record<string, number> {
    return Object.fromEntries(this.counts);
  }

  metrics(out: Exposition): void {
    const interfaces = [...this.running.values()].flatMap(({ pim }) => pim.router.interfaces());
    out.add(interfaces, ({ link, family }) => ({ interface: link.name, family }), {
      bierd_pim_neighbors: ['PIM neighbours.', ({ neighbors }) => neighbors.size],
    });
  }

  /** Restores the neighbours and sources of the daemon before a restart. */
  resume(): void {
    const { restart } = this.context;
    const neighbors = restart.restore(checkpointSchema) ?? [];
    for (const [instance, { pim }] of this.running) {
      for (const on of pim.router.interfaces()) {
        for (const { port, address, mac, ...hello } of neighbors) {
          if (port !== on.link.name || familyOf(address) !== on.family || on.address === undefined) continue;
          on.receiveHello(address, mac, { ...hello, type: 'hello', holdTime: RESTORED_HOLD_S });
        }
      }
      for (const { source, group } of restart.adoptedFlows(instance)) {
        if (source !== undefined) pim.router.resumeSource(source, group);
      }
    }
  }

  flowProblem({ instance, source, group }: Flow): string | undefined {
    const router = this.running.get(instance)?.pim.router;
    return router && treeProblem(router, source, group);
  }

  rows<Row>(rowsOf: (instance: string, router: PimRouter, now: number) => Row[]): Row[] {
    return [...this.running].flatMap(([name, { pim }]) => rowsOf(name, pim.router, this.context.clock.now()));
  }

  private checkpoint(): z.output<typeof checkpointSchema> {
    const interfaces = [...this.running.values()].flatMap(({ pim }) => pim.router.interfaces());
    return interfaces.flatMap(({ link, neighbors }) =>
      Array.from(neighbors.values(), ({ address, mac, drPriority, generationId, addresses }) => {
        return { port: link.name, address, mac, drPriority, generationId, addresses: [...addresses] };
      }),
    );
  }

  private start(config: PimInstanceConfig): void {
    const { context, counts } = this;
    const membership = context.find('hosts')?.(config.name);
    if (!membership) throw new Error('PIM must start after IGMP and MLD');
    const links = new Map<string, OpenLink>();
    const pim = new PimInstance(config, {
      clock: context.clock,
      random: Math.random,
      log: context.log,
      monitorPeers: context.find('liveness')?.('pim'),
      count: (name) => counts.set(name, (counts.get(name) ?? 0) + 1),
      neighborsChanged: () => context.restart.checkpoint(() => this.checkpoint()),
      watchData: (...watch) => watchData(context, ...watch),
      membership,
      rib: context.rib,
      flows: context.overlay.flows,
      registered: this.registered,
      linkNamed(name) {
        const link = context.interfaces.openAccessLink(name, LINK_OPTIONS);
        links.set(name, link);
        return link;
      },
      packets: (name) => context.overlay.flowTraffic(name).packets,
      setFlowRows: (group, rows) => context.overlay.setFlowRows(config.name, group, rows),
    });
    this.running.set(config.name, { pim, links });
  }

  private takeNotice(notice: Notice): void {
    const channel = channelOfNotice(notice);
    if (!channel || notice.port.role !== 'access') return;
    this.running.get(channel.instance)?.pim.router.seeData(notice.port.name, channel.source, channel.group);
  }
}

export const pimService: ServiceType<PimService> = {
  name: 'pim',
  isConfigured: (config) => withPim(config).length > 0,
  reportsSources: (config) => withPim(config).map(({ name }) => name),
  start(config, context) {
    const service = new PimService(context);
    service.reconfigure(config);
    service.resume();
    return service;
  },
  views: {
    'pim neighbors': (service) => service.rows(neighborRows),
    'pim interfaces': (service) => service.rows(interfaceRows),
    'pim trees': (service) => service.rows(treeRows),
  },
};
