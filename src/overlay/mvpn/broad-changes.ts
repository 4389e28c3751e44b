import type { Address } from '../../net/address.js';
import type { FlowState, Group } from './group.js';
import { PrefixMap } from './prefix-map.js';

/** Changes that may affect any group. They are collected, so that one pass over the groups serves them all. */
export class BroadChanges {
  everything = false;
  /** The leaves of an inclusive or wildcard tunnel have changed. */
  sharedTunnels = false;
  /** The PEs whose inclusive or wildcard tunnels have changed. */
  readonly pes = new Set<Address | undefined>();
  /** The prefixes whose UMH routes have changed. */
  readonly prefixes = new PrefixMap<true>();

  affect({ flows }: Group): boolean {
    if (this.everything) return true;
    for (const flow of flows.values()) if (this.affectFlow(flow)) return true;
    return false;
  }

  private affectFlow({ reception, transmission }: FlowState): boolean {
    if (this.sharedTunnels && transmission && transmission.tunnel !== 'selective') return true;
    if (!reception) return false;
    const { pe, standby, towards } = reception;
    if (this.pes.has(pe) || this.pes.has(standby?.pe)) return true;
    return towards !== undefined && this.prefixes.longestMatch(towards) !== undefined;
  }
}
