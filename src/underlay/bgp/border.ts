// BIER between ASes, which share their sub-domains.
//
//   IS-IS, static ──► interior BFR-ids ──► announced ──► EBGP
//   EBGP, IBGP ──► received ──► BIER routes
//                      └──► foreign BFR-ids ──► IS-IS ranges, or this router's own route in IBGP
//
// Foreign BFR-ids are never announced to another AS as this router's. The route that brought them is passed on
// instead, so that its AS path prevents loops.
import { isDeepStrictEqual } from 'node:util';
import type { BgpClient, Destination, Path } from '../../bgp/client.js';
import type { BierRoute, BierRoutes } from '../../bier/routes.js';
import type { BierConfig, Config } from '../../config/types.js';
import type { Address } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import type { Log } from '../../util/log.js';
import { RateLimit } from '../../util/rate-limit.js';
import type { DomainReport } from '../../rib/domain-report.js';
import type { Warning } from '../link-state/warnings.js';
import type { External } from '../link-state/settings.js';
import type { UnicastRoute } from '../../rib/unicast.js';
import type { BestBierRoutes } from '../../rib/birt.js';
import { ownRoutes, rangesOf, rewriter } from './announced.js';
import { Listening, type ListeningHost } from './listening.js';
import { type Received, receivedRoutes } from './received.js';
import { IsisPrefixes, MAX_ISIS_PREFIXES, routesFromIsis } from './redistribution.js';

const GATHER_MS = 5;

export interface BorderEnvironment extends ListeningHost {
  /** The neighbours still have the routes of the run before. */
  readonly isRestart: boolean;
  readonly clock: Clock;
  readonly log: Log;
  readonly bgp: BgpClient;
  /** A client of its own, as it may originate the same prefixes. */
  readonly redistributor: BgpClient;
  costTo(address: Address): number | undefined;
  /** Those in use, from every protocol. */
  bierRoutes(): BestBierRoutes;
  isisRoutes(): Iterable<UnicastRoute>;
  setFindings(findings: DomainReport): void;
  setUnderlay(underlay: BierRoutes): void;
  setIsisExternal(external: External): void;
}

/** By sub-domain. An IS-IS route without a prefix is another border router's range. */
function interiorOf({ tables }: BestBierRoutes): Map<number, BierRoute[]> {
  const interior = new Map<number, Map<number, BierRoute>>();
  for (const { subDomain, routes } of tables) {
    const found = interior.get(subDomain) ?? new Map<number, BierRoute>();
    interior.set(subDomain, found);
    for (const route of routes) {
      const { protocol, prefix, bfrId } = route;
      if (protocol === 'static' || (protocol === 'isis' && prefix !== undefined)) found.set(bfrId, route);
    }
  }
  return new Map(Array.from(interior, ([subDomain, found]) => [subDomain, [...found.values()]]));
}

export class Border {
  readonly counters = { 'bgp-bier-ignored': 0, 'bgp-redistribution-full': 0 };
  private readonly paths = new Map<Address, Path>();
  private readonly isisPrefixes = new IsisPrefixes();
  private underlay: BierRoutes | undefined;
  private costs = new Map<Address, number | undefined>();
  private complaints = new Set<string>();
  private lastDurationMs = 0;
  /** By sub-domain. */
  private announcedBfrIds: ReadonlyMap<number, number | undefined>;
  private readonly listening: Listening;
  private readonly warnings: RateLimit;
  private readonly alarm: Alarm;

  constructor(
    private config: Config,
    private readonly environment: BorderEnvironment,
  ) {
    const { clock, bgp } = environment;
    this.warnings = new RateLimit(clock, 0.1, 20);
    this.alarm = new Alarm(clock, () => this.update());
    this.listening = new Listening(clock, environment, () => this.update());
    const former = environment.isRestart ? config.bier.subDomains : [];
    this.announcedBfrIds = new Map(former.map(({ id, bfrId }) => [id, bfrId]));
    bgp.watch('ipv6-unicast', (destination) => this.learn(destination));
    bgp.setRewrite(rewriter(config.bier, config.bgp?.bier !== undefined));
    this.updateSoon();
  }

  reconfigure(config: Config): void {
    const { bgp } = this.environment;
    const changed = (part: (config: Config) => unknown): boolean =>
      !isDeepStrictEqual(part(this.config), part(config));
    const served = ({ bier }: Config): unknown =>
      bier.subDomains.map(({ id, address, lengths, encapsulation }) => [id, address, lengths, encapsulation]);
    if (changed((each) => [served(each), !each.bgp?.bier])) {
      bgp.setRewrite(rewriter(config.bier, config.bgp?.bier !== undefined));
    }
    if (changed((each) => [each.bier.prefix, each.bgp?.redistribute.toIsis])) bgp.replay();
    this.config = config;
    this.listening.checkSoon();
    this.update();
  }

