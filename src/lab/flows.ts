// Turns flows between named hosts into the static flows, joins and roots of their routers.
import { isRfc8296 } from '../bier/header.js';
import type { Path, Report } from '../config/problems.js';
import { familyOf, type Address } from '../net/address.js';
import type { Fragment } from './fragments.js';
import { unknownNode } from './links.js';
import type { FlowSection } from './schema.js';
import {
  addressOf,
  attachmentsOf,
  type LabInstance,
  type LabPort,
  type LabRouter,
  type Topology,
} from './topology.js';

/** Where a host meets the BIER domain. */
interface Edge {
  readonly instance: LabInstance;
  readonly router: LabRouter;
  readonly routerPort: LabPort;
  readonly hostPort: LabPort;
}

interface Channel {
  readonly source?: Address;
  readonly group: Address;
}

/** The static entries of one instance of one router. */
class Entries {
  readonly roots = new Set<Address>();
  private readonly flows = new Map<string, { channel: Channel; bfrIds: Set<number> }>();
  private readonly joins = new Map<string, Fragment>();

  addEgress(channel: Channel, bfrId: number): void {
    const key = JSON.stringify(channel);
    const flow = this.flows.get(key) ?? { channel, bfrIds: new Set() };
    flow.bfrIds.add(bfrId);
    this.flows.set(key, flow);
  }

  addJoin(channel: Channel, port: LabPort): void {
    const join = { ...channel, interface: port.interface };
    this.joins.set(JSON.stringify(join), join);
  }

  toFragment(): Fragment {
    const flows = [...this.flows.values()].map(({ channel, bfrIds }) => ({
      ...channel,
      'bfr-ids': [...bfrIds],
    }));
    const lists = {
      'static-flows': flows,
      'static-joins': [...this.joins.values()],
      'static-roots': [...this.roots],
    };
    return Object.fromEntries(Object.entries(lists).filter(([, list]) => list.length > 0));
  }
}

export class StaticFlows {
  private readonly entries = new Map<string, Entries>();

  constructor(
    private readonly topology: Topology,
    private readonly report: Report,
  ) {}

  add(flow: FlowSection, path: Path): void {
    const ingress = this.edgeOf(flow.sender, undefined, [...path, 'sender']);
    if (!ingress) return;
    const { router } = ingress;
    const { name: instance, subDomain, source: root = router.prefix } = ingress.instance;
    const family = familyOf(flow.group);
    const source = addressOf(ingress.hostPort, family);
    if (source === undefined) {
      this.report([...path, 'group'], `${flow.sender} has no IPv${family} address; give it one`);
    }
    const channel = { source: flow['any-source'] ? undefined : source, group: flow.group };
    flow.receivers.forEach((receiver, index) => {
      const at = [...path, 'receivers', index];
      const egress = this.edgeOf(receiver, instance, at);
      if (!egress) return;
      this.entriesOf(egress.router, instance).addJoin(channel, egress.routerPort);
      if (egress.router === router) return;
      const member = egress.router.subDomains.find(({ id }) => id === subDomain);
      if (member?.bfrId === undefined) {
        const problem = `${egress.router.name} has no BFR-id in the sender's sub-domain, ${subDomain}`;
        return this.report(at, `${problem}; give it one`);
      }
      if (!isRfc8296(member.encapsulation)) this.entriesOf(egress.router, instance).roots.add(root);
      this.entriesOf(router, instance).addEgress(channel, member.bfrId);
    });
  }

  /** The keys to add to an instance of a router. */
  fragmentOf(router: LabRouter, instance: string): Fragment {
    return this.entriesOf(router, instance).toFragment();
  }

  private entriesOf(router: LabRouter, instance: string): Entries {
    const key = `${router.name} ${instance}`;
    const entries = this.entries.get(key) ?? new Entries();
    this.entries.set(key, entries);
    return entries;
  }

  /** The first BIER router on the host's links, in the `wanted` instance if one is given. */
  private edgeOf(host: string, wanted: string | undefined, path: Path): Edge | undefined {
    const { routers, hosts, links } = this.topology;
    const hostNames = hosts.map(({ name }) => name);
    if (!hostNames.includes(host)) {
      this.report(path, unknownNode(host, hostNames, 'name one of the hosts'));
      return undefined;
    }
    for (const { link, port: hostPort } of attachmentsOf(links, host)) {
      if (wanted !== undefined && link.instance !== wanted) continue;
      for (const routerPort of link.ports) {
        const router = routers.find(({ name }) => name === routerPort.node);
        const instance = router?.instances.find(({ name }) => name === link.instance);
        if (router && instance) return { instance, router, routerPort, hostPort };
      }
    }
    const where = wanted === undefined ? '' : ` in the sender's instance, ${wanted}`;
    this.report(path, `${host} has no link to a BIER router${where}; add one`);
    return undefined;
  }
}
