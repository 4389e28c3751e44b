// BIER between ASes, which share their sub-domains.
//
//   IGP, static ──► interior BFR-ids ──► announced ──► EBGP
//   EBGP, IBGP ──► received ──► BIER routes
//                      └──► foreign BFR-ids ──► ranges in the IGP, or this router's own route in IBGP
//
// Foreign BFR-ids are never announced to another AS as this router's. The route that brought them is passed on
// instead, so that its AS path prevents loops.
import { isDeepStrictEqual } from 'node:util';
import type { BgpClient, Destination, Path } from '../../bgp/client.js';
import type { BierRoutes } from '../../bier/routes.js';
import type { BierConfig, Config } from '../../config/types.js';
import type { Address } from '../../net/address.js';
import type { Clock } from '../../util/clock.js';
import type { Log } from '../../util/log.js';
import { RateLimit } from '../../util/rate-limit.js';
import { Throttle } from '../../util/throttle.js';
import type { BfrIdRange } from '../../config/bfr-ids.js';
import { AdvertisedBfrIds } from '../../rib/advertised-bfr-ids.js';
import type { RibReader, RibWriter } from '../../rib/client.js';
import { exportablePrefixes, MAX_REDISTRIBUTED_PREFIXES, PrefixQueue } from '../../rib/redistribution.js';
import type { DomainReport } from '../../rib/domain-report.js';
import { type Warning, Warnings } from '../../util/warnings.js';
import { ownRoutes, rangesOf, rewriter } from './announced.js';
import { Listening, type ListeningHost } from './listening.js';
import { type Received, receivedRoutes } from './received.js';
import { goesIntoIgp, routesFromIgp } from './redistribution.js';

const UPDATING = { gatherMs: 5, share: 1 / 3 };

export interface BorderEnvironment extends ListeningHost {
  /** The neighbours still have this router's routes from before a restart. */
  readonly isRestart: boolean;
  readonly clock: Clock;
  readonly log: Log;
  readonly bgp: BgpClient;
  /** A second client, because redistribution may originate the same prefixes as `bgp`. */
  readonly redistributor: BgpClient;
  costTo(address: Address): number | undefined;
  readonly rib: Pick<RibReader, 'interiorBfers' | 'igpRoutes'>;
  readonly underlay: Pick<RibWriter, 'report' | 'setBierRoutes' | 'redistribute'>;
}

export class Border {
  readonly counters = { 'bgp-bier-ignored': 0, 'bgp-redistribution-full': 0 };
  private readonly paths = new Map<Address, Path>();
  private readonly igpPrefixes = new PrefixQueue();
  private underlay: BierRoutes | undefined;
  private costs = new Map<Address, number | undefined>();
  private readonly bfrIds = new AdvertisedBfrIds(() => this.config.bier.subDomains);
  private readonly ignored = new Warnings((warning) => this.warn('bgp-bier-ignored', warning));
  private readonly overflow = new Warnings((warning) => this.warn('bgp-redistribution-full', warning));
  private readonly listening: Listening;
  private readonly logLimit: RateLimit;
  private readonly throttle: Throttle;

  constructor(
    private config: Config,
    private readonly environment: BorderEnvironment,
  ) {
    const { clock, bgp } = environment;
    this.logLimit = new RateLimit(clock, 0.1, 20);
    this.throttle = new Throttle(clock, UPDATING, () => this.update());
    this.listening = new Listening(clock, environment, () => this.throttle.run());
    const former = environment.isRestart ? config.bier.subDomains : [];
    this.bfrIds.adopt(former.map(({ id, bfrId = 0 }) => ({ subDomain: id, bfrId })));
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
    if (changed((each) => [each.bier.prefix, each.bgp?.redistribute.into])) bgp.replay();
    this.config = config;
    this.listening.checkSoon();
    this.throttle.run();
  }

  sessionsChanged(): void {
    this.listening.checkSoon();
  }

