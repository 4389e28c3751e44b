// The labels and colours that the text, DOT and SVG formats share. Every label is printable, and on one line.
import { formatBfrIds } from '../../bier/bitstring.js';
import type { Topology, TopologyLink, TopologyNode } from '../../daemon/show/topology.js';
import { printable } from '../../util/text.js';

const MAX_CHARACTERS = 40;

export const COLORS = {
  ink: '#1f2933',
  faint: '#616e7c',
  line: '#b8c1cc',
  tree: '#1d63d8',
  paper: '#ffffff',
};
const FILLS = { ingress: '#fff0c2', transit: '#e3edfd', bud: '#d5f3df', leaf: '#d5f3df', idle: '#f5f7fa' };

export function shortened(text: string, most = MAX_CHARACTERS): string {
  const characters = [...printable(text)];
  return characters.length <= most ? characters.join('') : `${characters.slice(0, most - 1).join('')}…`;
}

export function titleOf({ subDomain, tree }: Topology): string {
  const where = subDomain === undefined ? 'No sub-domain' : `Sub-domain ${subDomain}`;
  if (!tree) return where;
  const { flow, bfrIds, unreachable } = tree;
  const network = flow?.network ? ` ${flow.network.encapsulation} ${flow.network.id}` : '';
  const what = flow ? `(${flow.source ?? '*'}, ${flow.group})${network} in ${flow.instance}` : 'the tree';
  const lost = unreachable.length > 0 ? `; no route to ${shortened(formatBfrIds(unreachable))}` : '';
  return printable(`${where}: ${what} to BFR-ids ${shortened(formatBfrIds(bfrIds))}${lost}`);
}

/** As `bud, PHP`. */
export function roleOf({ kind, role, bfrId, towards, php, overload, self }: TopologyNode): string {
  if (kind === 'lan') return 'LAN';
  // A static neighbour may be an edge or a transit router, so it gets no role.
  const offTree = bfrId !== undefined ? 'edge' : towards.length === 0 && 'transit';
  const what = kind === 'plain' ? 'non-BIER' : (role ?? offTree);
  return [self && !role && 'this router', what, php && 'PHP', overload && 'overload']
    .filter(Boolean)
    .join(', ');
}

/** The lines of a node's box. The first is its name. */
export function linesOf(node: TopologyNode): string[] {
  if (node.kind === 'lan') return ['LAN', shortened(node.name)];
  const bfrId = node.bfrId === undefined ? '' : `BFR-id ${node.bfrId}`;
  const towards = node.towards.length > 0 ? `towards ${formatBfrIds(node.towards)}` : '';
  return [node.name, ...[bfrId, towards, roleOf(node)].filter(Boolean)].map((line) => shortened(line));
}

export function colorsOf({ role, self }: TopologyNode): { fill: string; border: string } {
  return { fill: FILLS[self ? 'ingress' : (role ?? 'idle')], border: role ? COLORS.tree : COLORS.line };
}

export function isOnTree({ bfrIds, equalCostBfrIds }: TopologyLink): boolean {
  return bfrIds.length + equalCostBfrIds.length > 0;
}

/** As `1-3 (7)`, where 7 may take an equal-cost path instead. */
export function carriedBy({
  bfrIds,
  equalCostBfrIds,
}: Pick<TopologyLink, 'bfrIds' | 'equalCostBfrIds'>): string {
  const shared = equalCostBfrIds.length > 0 ? `(${formatBfrIds(equalCostBfrIds)})` : '';
  return `${formatBfrIds(bfrIds)} ${shared}`.trim();
}

export interface LinkStyle {
  /** BFR-ids where there is a tree, and otherwise metrics. */
  readonly label: string;
  readonly isOnTree: boolean;
  /** The link is only one of several equal-cost paths, or may stand for several hops. */
  readonly isDashed: boolean;
}

export function styleOf(link: TopologyLink, { tree }: Topology): LinkStyle {
  // From a LAN to its routers the metric is 0.
  const metrics = [...new Set([link.metric, link.reverseMetric].filter(Boolean))].join('/');
  return {
    label: shortened(tree ? carriedBy(link) : metrics),
    isOnTree: isOnTree(link),
    isDashed: link.metric === undefined || (isOnTree(link) && link.bfrIds.length === 0),
  };
}
