import { isDeepStrictEqual } from 'node:util';
import { BoundedCache } from '../util/bounded-cache.js';
import { LargeMap } from '../util/large-map.js';
import type { Attributes } from './attributes.js';
import type { BgpClient, Destination, HeldRoute, Rewrite, Route } from './client.js';
import type { WireAttributes } from './codec/carried.js';
import type { Core } from './core.js';
import type { BgpFamily } from './families.js';
import { nlriKey, sameNlri, type Nlri } from './nlri.js';
import type { PathSource } from './path.js';
import { Watch } from './watch.js';

const CACHED_ATTRIBUTES = 4096;
const NO_ATTRIBUTES: WireAttributes = { carried: [] };

export interface ClientOwner {
  rewritesChanged(): void;
  closed(): void;
}

function isSame(a: Attributes | undefined, b: Attributes | undefined): boolean {
  return a === b || isDeepStrictEqual(a, b);
}

class OwnRoute implements HeldRoute {
  holders = 0;

  constructor(
    private readonly client: LocalClient,
    readonly key: string,
    public route: Route,
  ) {}

  replace(route: Route): void {
    const { nlri, attributes, internal } = this.route;
    if (
      sameNlri(nlri, route.nlri) &&
      isSame(attributes, route.attributes) &&
      isSame(internal, route.internal)
    )
      return;
    this.client.store(this.key, route);
    this.route = route;
  }

  release(): void {
    if (--this.holders === 0) this.client.remove(this.route.family, this.key);
  }
}

export class LocalClient implements BgpClient {
  private readonly source: PathSource = { received: 0, accepted: 0, epoch: 0, stale: 0 };
  private readonly routes = new Map<BgpFamily, LargeMap<string, OwnRoute>>();
  private readonly watches: Watch[] = [];
  private encoded = new BoundedCache<Attributes, WireAttributes>(CACHED_ATTRIBUTES);
  private busyCheck: (() => boolean) | undefined;

  constructor(
    private readonly core: Core,
    private readonly owner: ClientOwner,
  ) {}

  /** Some change has not been delivered to the client, or not been processed by it. */
  get isBusy(): boolean {
    return this.watches.some((watch) => watch.isBehind) || this.busyCheck?.() === true;
  }

  originate(route: Route): OwnRoute {
    const key = nlriKey(route.nlri);
    let routes = this.routes.get(route.family);
    if (!routes) this.routes.set(route.family, (routes = new LargeMap<string, OwnRoute>()));
    let own = routes.get(key);
    if (own) {
      own.replace(route);
    } else {
      this.store(key, route);
      routes.set(key, (own = new OwnRoute(this, key, route)));
    }
    return own;
  }

  hold(route: Route): HeldRoute {
    const own = this.originate(route);
    own.holders++;
    return own;
  }

  withdraw(family: BgpFamily, nlri: Nlri): void {
    this.remove(family, nlriKey(nlri));
  }

  originateOnly(routes: Iterable<Route>): void {
    const wanted = new Map(Array.from(routes, (route) => [`${route.family} ${nlriKey(route.nlri)}`, route]));
    for (const [family, own] of this.routes) {
      for (const key of own.keys()) if (!wanted.has(`${family} ${key}`)) this.remove(family, key);
    }
    for (const route of wanted.values()) this.originate(route);
  }

  watch(family: BgpFamily, listener: (destination: Destination) => void): void {
    this.watches.push(new Watch(this.core.clock, this.core.tables[family], 'all', listener));
  }

  watchLearnt(family: BgpFamily, listener: (destination: Destination) => void): void {
    this.watches.push(new Watch(this.core.clock, this.core.tables[family], 'learnt', listener));
  }

  replay(): void {
    for (const watch of this.watches) watch.replay();
  }

  setRewrite(rewrite: Rewrite): void {
    this.core.rewrites.set(this, rewrite);
    this.owner.rewritesChanged();
  }

  setBusyCheck(isBusy: () => boolean): void {
    this.busyCheck = isBusy;
  }

  close(): void {
    for (const watch of this.watches.splice(0)) watch.close();
    this.originateOnly([]);
    if (this.core.rewrites.delete(this)) this.owner.rewritesChanged();
    this.owner.closed();
  }

  /** Encodes every route again, after the code points have changed. */
  encodeAgain(): void {
    this.encoded = new BoundedCache(CACHED_ATTRIBUTES);
    for (const own of this.routes.values()) for (const { key, route } of own.values()) this.store(key, route);
  }

  store(key: string, route: Route): void {
    // The Adj-RIB-Out caches by attribute object, so a route with `internal` attributes cannot share its object.
    const attributes = route.internal ? this.encode(route.attributes) : this.share(route.attributes);
    this.core.tables[route.family].put(key, {
      source: this.source,
      epoch: 0,
      nlri: route.nlri,
      received: attributes,
      attributes,
      internal: route.internal && this.core.carried.change(attributes, route.internal),
      accepted: true,
    });
  }

  remove(family: BgpFamily, key: string): void {
    this.routes.get(family)?.delete(key);
    this.core.tables[family].remove(this.source, key);
  }

  private share(attributes: Attributes): WireAttributes {
    return this.encoded.get(attributes) ?? this.encoded.set(attributes, this.encode(attributes));
  }

  private encode(attributes: Attributes): WireAttributes {
    return this.core.carried.change(NO_ATTRIBUTES, attributes);
  }
}
