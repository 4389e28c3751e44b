// A BGP-4 speaker (RFC 4271) that does no I/O and knows no BIER procedure.
//
//   Peer ─► Session ─► AdjRibIn ──► LocRib ──► AdjRibOut ─► Session     (Exchange ties the Adj-RIBs to a session)
//                       LocalClient ◄─┴─► watches
//
// A LocRib holds every path of a family and ranks them as they change. Adj-RIBs-Out and watches only note which
// destinations changed, and process them in slices, so neither a slow peer nor a burst builds a backlog.
import { isDeepStrictEqual } from 'node:util';
import { unnumberedOn } from '../config/sections/bgp-endpoints.js';
import type { BgpConfig } from '../config/sections/bgp.js';
import type { Address } from '../net/address.js';
import { type ZonedAddress, zoneOf } from '../net/zone.js';
import { RateLimit } from '../util/rate-limit.js';
import { Walk } from '../util/walk.js';
import { unicastRoute, type BgpClient } from './client.js';
import { CarriedAttributes } from './codec/carried.js';
import type { Core, Environment } from './core.js';
import { zeroCounters } from './counters.js';
import { type BgpRestart, Deferral, NO_END_OF_RIB_MS } from './deferral.js';
import { BGP_FAMILIES, type BgpFamily, FAMILIES } from './families.js';
import { AdjRibIn } from './adj-rib-in.js';
import { LocalClient } from './local-client.js';
import { NextHops, type NextHop } from './next-hops.js';
import { Peer } from './peer.js';
import { LocRib } from './loc-rib.js';
import type { Connection } from './transport.js';
import { neighborRow, routeRows, type NeighborRow, type RouteRow } from './views.js';

const WARNINGS_PER_SECOND = 1;
const WARNING_BURST = 20;

/** How far a neighbour is with sending its initial routes. */
export type ReceiveState = 'absent' | 'sending' | 'complete';

export class Speaker {
  readonly counters = zeroCounters();
  private readonly core: Core;
  private readonly nextHops: NextHops;
  private changedNextHops = new Set<NextHop>();
  private readonly reranking: Walk;
  private readonly reviewing: Walk;
  private readonly peers = new Map<Address, Peer>();
  private readonly clients = new Set<LocalClient>();
  private readonly networks: BgpClient;
  private deferral: Deferral | undefined;

  constructor(config: BgpConfig, environment: Environment, restart?: BgpRestart) {
    const warnings = new RateLimit(environment.clock, WARNINGS_PER_SECOND, WARNING_BURST);
    this.nextHops = new NextHops((address) => environment.transport.costTo(address));
    this.reranking = new Walk(environment.clock, () => this.rerank());
    this.reviewing = new Walk(environment.clock, () => this.review());
    const tables = BGP_FAMILIES.map((family) => [family, new LocRib(family, this.nextHops)]);
    this.core = {
      ...environment,
      config,
      hasRestarted: restart !== undefined,
      isDeferring: restart !== undefined,
      carried: new CarriedAttributes(config.codePoints),
      tables: Object.fromEntries(tables) as Core['tables'],
      rewrites: new Map(),
      count: (counter, amount = 1) => void (this.counters[counter] += amount),
      warn: (counter, fields, message) => {
        this.counters[counter]++;
        if (warnings.take()) environment.log.warn(fields, message);
      },
    };
    this.deferral =
      restart && new Deferral(this.core, this.peers, this.clients, restart, () => this.resume());
    this.networks = this.client();
    this.reconfigure(config);
  }

  client(): BgpClient {
    const client: LocalClient = new LocalClient(this.core, {
      rewritesChanged: () => this.peers.forEach((peer) => peer.exchange?.review()),
      closed: () => this.clients.delete(client),
    });
    this.clients.add(client);
    return client;
  }

  /** Sessions whose settings are unchanged stay up, and clients keep their routes. */
  reconfigure(config: BgpConfig): void {
    const { core, peers } = this;
    const changed = (key: keyof BgpConfig): boolean => !isDeepStrictEqual(core.config[key], config[key]);
    const restart = (['as', 'routerId', 'clusterId', 'codePoints'] as const).some(changed);
    const hasMoved = changed('listen');
    core.config = config;
    core.carried = new CarriedAttributes(config.codePoints);

    const wanted = new Set(config.neighbors.map(({ address }) => address));
    for (const [address, peer] of peers) {
      if (!wanted.has(address) && peers.delete(address)) peer.stop('peer de-configured');
    }
    for (const neighbor of config.neighbors) {
      const peer = peers.get(neighbor.address);
      if (peer) peer.reconfigure(neighbor, restart || (hasMoved && peer.hasCalled));
      else peers.set(neighbor.address, new Peer(core, neighbor));
    }
    if (restart) for (const client of this.clients) client.encodeAgain();
    this.networks.originateOnly(config.networks.map((prefix) => unicastRoute(prefix, {})));
  }

