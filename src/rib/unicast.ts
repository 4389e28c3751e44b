// Unicast routes, as an IGP gives them to the RIB.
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
