// Unicast routes, as an IGP gives them to the RIB.
import type { BierRoutes } from '../bier/routes.js';
import type { Address, Prefix } from '../net/address.js';

export interface NextHop {
  readonly interface: string;
  /** Link-local, or IPv4 in the interface's subnet. */
  readonly address: Address;
}

export interface UnicastRoute {
  readonly prefix: Prefix;
  readonly metric: number;
  /** Redistributed into the IGP from another protocol. */
  readonly external: boolean;
  readonly nextHops: readonly NextHop[];
}

/** The result of an IGP's route computation. */
export interface Routing<Route extends UnicastRoute = UnicastRoute> {
  readonly underlay: BierRoutes;
  /** By prefix, as `formatPrefix` writes it. This router's own prefixes are left out. */
  readonly routes: ReadonlyMap<string, Route>;
}

/** The first interface of the route to an address. */
export interface Exit {
  readonly port: string;
  readonly isOnLink: boolean;
}
