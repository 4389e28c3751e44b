import type { Address } from '../../net/address.js';
import type { FlowState, Group } from './group.js';
import { PrefixMap } from './prefix-map.js';

/** Changes that may bear on any group. One pass over the groups finds those, however many came together. */
export class BroadChanges {
  everything = false;
  /** The leaves of an inclusive or wildcard tunnel. */
  sharedTunnels = false;
  /** Those whose inclusive or wildcard tunnels have changed. */
  readonly pes = new Set<Address | undefined>();
  /** The routes to sources and RPs. */
  readonly prefixes = new PrefixMap<true>();

  bearOn({ flows }: Group): boolean {
    if (this.everything) return true;
    for (const flow of flows.values()) if (this.bearOnFlow(flow)) return true;
    return false;
  }

  private bearOnFlow({ reception, transmission }: FlowState): boolean {
    if (this.sharedTunnels && transmission && transmission.tunnel !== 'selective') return true;
    if (!reception) return false;
    const { pe, standby, towards } = reception;
    if (this.pes.has(pe) || this.pes.has(standby?.pe)) return true;
    return towards !== undefined && this.prefixes.longestMatch(towards) !== undefined;
  }
}
