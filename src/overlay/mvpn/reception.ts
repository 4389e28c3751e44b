import type { TunnelKind } from '../../config/sections/mvpn.js';
import type { Address } from '../../net/address.js';
import type { RouteDistinguisher } from '../../net/vpn-identifiers.js';

/** How an egress PE receives one flow: from which upstream PE, and on which tunnel. */
export class Reception {
  /** The source or RP for which the UMH was selected. */
  towards?: Address;
  /** The upstream PE; absent where the source is local or unknown. */
  pe?: Address;
  rd?: RouteDistinguisher;
  tunnel?: TunnelKind;
  /** The outer source to accept. */
  root?: Address;
  /** The second root, with `dual-root`. */
  standby?: Reception;
  /** The upstream PE was first joined as the standby. */
  wasStandby = false;

  constructor(public problem?: string) {}
}
