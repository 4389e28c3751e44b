import type { Topology } from '../../daemon/show/topology.js';
import { COLORS, colorsOf, linesOf, styleOf, titleOf } from './labels.js';

/** Within quotes Graphviz still expands entities, and escapes such as \N. */
function quoted(lines: string | readonly string[]): string {
  const escaped = [lines].flat().map((line) => line.replace(/["\\]/g, '\\$&').replaceAll('&', '&amp;'));
  return `"${escaped.join('\\n')}"`;
}

function attributes(values: Readonly<Record<string, string | readonly string[]>>): string {
  return `[${Object.entries(values)
    .map(([name, value]) => `${name}=${quoted(value)}`)
    .join(', ')}]`;
}

export function formatDot(topology: Topology): string {
  const nodes = topology.nodes.map((node) => {
    const { fill, border } = colorsOf(node);
    return `${quoted(node.id)} ${attributes({
      label: linesOf(node),
      shape: node.kind === 'lan' ? 'ellipse' : 'box',
      style: `rounded,filled${node.kind === 'plain' ? ',dashed' : ''}`,
      fillcolor: fill,
      color: border,
    })}`;
  });
  const links = topology.links.map((link) => {
    const { label, isOnTree, isDashed } = styleOf(link, topology);
    return `${quoted(link.from)} -> ${quoted(link.to)} ${attributes({
      label,
      style: isDashed ? 'dashed' : 'solid',
      ...(isOnTree ? { color: COLORS.tree, fontcolor: COLORS.tree, penwidth: '2' } : { dir: 'none' }),
    })}`;
  });
  const fontname = 'sans-serif';
  const statements = [
    `graph ${attributes({ label: titleOf(topology), labelloc: 't', rankdir: 'LR', fontname })}`,
    `node ${attributes({ fontname })}`,
    `edge ${attributes({ fontname, color: COLORS.line })}`,
    ...nodes,
    ...links,
  ];
  return `digraph topology {\n${statements.map((statement) => `  ${statement};\n`).join('')}}`;
}
