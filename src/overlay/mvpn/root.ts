// The ingress PE's side of one flow. A leaf accepts a flow by its root, whatever the tunnel, and the root sends
// each packet once with one BitString. So a change of tunnel duplicates nothing, and it loses nothing as long as
// the old leaves keep their bits until they have had time to answer the new route.
import type { Route } from '../../bgp/client.js';
import type { TunnelKind } from '../../config/sections/mvpn.js';
import { uniteBfrIds } from '../flow-table.js';
import { type Admission, type Leaves, NO_LEAVES } from './admission.js';
import type { Channel } from './settings.js';
import type { VrfTables } from './vrf-tables.js';

export interface Transmission extends Leaves {
  readonly tunnel: TunnelKind;
  /** The leaves of the previous tunnel, during a switch. */
  readonly held?: { readonly bfrIds: readonly number[]; readonly until: number };
  /** The Admission that granted the bits. Bits from an earlier one are not carried over. */
  readonly admission: Admission;
}

function leavesOf({ imported, own, admission }: VrfTables, tunnel: TunnelKind, channel: Channel): Leaves {
  const key =
    tunnel === 'inclusive'
      ? own.inclusiveKey()
      : own.selectiveKey(tunnel === 'selective' ? channel : undefined);
  return imported.leaves(key, admission);
}

/** `isFast` tells whether the flow is over the threshold, if there is one. */
export function transmit(
  vrf: VrfTables,
  channel: Channel,
  before: Transmission | undefined,
  isFast: boolean,
  now: number,
): Transmission {
  const { admission, settings } = vrf;
  const { tunnel: first, switchToSelective, switchDelay } = settings;
  const tunnel = switchToSelective && (switchToSelective.threshold === 0 || isFast) ? 'selective' : first;
  const last = before?.tunnel ?? first;
  const previous =
    before?.admission === admission
      ? before
      : { tunnel: last, bfrIds: leavesOf(vrf, last, channel).bfrIds, held: undefined };
  const latest =
    previous.tunnel === tunnel ? previous.held : { bfrIds: previous.bfrIds, until: now + switchDelay };
  const held = latest && latest.until > now ? latest : undefined;
  const leaves = leavesOf(vrf, tunnel, channel);
  const tracked = tunnel === 'selective' ? NO_LEAVES : leavesOf(vrf, 'selective', channel);
  const bfrIds = uniteBfrIds([leaves.bfrIds, tracked.bfrIds, held?.bfrIds ?? []]);
  return { tunnel, held, bfrIds, problem: leaves.problem ?? tracked.problem, admission };
}

export function bindingRoutes(vrf: VrfTables, channel: Channel, { tunnel }: Transmission): Route[] {
  const isNeeded = tunnel === 'selective' || (tunnel === 'inclusive' && vrf.hasSilentMember);
  return isNeeded ? [vrf.own.selective(channel)] : [];
}
