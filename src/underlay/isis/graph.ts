import { familyOf, formatPrefix, isLinkLocal, type Prefix } from '../../net/address.js';
import { type BierReach, readBierReaches } from './bier-rules.js';
import type { Context } from './context.js';
import type { Database, StoredLsp } from './database.js';
import { TOPOLOGY } from './packet/code-points.js';
import { isPseudonode, lspId, type NodeId, systemOf } from './packet/ids.js';
import type { PrefixEntry } from './packet/lsp-content.js';
import { LSP_FLAG } from './packet/pdu.js';

/** Links and prefixes with higher metrics are not for SPF (RFC 5305 §3, RFC 5308 §2). */
export const MAX_LINK_METRIC = 0xfffffe;
export const MAX_PATH_METRIC = 0xfe000000;

export interface Reach {
  /** The prefix as text. */
  readonly key: string;
  readonly entry: PrefixEntry;
}

/** All fragments of a router or pseudonode, as they bear on this router's topology. */
export interface Node {
  readonly id: NodeId;
  readonly isPseudonode: boolean;
  /** Its hostname, or else its system id. */
  readonly name: string;
  readonly areas: readonly string[];
  readonly overload: boolean;
  readonly attached: boolean;
  readonly metrics: ReadonlyMap<NodeId, number>;
  readonly prefixes: readonly Reach[];
  readonly bier: readonly BierReach[];
}

/** Not link-local (RFC 5308 §2), multicast or loopback. */
export function isRoutable({ address }: Prefix): boolean {
  return !isLinkLocal(address) && !/^ff..:|^::1$|^(127|22[4-9]|23\d)\./.test(address);
}

function statusOf({ lsp, content }: StoredLsp, topology: number): Pick<Node, 'overload' | 'attached'> {
  if (topology === TOPOLOGY.standard) {
    return {
      overload: (lsp.flags & LSP_FLAG.overload) !== 0,
      attached: (lsp.flags & LSP_FLAG.attached) !== 0,
    };
  }
  const entry = content.topologies.find((each) => each.topology === topology);
  return { overload: entry?.overload ?? false, attached: entry?.attached ?? false };
}

function buildNode(id: NodeId, fragments: readonly StoredLsp[], context: Context): Node | undefined {
  const [first] = fragments;
  // Without fragment 0 the others do not count (ISO 10589 §7.2.5).
  if (first?.lsp.id !== lspId(id, 0)) return undefined;
  const contents = fragments.map(({ content }) => content);
  const name = contents.find(({ hostname }) => hostname)?.hostname ?? systemOf(id);
  const isLan = isPseudonode(id);
  // One pseudonode serves all topologies (RFC 5120 §3).
  const topology = isLan ? TOPOLOGY.standard : context.topology;

  const metrics = new Map<NodeId, number>();
  for (const neighbor of contents.flatMap(({ neighbors }) => neighbors)) {
    if (neighbor.topology !== topology || neighbor.metric > MAX_LINK_METRIC) continue;
    metrics.set(neighbor.id, Math.min(neighbor.metric, metrics.get(neighbor.id) ?? Infinity));
  }
  const reaches = (isLan ? [] : contents.flatMap(({ prefixes }) => prefixes))
    .filter(({ prefix, metric }) => isRoutable(prefix) && metric <= MAX_PATH_METRIC)
    .map((entry) => ({ key: formatPrefix(entry.prefix), entry }));
  const addresses = contents.flatMap((content) => content.addresses);
  return {
    id,
    isPseudonode: isLan,
    name,
    areas: first.content.areas,
    ...(isLan ? { overload: false, attached: false } : statusOf(first, topology)),
    metrics,
    prefixes: reaches.filter(
      ({ entry }) => entry.topology === topology && familyOf(entry.prefix.address) === context.family,
    ),
    bier: readBierReaches({ name, level: first.lsp.level, addresses, reaches }, context),
  };
}

/** One level's database in the form that SPF reads. Only the nodes that changed are built again. */
export class Graph {
  private readonly nodes = new Map<NodeId, Node>();
  private readonly stale = new Set<NodeId>();

  constructor(
    private readonly context: Context,
    private readonly database: Database,
  ) {}

  invalidate(id: NodeId): void {
    this.stale.add(id);
  }

  invalidateAll(): void {
    for (const id of this.nodes.keys()) this.stale.add(id);
  }

  current(): ReadonlyMap<NodeId, Node> {
    for (const id of this.stale) {
      const node = buildNode(id, this.database.fragmentsOf(id), this.context);
      if (node) this.nodes.set(id, node);
      else this.nodes.delete(id);
    }
    this.stale.clear();
    return this.nodes;
  }
}
