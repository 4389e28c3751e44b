import { formatBfrIds } from '../../bier/bitstring.js';
import type { Topology, TopologyLink, TopologyNode } from '../../daemon/show/topology.js';
import { groupBy } from '../../util/group-by.js';
import { formatTable } from '../table.js';
import { carriedBy, isOnTree, roleOf, titleOf } from './labels.js';

interface Branch {
  readonly node: TopologyNode;
  /** The tree-drawing characters before the node's name. */
  readonly drawing: string;
}

/** The Towards column, which is shown only if some router has BFR-ids behind it. */
function towardsColumn<Row>(nodes: readonly TopologyNode[], nodeOf: (row: Row) => TopologyNode): object {
  const isUsed = nodes.some(({ towards }) => towards.length > 0);
  return isUsed ? { Towards: (row: Row) => formatBfrIds(nodeOf(row).towards) } : {};
}

function formatDomain({ nodes, links }: Topology, nameOf: (id: string) => string): string {
  const reversed = links.map((link) => ({ from: link.to, to: link.from, metric: link.reverseMetric }));
  const linksFrom = groupBy([...reversed, ...links], ({ from }) => from);
  const describe = ({ to, metric }: Pick<TopologyLink, 'to' | 'metric'>): string =>
    metric ? `${nameOf(to)} (${metric})` : nameOf(to);
  return formatTable(nodes, {
    Name: (node) => node.name,
    'BFR-id': (node) => node.bfrId,
    Role: roleOf,
    Prefix: (node) => node.prefix,
    Metric: (node) => node.metric,
    ...towardsColumn(nodes, (node: TopologyNode) => node),
    Links: (node) => linksFrom.get(node.id)?.map(describe).join(', '),
  });
}

/** A router with equal-cost parents is drawn under the first. */
function formatTree({ nodes, links }: Topology, nameOf: (id: string) => string): string {
  const linksTo = groupBy(links.filter(isOnTree), ({ to }) => to);
  const onTree = nodes.filter(({ role }) => role);
  const childrenOf = groupBy(onTree, ({ id }) => linksTo.get(id)?.[0]?.from);
  const branches: Branch[] = [];
  const pending = (childrenOf.get(undefined) ?? []).map((node) => ({ node, drawing: '' })).reverse();
  for (let branch = pending.pop(); branch; branch = pending.pop()) {
    branches.push(branch);
    const indent = branch.drawing.replace('├─', '│ ').replace('└─', '  ');
    childrenOf
      .get(branch.node.id)
      ?.toReversed()
      .forEach((node, index) => {
        pending.push({ node, drawing: `${indent}${index === 0 ? '└─' : '├─'} ` });
      });
  }
  const othersOf = ({ node }: Branch): string[] =>
    linksTo
      .get(node.id)
      ?.slice(1)
      .map(({ from }) => nameOf(from)) ?? [];
  const table = formatTable(branches, {
    Name: ({ node, drawing }) => drawing + node.name,
    'BFR-id': ({ node }) => node.bfrId,
    Role: ({ node }) => roleOf(node),
    Carries: ({ node }) => linksTo.get(node.id)?.map(carriedBy)[0],
    ...towardsColumn(onTree, ({ node }: Branch) => node),
    ...(branches.some((branch) => othersOf(branch).length > 0) ? { 'Or through': othersOf } : {}),
  });
  const hasChoices = links.some(({ equalCostBfrIds }) => equalCostBfrIds.length > 0);
  return hasChoices ? `${table}\nBFR-ids in brackets take one of several equal-cost paths.` : table;
}

export function formatText(topology: Topology): string {
  const names = new Map(topology.nodes.map(({ id, name }) => [id, name]));
  const format = topology.tree ? formatTree : formatDomain;
  return `${titleOf(topology)}\n${format(topology, (id) => names.get(id) ?? id)}`;
}
