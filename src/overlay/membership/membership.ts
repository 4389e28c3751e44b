// IGMP and MLD for one instance. Hosts are tracked on every port. Their memberships become the instance's interest
// while this router is the link's forwarder, and only then do the link's sources pass the RPF check. So of two
// routers on a LAN, one both receives from it and sends to it, and no packet loops or is duplicated. The other stands
// by: it fetches the same flows, and delivers them once the forwarder is gone.
import { isDeepStrictEqual } from 'node:util';
import type { RpfEntry } from '../../rib/rpf.js';
import type { InstanceConfig } from '../../config/types.js';
import { familyOf, isLinkLocal, type Address, type Family, type Mac } from '../../net/address.js';
import { MalformedError } from '../../net/bytes.js';
import type { Clock } from '../../util/clock.js';
import { decodeIpFrame } from '../../net/ip-packet.js';
import { type Link, onLinkPrefixes } from '../../net/link.js';
import type { Log } from '../../util/log.js';
import type { RateLimit } from '../../util/rate-limit.js';
import { Reassembler, type ReassemblyCounter } from '../../net/reassembly.js';
import type { AccessLinks, Delegate, RouterWatcher, SourcePolicy } from '../access-links.js';
import { ForwardingDetector, type DetectorHost, type PortDataWatch } from '../forwarding-detector.js';
import { ANY_SOURCE, NO_SOURCE, unionOf, type Filter } from '../source-filter.js';
import type { Role } from './forwarder.js';
import { LocalInterest } from '../interest.js';
import { LinkMembership, type LinkCounter } from './link-membership.js';
import { decodeMessage } from '../igmp-mld/messages.js';
import { messageRateLimit } from '../igmp-mld/querier.js';
import { decodeDiscovery } from './router-discovery.js';

export type MembershipCounter = LinkCounter | ReassemblyCounter | 'received' | 'malformed' | 'rate-limit';

export interface MembershipContext {
  readonly clock: Clock;
  readonly log: Log;
  random(): number;
  count(counter: MembershipCounter): void;
  readonly watchData: PortDataWatch;
}

interface Port {
  readonly link: Link;
  readonly families: Readonly<Record<Family, LinkMembership>>;
  readonly detectors: Readonly<Record<Family, ForwardingDetector>>;
  readonly reassembler: Reassembler;
  rate: RateLimit;
}

const FAMILIES = [4, 6] as const;

export class Membership implements AccessLinks {
  readonly interest = new LocalInterest();
  /** Set by `setCutOff`. */
  isCutOff = false;
  private readonly ports = new Map<string, Port>();
  private readonly delegates: Record<Family, Map<string, Delegate>> = { 4: new Map(), 6: new Map() };
  private readonly routerWatchers = new Set<RouterWatcher>();
  private readonly routeWatchers = new Set<() => void>();
  private readonly publishedRoles = new WeakMap<LinkMembership, Role>();

  /** Static joins take effect with the first `reconfigure`, so that `interest` can be watched before. */
  constructor(
    private config: InstanceConfig,
    private readonly context: MembershipContext,
  ) {}

  /** The membership tables are kept. */
  reconfigure(config: InstanceConfig): void {
    const before = this.config;
    this.config = config;
    this.setStaticJoins(before.staticJoins);
    if (!isDeepStrictEqual(before.membership, config.membership)) {
      for (const port of this.ports.values()) {
        port.rate = messageRateLimit(this.context.clock, this.config.membership);
        for (const family of FAMILIES) port.families[family].announce();
      }
    }
    for (const name of this.ports.keys()) for (const family of FAMILIES) this.publishPort(name, family);
  }

  /** As `reconfigure`, if only the ports and their static joins have changed. */
  setPorts(config: InstanceConfig): void {
    const before = this.config.staticJoins;
    this.config = config;
    this.setStaticJoins(before);
  }

