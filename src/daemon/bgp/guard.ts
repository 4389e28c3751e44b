// Keeps a neighbour outside the BIER domain from drawing the domain's own traffic (RFC 7454 §6.1.4).
import { ownAddresses } from '../../config/own-addresses.js';
import type { Destination } from '../../bgp/client.js';
import type { OutsideRoute } from '../../bgp/domain-edge.js';
import type { BierRoutes } from '../../bier/routes.js';
import type { Config } from '../../config/types.js';
import {
  compareAddresses,
  formatPrefix,
  hostPrefix,
  networkOf,
  prefixContains,
  type Address,
  type Prefix,
} from '../../net/address.js';
import { needsZone } from '../../net/zone.js';
import type { Exit } from '../../rib/unicast.js';
import type { Clock } from '../../util/clock.js';
import { groupBy } from '../../util/group-by.js';
import { onLinkPrefixes, type LinkAddress } from '../../net/link.js';
import { sameListBy } from '../../util/lists.js';
import { Throttle } from '../../util/throttle.js';

const UPDATING = { gatherMs: 20, share: 1 / 5, maxDelayMs: 1000 };
/** How many exits of neighbours and next hops are cached. Beyond that, any kernel route change rechecks all routes. */
const MAX_REMEMBERED = 8192;

/** Where a neighbour is, from the most trusted place to the least. */
const Place = { corePort: 0, elsewhere: 1, vpnPort: 2 } as const;

/** A prefix that belongs to the domain. */
interface Claim {
  readonly prefix: Prefix;
  /** Neighbours in this place, and in less trusted ones, may not announce the prefix. */
  readonly against: number;
  /** The prefix is this port's subnet, which a neighbour there may announce. */
  readonly port?: string;
}

export interface GuardEnvironment {
  readonly clock: Clock;
  exitTo(address: Address): Exit | undefined;
  addressesOf(port: string): readonly LinkAddress[];
  bierRoutes(): BierRoutes;
  /** The IGP's internal prefixes. */
  igpPrefixes(): Prefix[];
  /** `refusalOf` may give other answers. */
  changed(): void;
}

function isSameClaim(a: Claim, b: Claim): boolean {
  const isSamePrefix = a.prefix.address === b.prefix.address && a.prefix.length === b.prefix.length;
  return isSamePrefix && a.against === b.against && a.port === b.port;
}

export class Guard {
  private vpnPorts = new Set<string>();
  /** Some neighbour outside the domain has an import filter. */
  private isNeeded = false;
  private claims: readonly Claim[] = [];
  private byPrefix = new Map<string, Claim[]>();
  /** The prefix lengths of the claims, longest first. */
  private lengths: number[] = [];
  /** The addresses of the domain's routers, in order. */
  private routers: Address[] = [];
  /** The prefixes that PEs announce as sources of `public`. */
  private readonly sources = new Map<string, Prefix>();
  private readonly exits = new Map<Address, Exit | undefined>();
  private hasForgotten = false;
  private readonly throttle: Throttle;

  constructor(
    private config: Config,
    private readonly environment: GuardEnvironment,
  ) {
    this.throttle = new Throttle(environment.clock, UPDATING, () => this.update());
  }

  reconfigure(config: Config): void {
    this.config = config;
    const vpns = config.instances.filter(({ name }) => name !== 'public');
    this.vpnPorts = new Set(vpns.flatMap(({ interfaces }) => interfaces));
    this.isNeeded = config.bgp?.neighbors.some((each) => !each.bierDomain && each.import) ?? false;
    this.update();
    // A port may have moved to another instance.
    if (this.isNeeded) this.environment.changed();
  }

  isVpnPort(name: string): boolean {
    return this.vpnPorts.has(name);
  }

  /** To be called when the addresses or the routes of the domain may have changed. */
  readonly updateSoon = (): void => {
    if (this.isNeeded) this.throttle.request();
  };

  /** To be called when `exitTo` may give other answers. */
  exitsChanged(): void {
    const hasMoved = ([address, before]: [Address, Exit | undefined]): boolean => {
      const exit = this.environment.exitTo(address);
      return exit?.port !== before?.port || exit?.isOnLink !== before?.isOnLink;
    };
    if (!this.hasForgotten && ![...this.exits].some(hasMoved)) return;
    this.exits.clear();
    this.hasForgotten = false;
    this.environment.changed();
  }

  /** To be called for each change of a unicast destination. */
  learn({ key, nlri, paths }: Destination): void {
    const isSource = nlri.type === 'prefix' && paths.some(({ attributes }) => attributes.routeImport);
    if (isSource === this.sources.has(key)) return;
    if (isSource) this.sources.set(key, nlri.prefix);
    else this.sources.delete(key);
    this.updateSoon();
  }

