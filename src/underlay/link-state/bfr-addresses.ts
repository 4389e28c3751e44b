// The BIER addresses and BFR-prefixes of the reachable routers. Most runs of SPF change only the ways to them.
import type { BierRoutes } from '../../bier/routes.js';
import type { Address } from '../../net/address.js';
import type { IsisSettings } from '../isis/context.js';
import type { Node } from '../isis/graph.js';
import type { NodeId } from '../isis/packet/ids.js';
import type { Tree } from './spf.js';
import { each, type Steps } from './steps.js';

export interface Census extends Pick<BierRoutes, 'bierAddresses' | 'bfrPrefixes'> {
  /** BFR-prefixes that several routers have as their own. */
  readonly sharedPrefixes: readonly { prefix: Address; routers: string[] }[];
  /** What it was taken from. */
  readonly settings: IsisSettings;
  readonly advertisements: ReadonlySet<Node['bier']>;
}

function holdsFor({ advertisements }: Census, vertices: Tree): boolean {
  return (
    advertisements.size === vertices.length && vertices.every(({ node }) => advertisements.has(node.bier))
  );
}

/** Gives `before` itself if it still holds. */
export function* takeCensus(vertices: Tree, settings: IsisSettings, before?: Census): Steps<Census> {
  if (before?.settings === settings && holdsFor(before, vertices)) return before;
  const advertisements = new Set<Node['bier']>();
  const bierAddresses = new Set<Address>();
  /** By BFR-prefix, the first router that has it as its own. */
  const owners = new Map<Address, Node | undefined>();
  /** By BFR-prefix, the names of the other routers that share it. */
  const sharers = new Map<Address, Map<NodeId, string>>();
  yield* each(vertices, ({ node }) => {
    advertisements.add(node.bier);
    for (const { info, entry, isOwn } of node.bier) {
      for (const address of info.endBier) bierAddresses.add(address);
      for (const address of info.mpra) bierAddresses.add(address);
      const { address } = entry.prefix;
      const owner = owners.get(address);
      if (!owner && address !== settings.prefix) owners.set(address, isOwn ? node : undefined);
      else if (isOwn && owner?.id !== node.id) {
        const names = sharers.get(address) ?? new Map(owner && [[owner.id, owner.name]]);
        sharers.set(address, names.set(node.id, node.name));
      }
    }
  });
  const sharedPrefixes = Array.from(sharers, ([prefix, names]) => {
    const own = prefix === settings.prefix ? [settings.hostname] : [];
    return { prefix, routers: [...own, ...names.values()].sort() };
  });
  const bfrPrefixes = [...owners.keys()].sort();
  yield;
  return { bierAddresses: [...bierAddresses].sort(), bfrPrefixes, sharedPrefixes, settings, advertisements };
}
