import type { Address } from '../../net/address.js';
import { SmallMap } from '../../util/small-map.js';
import type { FlowTableReader } from '../flow-table.js';

/** MVPN's name in the flow table. */
export const MVPN = 'mvpn';

/** What the ports of an instance want of one group, whichever protocol asked. */
export class Receivers {
  /** The sources that were asked for by name; undefined for (*,G). */
  readonly joined = new SmallMap<Address | undefined, true>();
  /** The sources that have a flow without MVPN, so that the data plane does not report their packets. */
  readonly unreported = new SmallMap<Address, true>();
  private readonly excluded = new SmallMap<Address | undefined, true>();

  constructor(flows: FlowTableReader, instance: string, group: Address) {
    for (const [contributor, rows] of flows.rowsOf(instance, group)) {
      for (const { source, ports, standbyPorts } of rows) {
        if (ports?.length || standbyPorts?.length) this.joined.set(source, true);
        if (source !== undefined && contributor !== MVPN) this.unreported.set(source, true);
      }
    }
    if (!this.joined.has(undefined)) return;
    for (const { source, ports, standbyPorts, network } of flows.flowsOf(instance, group)) {
      if (ports.length === 0 && !standbyPorts && !network) this.excluded.set(source, true);
    }
  }

  want(source: Address | undefined): boolean {
    return this.joined.has(source) || (this.joined.has(undefined) && !this.excluded.has(source));
  }
}