  sessionsChanged(): void {
    this.listening.checkSoon();
  }

  /** To be called when `bierRoutes` or `isisRoutes` may give other answers. */
  interiorChanged(): void {
    this.updateSoon();
  }

  costsChanged(): void {
    if ([...this.costs].some(([address, cost]) => this.environment.costTo(address) !== cost))
      this.updateSoon();
  }

  stop(): void {
    this.alarm.cancel();
    this.listening.stop();
    this.environment.bgp.close();
    this.environment.redistributor.close();
    this.environment.setIsisExternal({ prefixes: [], ranges: new Map() });
  }

  private updateSoon(): void {
    this.alarm.ringWithin(GATHER_MS + 2 * this.lastDurationMs);
  }

  private learn(destination: Destination): void {
    const { nlri, paths } = destination;
    if (this.isisPrefixes.offer(destination, this.config.bgp?.redistribute.toIsis)) this.updateSoon();
    if (nlri.type !== 'prefix' || nlri.prefix.length !== 128) return;
    const { address } = nlri.prefix;
    // The best path may be a mere redistribution of the same prefix.
    const found = paths.find(({ peer, attributes }) => peer && (attributes.bier ?? attributes.gBier));
    const path = address === this.config.bier.prefix ? undefined : found;
    if (path === this.paths.get(address)) return;
    if (path) this.paths.set(address, path);
    else this.paths.delete(address);
    this.updateSoon();
  }

  private update(): void {
    const { environment, config, paths } = this;
    const started = environment.clock.now();
    const border = config.bgp?.bier;
    this.costs = new Map();
    const received = receivedRoutes({
      bier: config.bier,
      paths,
      reserved: border?.ranges ?? new Map(),
      costTo: (address) => this.costs.set(address, environment.costTo(address)).get(address),
    });
    environment.setFindings(this.findingsOf(received));
    if (!isDeepStrictEqual(this.underlay, received.underlay)) environment.setUnderlay(received.underlay);
    this.underlay = received.underlay;

    const interior = interiorOf(environment.bierRoutes());
    const foreign = new Map(
      Array.from(received.foreign, ([subDomain, bfrIds]) => {
        const own = new Set(interior.get(subDomain)?.map(({ bfrId }) => bfrId));
        return [subDomain, rangesOf(bfrIds.filter((bfrId) => !own.has(bfrId)))];
      }),
    );
    const announced = this.withAnnouncedBfrIds(received);
    environment.bgp.originateOnly(border ? ownRoutes(announced, border, { interior, foreign }) : []);
    environment.redistributor.originateOnly(routesFromIsis(config, environment.isisRoutes()));
    const metric = config.bgp?.redistribute.isisMetric ?? 0;
    environment.setIsisExternal({
      prefixes: this.isisPrefixes.list().map((prefix) => ({ prefix, metric })),
      ranges: border?.distribute === 'isis' ? foreign : new Map(),
    });
    this.report(received.complaints);
    this.lastDurationMs = environment.clock.now() - started;
  }

  private findingsOf(received: Received): DomainReport {
    const { progress } = this.listening;
    return new Map(
      this.config.bier.subDomains.map(({ id }) => [
        id,
        { progress, holderOf: (bfrId) => received.holderOf(id, bfrId) },
      ]),
    );
  }

  /** One that came into effect while no session was up waits until the neighbours' routes show it to be free. */
  private withAnnouncedBfrIds(received: Received): BierConfig {
    const { bier } = this.config;
    const subDomains = bier.subDomains.map((subDomain) => {
      const { id, bfrId } = subDomain;
      if (bfrId === undefined || this.announcedBfrIds.get(id) === bfrId) return subDomain;
      const holder = received.holderOf(id, bfrId);
      const isFree = this.listening.progress === 'synchronized' && (!holder || holder.isBorder);
      return isFree ? subDomain : { ...subDomain, bfrId: undefined };
    });
    this.announcedBfrIds = new Map(subDomains.map(({ id, bfrId }) => [id, bfrId]));
    return { ...bier, subDomains };
  }

  /** Each problem is counted and logged when it arises. */
  private report(complaints: readonly Warning[]): void {
    const before = this.complaints;
    this.complaints = new Set();
    const raise = (counter: keyof Border['counters'], { message, fields }: Warning): void => {
      const key = JSON.stringify([message, fields]);
      this.complaints.add(key);
      if (before.has(key)) return;
      this.counters[counter]++;
      if (this.warnings.take()) this.environment.log.warn(fields, message);
    };
    for (const complaint of complaints) raise('bgp-bier-ignored', complaint);
    if (this.isisPrefixes.waiting === 0) return;
    const message = 'too many routes for IS-IS; narrow bgp.redistribute.to-isis';
    raise('bgp-redistribution-full', { message, fields: { limit: MAX_ISIS_PREFIXES } });
  }
}
