// A level's LSDB and circuits, as the link-state route computation reads them.
import type { IsisLevel } from '../../config/sections/isis.js';
import { familyOf, type Mac } from '../../net/address.js';
import type { AreaInterface } from '../link-state/area.js';
import type { NodeNaming } from '../link-state/domain.js';
import { isRoutable, type Node } from '../link-state/graph.js';
import type { LiveHops } from '../link-state/repair.js';
import { hopKey } from '../link-state/spf.js';
import { readBierAdvertisements } from './bier-rules.js';
import type { Circuit } from './circuit.js';
import type { Context } from './context.js';
import type { Lsdb, StoredLsp } from './lsdb.js';
import { TOPOLOGY } from './packet/code-points.js';
import { isPseudonode, lspId, nodeId, type NodeId, systemOf } from './packet/ids.js';
import type { PrefixEntry } from './packet/lsp-content.js';
import { LSP_FLAG } from './packet/pdu.js';
import { advertisementOf, type IsisAdvertisement, ownership } from './prefixes.js';

/** All fragments of a router or pseudonode, in this router's topology. */
export interface IsisNode extends Node {
  readonly areas: readonly string[];
  readonly attached: boolean;
  readonly prefixes: readonly IsisAdvertisement[];
}

export const NODE_NAMING: NodeNaming = {
  routerOf: (id) => nodeId(systemOf(id)),
  formatId: systemOf,
  // The DIS and its circuit id, as `core.02`.
  lanName: (id, dis) => `${dis}${id.slice(-3)}`,
};

function statusOf({ lsp, content }: StoredLsp, topology: number): Pick<IsisNode, 'overload' | 'attached'> {
  if (topology === TOPOLOGY.standard) {
    return {
      overload: (lsp.flags & LSP_FLAG.overload) !== 0,
      attached: (lsp.flags & LSP_FLAG.attached) !== 0,
    };
  }
  const entry = content.topologies.find((each) => each.topology === topology);
  return { overload: entry?.overload ?? false, attached: entry?.attached ?? false };
}

export function readNode(context: Context, lsdb: Lsdb, id: NodeId): IsisNode | undefined {
  const fragments = lsdb.fragmentsOf(id);
  const [first] = fragments;
  // Without fragment 0 the others do not count (ISO 10589 §7.2.5).
  if (first?.lsp.id !== lspId(id, 0)) return undefined;
  const [{ level }, { maxLinkMetric, maxPathMetric }] = [first.lsp, context.settings];
  const contents = fragments.map(({ content }) => content);
  const hostname = contents.find((content) => content.hostname)?.hostname;
  const name = hostname ?? systemOf(id);
  const isLan = isPseudonode(id);
  // One pseudonode serves all topologies (RFC 5120 §3).
  const topology = isLan ? TOPOLOGY.standard : context.topology;

  const metrics = new Map<NodeId, number>();
  const entries: PrefixEntry[] = [];
  for (const { neighbors, prefixes } of contents) {
    for (const neighbor of neighbors) {
      if (neighbor.topology !== topology || neighbor.metric > maxLinkMetric) continue;
      metrics.set(neighbor.id, Math.min(neighbor.metric, metrics.get(neighbor.id) ?? Infinity));
    }
    for (const entry of isLan ? [] : prefixes) {
      if (isRoutable(entry.prefix) && entry.metric <= maxPathMetric) entries.push(entry);
    }
  }
  const status = statusOf(first, topology);
  const addresses = contents.flatMap((content) => content.addresses);
  const prefixes = entries.map((entry) => advertisementOf(entry, level));
  return {
    id,
    isLan,
    hostname,
    name,
    areas: first.content.areas,
    overload: !isLan && status.overload,
    attached: !isLan && status.attached,
    metrics,
    prefixes: prefixes.filter(
      ({ entry }) => entry.topology === topology && familyOf(entry.prefix.address) === context.family,
    ),
    bier: readBierAdvertisements(name, prefixes, ownership(level, addresses, entries), context),
  };
}

export function interfacesAt(level: IsisLevel, circuits: readonly Circuit[]): AreaInterface[] {
  return circuits.map((circuit) => ({
    name: circuit.link.name,
    metric: circuit.config.metric,
    linkedTo: circuit.neighborNode(level),
    neighbors: circuit.upAt(level).flatMap(({ systemId, nextHop: address }) => {
      return address === undefined ? [] : { id: nodeId(systemId), address };
    }),
  }));
}

export function liveHops(circuits: readonly Circuit[]): LiveHops {
  const live = new Map<string, Mac>();
  for (const circuit of circuits) {
    for (const { state, nextHop: address, hello } of circuit.adjacencies()) {
      if (state === 'up' && address) live.set(hopKey({ interface: circuit.link.name, address }), hello.mac);
    }
  }
  return live;
}
