import { familyOf, type Address, type Prefix } from '../net/address.js';
import { withZone, type ZonedAddress } from '../net/zone.js';
import type { Attributes } from './attributes.js';
import type { BgpFamily } from './families.js';
import type { Nlri } from './nlri.js';

export interface Route {
  readonly family: BgpFamily;
  /** Prefixes have no host bits. */
  readonly nlri: Nlri;
  readonly attributes: Attributes;
  /** The fields that internal peers get differently. */
  readonly internal?: Attributes;
}

export interface PeerIdentity {
  /** As it is configured. */
  readonly address: ZonedAddress;
  readonly as: number;
  readonly routerId: Address;
  readonly external: boolean;
  /** The interface of a directly connected neighbour. */
  readonly link?: string;
  /** The VPN whose customer it is. */
  readonly vpn?: string;
}

export interface Path {
  readonly attributes: Attributes;
  /** Absent on a route that this router originates. */
  readonly peer?: PeerIdentity;
}

export interface Destination {
  /** The `nlriKey`. */
  readonly key: string;
  readonly nlri: Nlri;
  /**
   * The usable paths, best first: local ones, and those that passed the import filter and have a reachable next hop.
   */
  readonly paths: readonly Path[];
}

/** The fields to replace when a learnt path is passed on. It must give the same answer each time. */
export type Rewrite = (path: Path, to: PeerIdentity, nlri: Nlri) => Attributes | undefined;

/** A reference-counted local route. */
export interface HeldRoute {
  /** As its holders last gave it. */
  readonly route: Route;
  /** Replaces the route with one of the same family and NLRI. An equal route changes nothing. */
  replace(route: Route): void;
  /** The route is withdrawn once this has been called as often as `hold`. */
  release(): void;
}

/** The speaker as one protocol sees it. */
export interface BgpClient {
  /** Replaces this client's route with the same family and NLRI. An equal route changes nothing. */
  originate(route: Route): void;
  withdraw(family: BgpFamily, nlri: Nlri): void;
  /** Originates these, and withdraws this client's others. */
  originateOnly(routes: Iterable<Route>): void;
  /** Originates a route, and counts one more holder. Routes that share one object of attributes cost far less. */
  hold(route: Route): HeldRoute;
  /**
   * Calls the listener for every existing destination, then for each whose paths change. A withdrawn destination has
   * no paths. The listener is never called from within a method of this interface, and may call any of them.
   */
  watch(family: BgpFamily, listener: (destination: Destination) => void): void;
  /** The same for the learnt paths alone. */
  watchLearnt(family: BgpFamily, listener: (destination: Destination) => void): void;
  /** Calls each watch's listener for every destination again. */
  replay(): void;
  /** Replaces this client's rewrite, and applies it to all that has been sent. */
  setRewrite(rewrite: Rewrite): void;
  /** For a client that processes routes in slices. After a restart, no route is sent while `isBusy` returns true. */
  setBusyCheck(isBusy: () => boolean): void;
  /** Withdraws this client's routes and ends its watches. */
  close(): void;
}

/** A link-local next hop is on the link of the neighbour that sent it. */
export function nextHopOf({ attributes: { nextHop }, peer }: Path): ZonedAddress | undefined {
  return nextHop && peer ? withZone(nextHop, peer.link) : nextHop;
}

export function unicastRoute(prefix: Prefix, attributes: Attributes): Route {
  return { family: `ipv${familyOf(prefix.address)}-unicast`, nlri: { type: 'prefix', prefix }, attributes };
}
