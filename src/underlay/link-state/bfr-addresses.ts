// The BIER addresses and BFR-prefixes of the reachable routers. Most SPF runs change only the paths to them, so
// the last result is reused.
import type { BierRoutes } from '../../bier/routes.js';
import type { Address } from '../../net/address.js';
import type { Node, NodeId } from './graph.js';
import type { LinkStateSettings } from './settings.js';
import type { Tree } from './spf.js';
import { each, type Steps } from '../../util/steps.js';

export interface BfrAddresses extends Pick<BierRoutes, 'bierAddresses' | 'bfrPrefixes'> {
  /** BFR-prefixes that several routers advertise as their own. */
  readonly duplicatePrefixes: readonly { prefix: Address; routers: string[] }[];
  /** The inputs, kept to tell whether this result is still current. */
  readonly settings: LinkStateSettings;
  readonly advertisements: ReadonlySet<Node['bier']>;
}

function isCurrent({ advertisements }: BfrAddresses, vertices: Tree): boolean {
  return (
    advertisements.size === vertices.length && vertices.every(({ node }) => advertisements.has(node.bier))
  );
}

/** Returns `before` itself if its inputs have not changed. */
export function* collectBfrAddresses(
  vertices: Tree,
  settings: LinkStateSettings,
  before?: BfrAddresses,
): Steps<BfrAddresses> {
  if (before?.settings === settings && isCurrent(before, vertices)) return before;
  const advertisements = new Set<Node['bier']>();
  const bierAddresses = new Set<Address>();
  /** By BFR-prefix, the first router that advertises it as its own. */
  const owners = new Map<Address, Node | undefined>();
  /** By duplicate BFR-prefix, the names of the other routers that have it. */
  const duplicates = new Map<Address, Map<NodeId, string>>();
  yield* each(vertices, ({ node }) => {
    advertisements.add(node.bier);
    for (const { info, prefix, isOwn } of node.bier) {
      for (const address of info.endBier) bierAddresses.add(address);
      for (const address of info.mpra) bierAddresses.add(address);
      const { address } = prefix;
      const owner = owners.get(address);
      if (!owner && address !== settings.prefix) owners.set(address, isOwn ? node : undefined);
      else if (isOwn && owner?.id !== node.id) {
        const names = duplicates.get(address) ?? new Map(owner && [[owner.id, owner.name]]);
        duplicates.set(address, names.set(node.id, node.name));
      }
    }
  });
  const duplicatePrefixes = Array.from(duplicates, ([prefix, names]) => {
    const own = prefix === settings.prefix ? [settings.hostname] : [];
    return { prefix, routers: [...own, ...names.values()].sort() };
  });
  const bfrPrefixes = [...owners.keys()].sort();
  yield;
  return {
    bierAddresses: [...bierAddresses].sort(),
    bfrPrefixes,
    duplicatePrefixes,
    settings,
    advertisements,
  };
}
