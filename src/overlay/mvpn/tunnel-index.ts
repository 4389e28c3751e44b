import type { IntraAsIPmsi, SPmsi } from '../../bgp/nlri.js';
import type { Address } from '../../net/address.js';
import type { RouteDistinguisher } from '../../net/vpn-identifiers.js';
import { MapOfMaps } from './map-of-maps.js';

export type TunnelName = IntraAsIPmsi | SPmsi;

/** Stands for the group of an inclusive tunnel, since undefined is the wildcard. */
const INCLUSIVE = 'inclusive';

type ByChannel<Value> = MapOfMaps<Address | undefined, Address | undefined, Value>;

function groupOf(name: TunnelName): Address | undefined {
  return name.type === 's-pmsi' ? name.group : INCLUSIVE;
}

function sourceOf(name: TunnelName): Address | undefined {
  return name.type === 's-pmsi' ? name.source : undefined;
}

/** Values by tunnel. Planning a flow takes several look-ups, and none of them has to build a key. */
export class TunnelIndex<Value> {
  private readonly roots = new MapOfMaps<Address, RouteDistinguisher, ByChannel<Value>>();

  get(name: TunnelName): Value | undefined {
    return this.roots.get(name.originator).get(name.rd)?.get(groupOf(name)).get(sourceOf(name));
  }

  /** Undefined deletes. */
  set(name: TunnelName, value: Value | undefined): void {
    const channels: ByChannel<Value> = this.roots.get(name.originator).get(name.rd) ?? new MapOfMaps();
    channels.set(groupOf(name), sourceOf(name), value);
    this.roots.set(name.originator, name.rd, channels.isEmpty ? undefined : channels);
  }

  /** The values of a PE's selective tunnels for one group. */
  *ofGroup(pe: Address, group: Address): Generator<Value> {
    for (const channels of this.roots.get(pe).values()) yield* channels.get(group).values();
  }

  *values(): Generator<Value> {
    for (const channels of this.roots.values()) yield* channels.values();
  }
}