  /** A connection from anyone but a configured neighbour is closed unread. */
  accept(from: ZonedAddress, connection: Connection): void {
    const peer = this.peers.get(from) ?? this.peers.get(unnumberedOn(zoneOf(from)));
    if (peer) return peer.accept(connection);
    this.core.warn('bgp-unknown-peer', { address: from }, 'connection refused: not a configured neighbour');
    connection.close();
  }

  /** By its configured address. */
  peer(address: ZonedAddress): Pick<Peer, 'state' | 'linkLost' | 'callNow'> | undefined {
    return this.peers.get(address);
  }

  /** To be called when `Transport.costTo` may give other answers. */
  routesChanged(): void {
    for (const peer of this.peers.values()) peer.routesChanged();
    for (const nextHop of this.nextHops.refresh()) this.changedNextHops.add(nextHop);
    if (this.changedNextHops.size > 0) this.reranking.start();
  }

  /** To be called when `DomainGuard.refusalOf` may give other answers. */
  domainChanged(): void {
    this.reviewing.start();
  }

  /** To be called when a connection's `localAddresses` may have changed. */
  addressesChanged(): void {
    for (const { exchange } of this.peers.values()) exchange?.followAddresses();
  }

  /** How long the oldest session with an MCAST-VPN family has been up, in whole seconds. */
  mvpnUptimeMs(): number {
    const ages = Array.from(this.peers.values(), ({ exchange }) =>
      exchange?.open.families.some((family) => FAMILIES[family].kind === 'mvpn')
        ? this.core.clock.now() - exchange.since
        : 0,
    );
    return 1000 * Math.floor(Math.max(0, ...ages) / 1000);
  }

  neighbors(): NeighborRow[] {
    return Array.from(this.peers.values(), (peer) => neighborRow(peer, this.core.clock.now()));
  }

  /** The state of each neighbour that may send routes of the family. A timeout stands in for a missing End-of-RIB. */
  receiveStates(family: BgpFamily): ReceiveState[] {
    const isBehind = [...this.clients].some((client) => client.isBusy);
    return [...this.peers.values()].flatMap(({ neighbor, exchange }): ReceiveState[] => {
      if (!(exchange?.open ?? neighbor).families.includes(family)) return [];
      if (!exchange) return ['absent'];
      const timeoutMs = exchange.open.gracefulRestart ? 10 * NO_END_OF_RIB_MS : NO_END_OF_RIB_MS;
      const isOverdue = this.core.clock.now() - exchange.since >= timeoutMs;
      return [isOverdue || (exchange.adjRibIn.isComplete && !isBehind) ? 'complete' : 'sending'];
    });
  }

  /** The neighbours to wait for after a restart. */
  restartNeighbors(): Address[] {
    const established = [...this.peers].flatMap(([address, { exchange }]) => (exchange ? address : []));
    return [...new Set([...established, ...(this.deferral?.restart.neighbors ?? [])])];
  }

  routes(): RouteRow[] {
    return [...this.eachRoute()];
  }

  /** Makes each row when it is asked for, so the tables may change in between. */
  *eachRoute(): Generator<RouteRow> {
    for (const table of Object.values(this.core.tables)) yield* routeRows(table);
  }

  stop(): void {
    this.deferral?.stop();
    this.reranking.cancel();
    this.reviewing.cancel();
    for (const client of this.clients) client.close();
    for (const peer of this.peers.values()) peer.stop('administrative shutdown');
    this.peers.clear();
  }

  private *rerank(): Generator<void> {
    const changed = this.changedNextHops;
    this.changedNextHops = new Set();
    for (const table of Object.values(this.core.tables)) yield* table.reconsider(changed);
  }

  private *review(): Generator<void> {
    for (const family of BGP_FAMILIES.filter((each) => FAMILIES[each].kind === 'prefix')) {
      for (const { candidates } of this.core.tables[family].entries.values()) {
        for (const path of candidates) if (path.source instanceof AdjRibIn) path.source.review(family, path);
        yield;
      }
    }
  }

  private resume(): void {
    const { deferral } = this;
    this.deferral = undefined;
    this.core.isDeferring = false;
    deferral?.stop();
    for (const { exchange } of this.peers.values()) exchange?.wake();
    this.core.sessionsChanged?.();
    deferral?.restart.resumed();
  }
}