  /** `forwarded` has the families that this router forwarded for before it restarted. */
  addPort(link: Link, forwarded: readonly Family[] = []): void {
    const { name } = link;
    const host: DetectorHost = {
      clock: this.context.clock,
      watchData: (...watch) => this.context.watchData(name, ...watch),
    };
    const proven = (family: Family) => (): void => {
      this.routerWatchers.forEach((watcher) => watcher.forwardersChanged?.(name, family));
      this.routesChanged();
    };
    const run = (family: Family): LinkMembership =>
      new LinkMembership(link, family, name === this.config.hostInterface, {
        ...this.context,
        ...host,
        proven: proven(family),
        config: () => this.config.membership,
        isCutOff: () => this.isCutOff,
        isDirect: () => this.config.matchedPorts?.get(name)?.isDirect ?? false,
        groupChanged: (group) => this.publish(name, group),
        delivered: (group) => this.interest.ports(group).get(name) ?? NO_SOURCE,
        changed: () => this.followElection(name, family),
        greet: () => this.routerWatchers.forEach((watcher) => watcher.greet(name, family)),
        lost: (router) => {
          this.routerWatchers.forEach((watcher) => watcher.lost(name, family, router));
          this.routesChanged();
        },
      });
    const port = {
      link,
      families: { 4: run(4), 6: run(6) },
      detectors: {
        4: new ForwardingDetector(host, 4, proven(4)),
        6: new ForwardingDetector(host, 6, proven(6)),
      },
      reassembler: new Reassembler(this.context.clock, (counter) => this.context.count(counter)),
      rate: messageRateLimit(this.context.clock, this.config.membership),
    };
    const stateChanged = (): void => {
      for (const family of FAMILIES) port.families[family].followLink();
      this.routesChanged();
    };
    this.ports.set(name, port);
    link.listen({ frame: (frame) => this.receive(port, frame), stateChanged });
    for (const family of forwarded) port.families[family].followLink(true);
    stateChanged();
  }

  removePort(name: string): void {
    const port = this.ports.get(name);
    port?.link.listen(undefined);
    for (const family of FAMILIES) {
      port?.families[family].close();
      port?.detectors[family].watch(undefined);
    }
    port?.reassembler.clear();
    this.ports.delete(name);
    this.routesChanged();
  }

  /** Before a restart during which the data plane goes on: asks the links' other routers to wait this long. */
  announceAbsence(absenceMs: number): void {
    for (const [, link] of this.links()) link.announceAbsence(absenceMs);
  }

  watchRouters(watcher: RouterWatcher): () => void {
    this.routerWatchers.add(watcher);
    return () => this.routerWatchers.delete(watcher);
  }

  forwardersOn(name: string, family: Family, claimant: Mac | undefined): Mac[] {
    const port = this.ports.get(name);
    if (!port) return [];
    const peers = port.families[family].provenRouters;
    const detector = port.detectors[family];
    detector.watch(claimant === undefined || peers.includes(claimant) ? undefined : claimant);
    return detector.forwarder === undefined ? peers : [...peers, detector.forwarder];
  }

  /** While this router reaches no other over BIER, it leaves each link to a router that does. */
  setCutOff(isCutOff: boolean): void {
    if (isCutOff === this.isCutOff) return;
    this.isCutOff = isCutOff;
    for (const [, link] of this.links()) link.followRank();
    this.routesChanged();
  }

  linkOn(port: string, family: Family): LinkMembership | undefined {
    return this.ports.get(port)?.families[family];
  }

  /** Each port's state, once per family. */
  links(): [port: string, LinkMembership][] {
    return [...this.ports].flatMap(([name, { families }]) =>
      FAMILIES.map((family): [string, LinkMembership] => [name, families[family]]),
    );
  }

  delegate(port: string, family: Family, delegate: Delegate | undefined): void {
    if (delegate) this.delegates[family].set(port, delegate);
    else this.delegates[family].delete(port);
    this.publishPort(port, family);
  }

  isDelegated(port: string, family: Family): boolean {
    return this.delegates[family].has(port);
  }

  /** The subnets of the ports that are up, then the configured routes through them. */
  rpfRoutes(): RpfEntry[] {
    const { name: instance, interfaces, sourceRoutes } = this.config;
    const subnets = interfaces.flatMap((name) =>
      onLinkPrefixes(this.ports.get(name)?.link.state.addresses ?? [])
        .filter(({ address }) => !isLinkLocal(address))
        .map((prefix) => ({ prefix, interface: name, nextHop: undefined })),
    );
    // The first port with a prefix is its RPF interface. Of two ports on one LAN, that must be the elected one.
    const standsBy = ({ prefix, interface: name }: (typeof subnets)[number]): number =>
      Number(!this.linkOn(name, familyOf(prefix.address))?.isForwarder);
    subnets.sort((a, b) => standsBy(a) - standsBy(b));
    return [...subnets, ...sourceRoutes].flatMap(({ prefix, interface: name, nextHop }, index) => {
      const port = this.ports.get(name);
      if (!port?.link.state.up) return [];
      const family = familyOf(prefix.address);
      const forwards = this.acceptsSources(name, family);
      return { instance, prefix, port: name, forwards, nextHop, isConnected: index < subnets.length };
    });
  }

