// Dual-root hot standby at a leaf (RFC 9026 §4, §5). The leaf asks two roots for a flow, and its data plane
// chooses between them packet by packet. Roots need nothing of their own: each serves its join like any other.
import { Community } from '../../bgp/attributes.js';
import { DEFAULT_LOCAL_PREF } from '../../bgp/best-path.js';
import type { Route } from '../../bgp/client.js';
import { sameNlri } from '../../bgp/nlri.js';
import type { DualRootConfig } from '../../config/sections/mvpn.js';
import type { Address } from '../../net/address.js';
import type { FlowRow } from '../flow-rows.js';
import type { Reception } from './reception.js';
import type { Channel } from './settings.js';
import type { Umh } from './umh.js';
import type { VrfTables } from './vrf-tables.js';

/**
 * For this long a new flow reverts to its primary root without waiting, since the standby may merely have answered
 * first. A primary that has delivered and then fails ends it.
 */
export const SETTLING_MS = 2000;
/** The most route targets in a join that several roots share. */
const MAX_JOIN_TARGETS = 64;
const STANDBY_LOCAL_PREF = 0;

/** What UMH selection needs to know about the flow's previous roots. */
export interface RootHistory {
  /** The PE that the flow is being taken from. */
  readonly inUse?: Address;
  /** The PEs whose joins were, or began as, standby joins. */
  readonly standbys: readonly (Address | undefined)[];
}

export const NO_HISTORY: RootHistory = { standbys: [] };

export function historyOf(before: Reception | undefined, activeRoot: Address | undefined): RootHistory {
  const inUse = [before, before?.standby].find(
    (each) => each?.root !== undefined && each.root === activeRoot,
  );
  return { inUse: inUse?.pe, standbys: [before?.standby?.pe, before?.wasStandby ? before.pe : undefined] };
}

/** The primary and the standby. The root in use stays one of them, so that a new root interrupts nothing. */
export function selectPair<Candidate extends { readonly pe: Address }>(
  candidates: readonly Candidate[],
  select: (among: readonly Candidate[]) => Candidate | undefined,
  dualRoot: DualRootConfig | undefined,
  { inUse }: RootHistory,
): [primary?: Candidate, standby?: Candidate] {
  const primary = candidates.find(({ pe }) => pe === dualRoot?.preferredRoot) ?? select(candidates);
  const others = dualRoot ? candidates.filter(({ pe }) => pe !== primary?.pe) : [];
  if (others.length === 0) return [primary];
  return [primary, others.find(({ pe }) => pe === inUse) ?? select(others)];
}

export interface JoinedRoots {
  readonly primary: Umh;
  readonly standby?: Umh;
  readonly wasStandby: boolean;
  readonly candidates: readonly Umh[];
}

export function joinsTo(
  { own, settings }: VrfTables,
  channel: Channel,
  towards: Address,
  { primary, standby, wasStandby, candidates }: JoinedRoots,
): Route[] {
  // With one RD, as in the global table, joins to different roots have the same NLRI, and a reflector passes on only
  // one leaf's. So a join carries the route target of every root that another leaf may have chosen. Leaf A-D routes
  // still go to the chosen roots only.
  const joinTo = (umh: Umh): Route => {
    const join = own.join(channel, towards, umh);
    if (candidates.length === 1) return join;
    const sharing = [umh, standby ?? umh, ...candidates]
      .map((each) => own.join(channel, towards, each))
      .filter(({ nlri }) => sameNlri(nlri, join.nlri));
    const targets = [...new Set(sharing.flatMap(({ attributes }) => attributes.routeTargets ?? []))];
    if (targets.length === 1) return join;
    const routeTargets = targets.slice(0, MAX_JOIN_TARGETS).sort();
    // A higher LOCAL_PREF makes the reflector pass on the join that names the most roots.
    return own.amend(join, { routeTargets, localPref: DEFAULT_LOCAL_PREF + routeTargets.length });
  };
  const isRfc = settings.profile === 'rfc';
  const first = joinTo(primary);
  // RFC 9026 §4.1: a standby that becomes the primary loses the community and keeps its LOCAL_PREF.
  const main = isRfc && wasStandby ? own.amend(first, { localPref: STANDBY_LOCAL_PREF }) : first;
  if (!standby) return [main];

  const second = joinTo(standby);
  if (sameNlri(second.nlri, first.nlri)) return [first];
  const marks = { communities: [Community.standbyPe], localPref: STANDBY_LOCAL_PREF };
  return [main, isRfc ? own.amend(second, marks) : second];
}

/** The roots to accept. While the primary has no tunnel, the standby is the only one. */
export function acceptedRoots(
  reception: Reception | undefined,
  dualRoot: DualRootConfig | undefined,
  isSettling: boolean,
): Pick<FlowRow, 'root' | 'standby'> {
  const [root, standby] = [reception?.root, reception?.standby?.root];
  if (root === undefined || standby === undefined || !dualRoot) return { root: root ?? standby };
  const { period, revert, waitToRestore } = dualRoot;
  return {
    root,
    standby: {
      root: standby,
      periodMs: period,
      ...(revert && { waitToRestoreMs: waitToRestore }),
      ...(isSettling && { isNew: true }),
    },
  };
}

/** Why a flow that comes from another PE would not survive the loss of that PE. */
export function whyUnprotected({ pe, problem, standby }: Reception): string | undefined {
  if (pe === undefined) return undefined;
  return standby ? (problem ?? standby.problem) : 'no second root';
}
