// The ingress PE's side of one flow. A leaf accepts a flow by its root, whatever the tunnel, and the root sends
// each packet once with one BitString. So a change of tunnel duplicates nothing, and it loses nothing as long as
// the old leaves keep their bits until they have had time to answer the new route.
import type { Route } from '../../bgp/client.js';
import type { TunnelKind } from '../../config/sections/mvpn.js';
import { uniteBfrIds } from '../flow-table.js';
import type { Channel } from './settings.js';
import type { VrfTables } from './vrf-tables.js';

export interface Transmission {
  readonly tunnel: TunnelKind;
  readonly bfrIds: readonly number[];
  /** The leaves of the tunnel before, during a switch. */
  readonly held?: { readonly bfrIds: readonly number[]; readonly until: number };
}

function leavesOf(
  { imported, own, settings }: VrfTables,
  tunnel: TunnelKind,
  channel: Channel,
): readonly number[] {
  const key =
    tunnel === 'inclusive'
      ? own.inclusiveKey()
      : own.selectiveKey(tunnel === 'selective' ? channel : undefined);
  return imported.leaves(key, settings.subDomain);
}

/** `isFast` tells whether the flow is over the threshold, if there is one. */
export function transmit(
  vrf: VrfTables,
  channel: Channel,
  before: Transmission | undefined,
  isFast: boolean,
  now: number,
): Transmission {
  const { tunnel: first, switchToSelective, switchDelay } = vrf.settings;
  const tunnel = switchToSelective && (switchToSelective.threshold === 0 || isFast) ? 'selective' : first;
  const previous = before ?? { tunnel: first, bfrIds: leavesOf(vrf, first, channel) };
  const latest =
    previous.tunnel === tunnel ? before?.held : { bfrIds: previous.bfrIds, until: now + switchDelay };
  const held = latest && latest.until > now ? latest : undefined;
  const bfrIds = uniteBfrIds([
    leavesOf(vrf, tunnel, channel),
    tunnel === 'selective' ? [] : leavesOf(vrf, 'selective', channel),
    held?.bfrIds ?? [],
  ]);
  return { tunnel, held, bfrIds };
}

export function bindingRoutes(vrf: VrfTables, channel: Channel, { tunnel }: Transmission): Route[] {
  const isNeeded = tunnel === 'selective' || (tunnel === 'inclusive' && vrf.hasSilentMember);
  return isNeeded ? [vrf.own.selective(channel)] : [];
}