  /** Every router on a link has the kernel's routes, and BMLD selects no root. So only the elected one may accept. */
  sourcePolicy(name: string, family: Family): SourcePolicy {
    const link = this.linkOn(name, family);
    if (!link || this.config.bmld.length === 0)
      return { forwards: this.acceptsSources(name, family), mayLoop: false };
    // What another router delivers to the link, or to a PIM router on it, must not go back into the core from here.
    const mayLoop = this.isDelegated(name, family) || link.provenRouters.length > 0;
    return { forwards: link.isForwarder, mayLoop };
  }

  watchRoutes(watcher: () => void): () => void {
    this.routeWatchers.add(watcher);
    return () => this.routeWatchers.delete(watcher);
  }

  private acceptsSources(name: string, family: Family): boolean {
    const { mvpn, bmld, staticFlows } = this.config;
    // An MVPN leaf accepts a flow from one root only, so every router on the source's link may forward it.
    const leavesChoose = mvpn !== undefined && bmld.length === 0 && staticFlows.length === 0;
    return leavesChoose || this.isDelegated(name, family) || this.linkOn(name, family)?.isForwarder === true;
  }

  private receive(port: Port, frame: Buffer): void {
    try {
      const whole = port.reassembler.frame(frame);
      const packet = whole && decodeIpFrame(whole);
      if (!packet) return;
      const membership = port.families[familyOf(packet.destination)];
      const message = decodeMessage(packet);
      if (!message) {
        const discovery = decodeDiscovery(packet);
        return discovery && membership.discover(packet.from, discovery);
      }
      this.context.count('received');
      const isPastRate = !port.rate.take();
      if (isPastRate) {
        this.context.count('rate-limit');
        membership.missedReport();
      }
      membership.receive({ ...packet, isPastRate }, message);
    } catch (error) {
      if (!(error instanceof MalformedError)) throw error;
      this.context.count('malformed');
    }
  }

  private publish(port: string, group: Address): void {
    const family = familyOf(group);
    const membership = this.linkOn(port, family);
    if (!membership) return;
    const filter = membership.filter(group);
    const delegate = this.delegates[family].get(port);
    delegate?.(group, filter);
    const isServed = !delegate && membership.election.serves(group);
    const isFetched = isServed || this.config.membership.hotStandby;
    this.interest.set('hosts', port, group, isFetched ? filter : NO_SOURCE, !isServed);
  }

  private followElection(port: string, family: Family): void {
    const link = this.linkOn(port, family);
    if (link && this.publishedRoles.get(link) !== link.election.role) this.publishPort(port, family);
    else this.routesChanged();
  }

  private publishPort(port: string, family: Family): void {
    const link = this.linkOn(port, family);
    if (link) this.publishedRoles.set(link, link.election.role);
    for (const group of link?.table.groups() ?? []) this.publish(port, group);
    this.routesChanged();
  }

  private routesChanged(): void {
    for (const watcher of this.routeWatchers) watcher();
  }

  private setStaticJoins(before: InstanceConfig['staticJoins']): void {
    const joins = new Map<string, { port: string; group: Address; filters: Filter[] }>();
    const filtersOf = (port: string, group: Address): Filter[] => {
      const entry = joins.get(`${port} ${group}`) ?? { port, group, filters: [] };
      joins.set(`${port} ${group}`, entry);
      return entry.filters;
    };
    for (const join of before) filtersOf(join.interface, join.group);
    for (const { interface: port, group, source } of this.config.staticJoins) {
      filtersOf(port, group).push(
        source === undefined ? ANY_SOURCE : { mode: 'include', sources: new Set([source]) },
      );
    }
    for (const { port, group, filters } of joins.values())
      this.interest.set('static', port, group, unionOf(filters));
  }
}
