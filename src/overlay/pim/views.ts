// The rows of `bierctl show pim`. Times are whole seconds.
import type { Address, Family } from '../../net/address.js';
import type { Group } from './group.js';
import type { PimRouter } from './router.js';
import type { SharedTree, SourceTree } from './trees.js';

export interface PimInterfaceRow {
  readonly instance: string;
  readonly interface: string;
  readonly family: Family;
  readonly state: 'up' | 'down' | 'no-address';
  readonly address?: Address;
  readonly drPriority: number;
  readonly dr?: Address;
  /** The router that serves the hosts: the DR, unless that is not known to forward. */
  readonly forwarder?: Address;
  readonly neighbors: number;
}

export interface PimNeighborRow {
  readonly instance: string;
  readonly interface: string;
  readonly address: Address;
  readonly secondaryAddresses: readonly Address[];
  readonly drPriority?: number;
  readonly isDr: boolean;
  readonly uptimeSeconds: number;
  /** Absent if it never expires. */
  readonly expiresInSeconds?: number;
}

export interface PimTreeRow {
  readonly instance: string;
  /** Absent for the shared tree. */
  readonly source?: Address;
  readonly group: Address;
  readonly rp?: Address;
  /** `remote`: there is no route to the source or RP on the customer side. */
  readonly state: 'joined' | 'not-wanted' | 'no-neighbor' | 'local' | 'remote';
  readonly upstreamInterface?: string;
  readonly upstreamNeighbor?: Address;
  readonly interfaces: readonly string[];
  readonly lostAsserts: readonly string[];
}

export function interfaceRows(instance: string, router: PimRouter): PimInterfaceRow[] {
  return router.interfaces().map(({ link, family, address, drPriority, dr, actingDr, neighbors }) => ({
    instance,
    interface: link.name,
    family,
    state: address !== undefined ? 'up' : link.state.up ? 'no-address' : 'down',
    address,
    drPriority,
    dr,
    forwarder: actingDr,
    neighbors: neighbors.size,
  }));
}

export function neighborRows(instance: string, router: PimRouter, now: number): PimNeighborRow[] {
  return router.interfaces().flatMap((on) =>
    [...on.neighbors.values()]
      .sort((a, b) => a.since - b.since)
      .map(({ address, addresses, drPriority, since, expires }) => ({
        instance,
        interface: on.link.name,
        address,
        secondaryAddresses: addresses,
        drPriority,
        isDr: on.dr === address,
        uptimeSeconds: Math.floor((now - since) / 1000),
        expiresInSeconds: expires < Infinity ? Math.ceil((expires - now) / 1000) : undefined,
      })),
  );
}

function upstreamState(tree: SharedTree | SourceTree): PimTreeRow['state'] {
  const { root } = tree;
  if (tree.upstream.target) return 'joined';
  if (root?.isLocal || (tree.kind === 'S,G' && root?.route?.connected)) return 'local';
  if (!root?.route) return 'remote';
  return tree.isJoinDesired() ? 'no-neighbor' : 'not-wanted';
}

function treeRow(instance: string, group: Group, tree: SharedTree | SourceTree): PimTreeRow {
  const candidates = [...new Set([...group.shared.candidates(), ...tree.joins.interfaces()])];
  const downstream = candidates.filter((on) => on !== tree.root?.on);
  return {
    instance,
    source: tree.kind === 'S,G' ? tree.source : undefined,
    group: group.address,
    rp: group.shared.root?.address,
    state: upstreamState(tree),
    upstreamInterface: tree.root?.route?.port,
    upstreamNeighbor: tree.upstream.target?.neighbor,
    interfaces: downstream.filter((on) => tree.forwards(on)).map(({ link }) => link.name),
    lostAsserts: downstream.filter((on) => tree.hasLost(on)).map(({ link }) => link.name),
  };
}

export function treeRows(instance: string, router: PimRouter): PimTreeRow[] {
  return [...router.allGroups()].flatMap((group) => {
    const { shared, sources } = group;
    const isAskedFor = shared.isJoinDesired() || !shared.asserts.isEmpty;
    return [...(isAskedFor ? [shared] : []), ...sources.values()].map((tree) =>
      treeRow(instance, group, tree),
    );
  });
}

/** For `show flows`. */
export function treeProblem(
  router: PimRouter,
  source: Address | undefined,
  group: Address,
): string | undefined {
  const state = router.group(group);
  const tree = source === undefined ? state?.shared : state?.sources.get(source);
  if (!tree?.root?.on || upstreamState(tree) !== 'no-neighbor') return undefined;
  return `no PIM neighbour towards the ${source === undefined ? 'rendezvous point' : 'source'}`;
}
