// The underlay of `routers`: BIER routes from the kernel's routes to a list of routers, whoever installed them.
import { isDeepStrictEqual } from 'node:util';
import type { Bsl } from '../../bier/bitstring.js';
import type { Domain } from '../../bier/domain.js';
import type { BierRoutes } from '../../bier/routes.js';
import type { BierConfig, ListedRouter } from '../../config/types.js';
import type { Address } from '../../net/address.js';
import type { DomainReport, SubDomainReport } from '../../rib/domain-report.js';
import { Alarm } from '../../util/alarm.js';
import { RateLimit } from '../../util/rate-limit.js';
import { Throttle } from '../../util/throttle.js';
import { type BirtInput, birtOfWays, checkPeers, findWays, type Obstacle, type Way } from './birt.js';
import { domainOf } from './domain.js';
import { Gateways, type KnownGateway } from './gateways.js';
import { type Hop, type ListedHost, MESSAGES_PER_SECOND } from './host.js';
import { RouterList } from './list.js';
import type { Description, Message, Query, TableRow } from './messages.js';
import { type KnownPeer, type Peer, Peers } from './peers.js';
import { answerQuery, Survey, tableOf, type Tables } from './survey.js';

/** Hellos change the routes of a large domain a few at a time, as when it starts. */
const PEER_CHANGES = { gatherMs: 0, share: 1 / 20, maxDelayMs: 100 };
/** So many tunnels are not set up for the moment that a new gateway takes to answer. */
const PROVISIONAL = { tunnels: 32, waitMs: 20 };
const ANSWERS_PER_SECOND = 20 * MESSAGES_PER_SECOND;

export type ListedCounter = 'malformed' | 'unknown-sender' | 'rate-limit';

export interface ListedCheckpoint {
  readonly peers: readonly KnownPeer[];
  readonly gateways: readonly KnownGateway[];
}

export interface ListedOutput {
  count(counter: ListedCounter): void;
  setRoutes(routes: BierRoutes): void;
  report(report: DomainReport): void;
  /** `checkpoint` would give something else. */
  learnt(): void;
}

/** How a message came. `port` is absent unless it came from the link of a core port. */
export interface Arrival {
  readonly source?: Address;
  readonly port?: string;
  reply(message: Message): void;
}

export interface ListState {
  readonly list: RouterList;
  readonly routers: readonly ListedRouter[];
  /** For each BitString length, in the sub-domain's order. */
  readonly ways: Map<Bsl, Way[]>;
  obstacles?: ReadonlyMap<Address, Obstacle>;
  table?: TableRow[];
  /** From the last survey. */
  tables?: Tables;
}

export class ListedRouters {
  readonly peers: Peers;
  readonly gateways: Gateways;
  lists: readonly ListState[] = [];
  /** Until the first BIFTs are written no probe is answered, since that draws transit traffic. */
  isForwarding = false;
  private addresses: Omit<BierRoutes, 'tables'> = { bierAddresses: [], bfrPrefixes: [] };
  private description: Description;
  private input: BirtInput;
  private lastMtus: unknown;
  private heldUntil: number | undefined;
  private readonly survey: Survey;
  private readonly surveys = new Map<ListState, Promise<void>>();
  private readonly answers: RateLimit;
  private readonly throttle: Throttle;
  private readonly reportAlarm: Alarm;

  constructor(
    private readonly host: ListedHost,
    private readonly output: ListedOutput,
    private bier: BierConfig,
  ) {
    this.description = { prefix: bier.prefix, mtu: 0, memberships: [] };
    this.peers = new Peers(host, bier.hello, {
      description: () => this.description,
      changed: (peer) => this.peerChanged(peer),
      count: (counter) => output.count(counter),
    });
    this.gateways = new Gateways(host, bier.hello, {
      answered: (description, holdMs) => this.peers.answered(description, holdMs),
      isRestarting: (prefix) => this.peers.get(prefix)?.isRestarting ?? false,
      changed: () => {
        if (this.heldUntil !== undefined) this.throttle.ringWithin(0);
        this.learnt();
      },
    });
    this.survey = new Survey(host, (prefix) => this.peers.nonceOf(prefix));
    this.answers = new RateLimit(host.clock, ANSWERS_PER_SECOND);
    this.throttle = new Throttle(host.clock, PEER_CHANGES, () => this.compute());
    this.reportAlarm = new Alarm(host.clock, () => this.report());
    this.input = this.inputFor(bier);
  }