  /** To be called when the RIB's BIER routes or IGP routes have changed. */
  interiorChanged(): void {
    this.updateSoon();
  }

  costsChanged(): void {
    if ([...this.costs].some(([address, cost]) => this.environment.costTo(address) !== cost))
      this.updateSoon();
  }

  stop(): void {
    this.throttle.cancel();
    this.listening.stop();
    this.environment.bgp.close();
    this.environment.redistributor.close();
  }

  private updateSoon(): void {
    this.throttle.request();
  }

  private learn(destination: Destination): void {
    const { nlri, paths } = destination;
    if (nlri.type !== 'prefix') return;
    const isForIgp = goesIntoIgp(destination, this.config.bgp?.redistribute.into);
    if (this.igpPrefixes.set(nlri.prefix, isForIgp)) this.updateSoon();
    if (nlri.prefix.length !== 128) return;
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
    const border = config.bgp?.bier;
    this.costs = new Map();
    const received = receivedRoutes({
      bier: config.bier,
      paths,
      reserved: border?.ranges ?? new Map(),
      costTo: (address) => this.costs.set(address, environment.costTo(address)).get(address),
    });
    void environment.underlay.report(this.reportOf(received));
    if (!isDeepStrictEqual(this.underlay, received.underlay))
      environment.underlay.setBierRoutes(received.underlay);
    this.underlay = received.underlay;

    const interior = environment.rib.interiorBfers();
    const foreign = new Map(
      Array.from(received.foreign, ([subDomain, bfrIds]) => {
        const own = new Set(interior.get(subDomain)?.map(({ bfrId }) => bfrId));
        return [subDomain, rangesOf(bfrIds.filter((bfrId) => !own.has(bfrId)))];
      }),
    );
    const announced = this.withAdvertisedBfrIds(received);
    environment.bgp.originateOnly(border ? ownRoutes(announced, border, { interior, foreign }) : []);
    this.redistribute(foreign);
    this.ignored.replace(received.warnings);
    this.overflow.replace(this.redistributionWarnings());
  }

  private redistribute(foreign: ReadonlyMap<number, readonly BfrIdRange[]>): void {
    const { config } = this;
    if (!config.bgp) return;
    const { rib, underlay, redistributor } = this.environment;
    const { igp, from, metric } = config.bgp.redistribute;
    redistributor.originateOnly(
      from ? routesFromIgp(exportablePrefixes(config, rib.igpRoutes(igp)), from) : [],
    );
    underlay.redistribute(igp, {
      prefixes: this.igpPrefixes.admitted().map((prefix) => ({ prefix, metric })),
      ranges: config.bgp.bier?.distribute === igp ? foreign : new Map(),
    });
  }

  private reportOf(received: Received): DomainReport {
    const { progress } = this.listening;
    return new Map(
      this.config.bier.subDomains.map(({ id }) => [
        id,
        { progress, holderOf: (bfrId) => received.holderOf(id, bfrId) },
      ]),
    );
  }

  private withAdvertisedBfrIds(received: Received): BierConfig {
    const { bier } = this.config;
    this.bfrIds.update(({ subDomain, bfrId }) => {
      const holder = received.holderOf(subDomain, bfrId);
      return this.listening.progress === 'synchronized' && (!holder || holder.isBorder === true);
    });
    const advertised = this.bfrIds.bySubDomain;
    return {
      ...bier,
      subDomains: bier.subDomains.map((each) => ({ ...each, bfrId: advertised.get(each.id) })),
    };
  }

  private redistributionWarnings(): Warning[] {
    if (this.igpPrefixes.waiting === 0) return [];
    const message = `too many routes for the IGP; narrow bgp.redistribute.to-${this.config.bgp?.redistribute.igp}`;
    return [{ message, fields: { limit: MAX_REDISTRIBUTED_PREFIXES } }];
  }

  private warn(counter: keyof Border['counters'], { message, fields }: Warning): void {
    this.counters[counter]++;
    if (this.logLimit.take()) this.environment.log.warn(fields, message);
  }
}
