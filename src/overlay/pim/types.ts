import type { Address, Family, Mac } from '../../net/address.js';
import type { Clock, Random } from '../../util/clock.js';
import type { MonitorPeers } from '../../net/liveness.js';
import type { Log } from '../../util/log.js';
import type { PortDataWatch } from '../forwarding-detector.js';
import type { PimCounter } from './constants.js';

/** What is wanted of one group. Unlike a host's filter, it can name sources beside wanting them all. */
export interface Demand {
  /** Every source that is not excluded. */
  readonly anySource: boolean;
  readonly included: ReadonlySet<Address>;
  readonly excluded: ReadonlySet<Address>;
}

export const NO_DEMAND: Demand = { anySource: false, included: new Set(), excluded: new Set() };

export function wantsNothing({ anySource, included }: Demand): boolean {
  return !anySource && included.size === 0;
}

/** The RPF route to a source or RP on the customer side. */
export interface PimRpfRoute {
  readonly port: string;
  /** The address is within a subnet of the port. */
  readonly connected: boolean;
  readonly nextHop?: Address;
}

/** What PIM in one instance needs from the router around it. */
export interface PimEnvironment {
  neighborsChanged?(): void;
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Log;
  readonly monitorPeers?: MonitorPeers;
  count(counter: PimCounter): void;
  isSourceSpecific(group: Address): boolean;
  /** Whether nothing can come from across the core. */
  isCutOff(): boolean;
  /** See AccessLinks.forwardersOn. If absent, every router counts as forwarding. */
  forwardersOn?(port: string, family: Family, claimant: Mac | undefined): readonly Mac[];
  readonly watchData: PortDataWatch;
  /** Undefined for an address that is across the core, or nowhere. */
  routeTo(address: Address, isRp?: boolean): PimRpfRoute | undefined;
  /** How many packets of the (S,G) or (*,G) have been accepted. Only its changes matter. */
  packets(source: Address | undefined, group: Address): number;
  /**
   * What to send through each port; the others get nothing. Each of the sources that are `sending` needs a flow
   * of its own, to count its packets.
   */
  forward(group: Address, ports: ReadonlyMap<string, Demand>, sending: readonly Address[]): void;
  /** Whether this router, as RP or as the source's DR, knows that the source is active. */
  announce(source: Address, group: Address, isActive: boolean): void;
}