  /** Returns the prefixes whose routes are needed. Call `routesChanged` once `hopsTo` has them. */
  configure(bier: BierConfig): readonly Address[] {
    this.bier = bier;
    this.input = this.inputFor(bier);
    this.lists = bier.subDomains.flatMap((subDomain) => {
      if (subDomain.routers.length === 0) return [];
      const list = new RouterList(subDomain, bier.prefix);
      // In the BIRT's order, which is then quick to sort.
      const routers = list.others.sort((a, b) => (a.bfrId ?? 0) - (b.bfrId ?? 0));
      // The last ways may stand in for a while, unless they were found by another list.
      const before = this.stateOf(subDomain.id);
      const isSame = isDeepStrictEqual(
        [before?.list.ownPrefix, before?.list.subDomain],
        [bier.prefix, subDomain],
      );
      return { list, routers, ways: before && isSame ? before.ways : new Map() };
    });
    const all = this.lists.flatMap(({ list, routers }) => routers.map((router) => ({ list, router })));
    this.addresses = {
      bierAddresses: all.flatMap(({ list, router }) => list.bierAddress(router) ?? []),
      bfrPrefixes: [...new Set(all.map(({ router }) => router.prefix))],
    };
    this.gateways.timers = bier.hello;
    this.peers.configure(this.addresses.bfrPrefixes, bier.hello);
    this.describe({ memberships: this.lists.map(({ list }) => list.ownMembership()) });
    this.reportAlarm.ringWithin(0);
    return this.addresses.bfrPrefixes;
  }

  checkpoint(): ListedCheckpoint {
    const heard = this.peers.all().filter(({ state }) => state !== 'silent');
    const peers = heard.map(({ prefix, state, description, hasSentHellos }) => ({
      prefix,
      state,
      description,
      hasSentHellos,
    }));
    return { peers, gateways: this.gateways.known() };
  }

  adopt({ peers, gateways }: ListedCheckpoint): void {
    for (const peer of peers) this.peers.adopt(peer);
    for (const gateway of gateways) this.gateways.adopt(gateway);
  }

  /** The smallest MTU of the core ports that are up, or 0. */
  setMtu(mtu: number): void {
    this.describe({ mtu });
  }

  routesChanged(prefixes: readonly Address[]): void {
    this.useGateways();
    this.throttle.run();
    // After the BIFTs, which are more urgent.
    this.host.clock.after(this.bier.hello.intervalMs / 100, () => {
      for (const prefix of prefixes) this.peers.greet(prefix);
    });
  }

  policiesChanged(): void {
    for (const each of this.lists) each.obstacles = undefined;
    this.throttle.run();
  }

  receive(message: Message, arrival: Arrival): void {
    const { source, port } = arrival;
    if (message.type === 'table') return this.survey.receive(message);
    if (message.type === 'hello' && source) return this.peers.receive(source, message);
    if (message.type === 'query' && source && this.peers.isFrom(source, message.yours))
      return this.answerQuery(message, arrival);
    if (message.type === 'answer' && port && this.gateways.receive(port, message, !source)) return;
    if (message.type !== 'probe' || !port) return this.output.count('unknown-sender');
    if (!this.isForwarding) return;
    if (!this.answers.take()) return this.output.count('rate-limit');
    arrival.reply({ type: 'answer', token: message.token, description: this.description });
    this.gateways.retry(port);
  }

  /** As the last survey found it. Undefined if the sub-domain has no list. */
  topology(subDomain: number): Domain | undefined {
    const state = this.stateOf(subDomain);
    if (!state) return undefined;
    const tables = new Map(state.tables).set(this.bier.prefix, this.tableOf(state));
    const asksPhp = (prefix: Address): boolean =>
      this.peers.get(prefix)?.description?.memberships.find((each) => each.subDomain === subDomain)?.php ??
      false;
    return domainOf(state.list, tables, asksPhp);
  }

  /** Callers that come during a survey share it. */
  async runSurvey(subDomain: number): Promise<void> {
    const state = this.stateOf(subDomain);
    if (!state) return;
    const run = async (): Promise<void> => {
      state.tables = await this.survey.run(state.list);
      this.surveys.delete(state);
    };
    if (!this.surveys.has(state)) this.surveys.set(state, run());
    await this.surveys.get(state);
  }

  /** Has the others keep this router for so long. */
  announceRestart(holdMs: number): void {
    this.peers.announce({ holdMs: Math.max(holdMs, this.peers.holdMs), isRestarting: true });
    this.close();
  }