  refusalOf({ neighbor, prefix, nextHop, rule }: OutsideRoute): string | undefined {
    const exit = this.exitTo(neighbor);
    const place = this.placeOf(exit?.port);
    // RFC 4271 §6.3. Otherwise the neighbour could aim traffic at another VPN, or into the core.
    if (exit && (exit.isOnLink || place === Place.vpnPort) && nextHop !== neighbor) {
      if ((this.exitTo(nextHop) ?? exit).port !== exit.port)
        return "its next hop is not on the neighbour's link";
    }
    const isNamed = (length: number): boolean =>
      rule.prefixes?.some((each) => each.length >= length && prefixContains(each, prefix.address)) ?? false;
    const claim = this.claimsOver(prefix).find(
      ({ against, port }) => against <= place && (port === undefined || port !== exit?.port),
    );
    if (claim && !isNamed(claim.prefix.length)) return `${formatPrefix(claim.prefix)} belongs to the domain`;
    const router = place === Place.vpnPort && prefix.length > 0 ? this.routerWithin(prefix) : undefined;
    return router && `it would lead ${router} into a VPN`;
  }

  stop(): void {
    this.throttle.cancel();
  }

  private exitTo(address: Address): Exit | undefined {
    const exit = this.environment.exitTo(address);
    if (this.exits.size >= MAX_REMEMBERED) this.hasForgotten = true;
    else if (!this.exits.has(address)) this.exits.set(address, exit);
    return exit;
  }

  private placeOf(port = ''): number {
    if (this.vpnPorts.has(port)) return Place.vpnPort;
    return this.config.bier.interfaces.includes(port) ? Place.corePort : Place.elsewhere;
  }

  /** The claims on a prefix and on its covering prefixes, longest first. */
  private claimsOver(prefix: Prefix): Claim[] {
    return this.lengths
      .filter((length) => length <= prefix.length)
      .flatMap((length) => this.byPrefix.get(formatPrefix(networkOf({ ...prefix, length }))) ?? []);
  }

  private routerWithin(prefix: Prefix): Address | undefined {
    let [low, high] = [0, this.routers.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (compareAddresses(this.routers[middle] ?? '', prefix.address) < 0) low = middle + 1;
      else high = middle;
    }
    const first = this.routers[low];
    return first !== undefined && prefixContains(prefix, first) ? first : undefined;
  }

  private routerAddresses(): Address[] {
    const { bier, bgp } = this.config;
    const { bierAddresses, bfrPrefixes } = this.environment.bierRoutes();
    return [
      ...ownAddresses(this.config),
      ...bier.subDomains.flatMap(({ staticNeighbors }) => staticNeighbors.map(({ address }) => address)),
      ...(bgp?.neighbors ?? []).flatMap(({ address, bierDomain }) =>
        bierDomain && !needsZone(address) ? address : [],
      ),
      ...bierAddresses,
      ...bfrPrefixes,
    ];
  }

  /** A neighbour on a core port may carry BIER to the routers that the IGP does not reach. */
  private claimsNow(routers: readonly Address[]): Claim[] {
    const { config, environment } = this;
    const { bier, instances } = config;
    const claim = (against: number, prefixes: readonly Prefix[], port?: string): Claim[] =>
      prefixes.flatMap((prefix) => (prefix.length > 0 ? { prefix, against, port } : []));
    const ports = [...bier.interfaces, ...instances.flatMap(({ interfaces }) => interfaces)];
    const publicRoutes = instances.find(({ name }) => name === 'public')?.sourceRoutes ?? [];
    return [
      ...claim(Place.corePort, environment.igpPrefixes()),
      ...ports.flatMap((port) => claim(Place.corePort, onLinkPrefixes(environment.addressesOf(port)), port)),
      ...claim(Place.elsewhere, routers.map(hostPrefix)),
      ...claim(Place.elsewhere, [
        ...bier.addressBlocks,
        ...instances.flatMap(({ staticRoots }) => staticRoots),
      ]),
      ...claim(Place.vpnPort, [...this.sources.values(), ...publicRoutes.map(({ prefix }) => prefix)]),
    ];
  }

  private update(): void {
    const routers = this.isNeeded ? this.routerAddresses() : [];
    const claims = this.isNeeded ? this.claimsNow(routers) : [];
    if (sameListBy(claims, this.claims, isSameClaim)) return;
    this.claims = claims;
    this.routers = routers.sort(compareAddresses);
    this.lengths = [...new Set(claims.map(({ prefix }) => prefix.length))].sort((a, b) => b - a);
    this.byPrefix = groupBy(claims, ({ prefix }) => formatPrefix(prefix));
    this.environment.changed();
  }
}