  stop(): void {
    this.peers.announce({ holdMs: 0 });
    this.close();
  }

  private close(): void {
    for (const each of [this.peers, this.gateways, this.survey]) each.close();
    this.throttle.cancel();
    this.reportAlarm.cancel();
  }

  private inputFor({ interfaces, hello }: BierConfig): BirtInput {
    const core = new Set(interfaces);
    return {
      hopsTo: (prefix) => this.host.hopsTo(prefix),
      isCore: (port) => core.has(port),
      gatewayAt: (port, gateway) => this.gateways.at(port, gateway),
      peer: (prefix) => this.peers.get(prefix),
      isUnderIpsec: (address) => this.host.isUnderIpsec(address),
      helloPort: hello.port,
    };
  }

  private stateOf(subDomain: number): ListState | undefined {
    return this.lists.find(({ list }) => list.subDomain.id === subDomain);
  }

  private tableOf(state: ListState): TableRow[] {
    const [ways = []] = state.ways.values();
    return (state.table ??= tableOf(state.list, ways));
  }

  private answerQuery(query: Query, arrival: Arrival): void {
    const state = this.stateOf(query.subDomain);
    if (!this.answers.take()) this.output.count('rate-limit');
    else if (state) arrival.reply(answerQuery(query, state.list, this.tableOf(state)));
  }

  private describe(change: Partial<Description>): void {
    const description = { ...this.description, ...change };
    if (isDeepStrictEqual(description, this.description)) return;
    this.description = description;
    this.peers.announce();
  }

  private peerChanged({ prefix, state }: Peer): void {
    if (state === 'up') this.gateways.retry();
    else this.gateways.forget(prefix);
    for (const each of this.lists) each.obstacles = undefined;
    this.reportAlarm.ringWithin(PEER_CHANGES.maxDelayMs);
    this.learnt();
  }

  private learnt(): void {
    this.throttle.request();
    this.output.learnt();
  }

  private useGateways(): void {
    const seen = new Set<readonly Hop[]>();
    const used: { port: string; address: Address }[] = [];
    for (const prefix of this.addresses.bfrPrefixes) {
      const hops = this.host.hopsTo(prefix);
      if (seen.has(hops)) continue;
      if (hops.every(({ address }) => address)) seen.add(hops);
      for (const { interface: port, address = prefix } of hops)
        if (this.input.isCore(port)) used.push({ port, address });
    }
    this.gateways.use(used);
  }

  private compute(): void {
    const { input } = this;
    const tables = this.lists.flatMap((state) => {
      const { list, routers, ways } = state;
      const obstacles = (state.obstacles ??= checkPeers(list, input));
      state.table = undefined;
      return list.subDomain.lengths.map(({ bsl }) => {
        const found = findWays(list, routers, bsl, obstacles, input, ways.get(bsl));
        ways.set(bsl, found);
        return birtOfWays(list.subDomain.id, bsl, found, input);
      });
    });
    if (!this.holdsBack()) this.output.setRoutes({ tables, ...this.addresses });
  }

  private holdsBack(): boolean {
    const isFlood = (ways: readonly Way[]): boolean =>
      ways.filter(({ isProvisional }) => isProvisional).length > PROVISIONAL.tunnels;
    const now = this.host.clock.now();
    const hasFlood = this.lists.some(({ ways }) => [...ways.values()].some(isFlood));
    this.heldUntil = hasFlood ? (this.heldUntil ?? now + PROVISIONAL.waitMs) : undefined;
    if (this.heldUntil === undefined || now >= this.heldUntil) return false;
    this.throttle.ringBy(this.heldUntil);
    return true;
  }

  /** Only the MTU: a list has no duplicate BFR-id. */
  private report(): void {
    const mtus = this.lists.map(({ list, routers }): [number, SubDomainReport['mtu']] => {
      const known = routers.flatMap((router) => {
        const peer = this.peers.get(router.prefix);
        const mtu = peer?.state === 'up' && peer.description?.mtu;
        return mtu ? { mtu, from: router.name ?? router.prefix } : [];
      });
      return [list.subDomain.id, known.sort((a, b) => a.mtu - b.mtu)[0]];
    });
    if (isDeepStrictEqual(mtus, this.lastMtus)) return;
    this.lastMtus = mtus;
    const holderOf = (): undefined => undefined;
    this.output.report(new Map(mtus.map(([id, mtu]) => [id, { progress: 'synchronized', holderOf, mtu }])));
  }
}
