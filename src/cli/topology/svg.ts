// dagre places the boxes, from left to right. The picture has no script, style sheet or link.
import { type EdgeLabel, Graph, layout, type NodeLabel, type Point } from '@dagrejs/dagre';
import type { Topology, TopologyLink, TopologyNode } from '../../daemon/show/topology.js';
import { OperatorError } from '../../util/errors.js';
import { COLORS, colorsOf, linesOf, type LinkStyle, styleOf, titleOf } from './labels.js';

/** The time for a layout grows faster than the number of links. */
const MAX_NODES = 500;
const MAX_LINKS = 1000;

const MARGIN = 20;
const TITLE_HEIGHT = 36;
const LINE_HEIGHT = 17;
const PADDING = 9;
const FONT = { title: 15, name: 14, detail: 12 };

type Attributes = Readonly<Record<string, string | number | undefined>>;

const escaped = (text: string): string => text.replace(/[&<>"']/g, (sign) => `&#${sign.charCodeAt(0)};`);
const rounded = (value: number): number => Math.round(value * 10) / 10;

/** `content` is markup. */
function element(name: string, attributes: Attributes, content?: string): string {
  const written = Object.entries(attributes).map(([key, value]) => {
    if (value === undefined) return '';
    return ` ${key}="${typeof value === 'number' ? rounded(value) : escaped(value)}"`;
  });
  return `<${name}${written.join('')}${content === undefined ? '/>' : `>${content}</${name}>`}`;
}

function text(words: string, attributes: Attributes): string {
  return element('text', attributes, escaped(words));
}

/** Estimates the width generously, because the viewer chooses the font. */
function widthOf(words: string, size: number): number {
  return (
    [...words].reduce(
      (sum, character) => sum + (/[MW@\u1100-\u{10ffff}]/u.test(character) ? 1.05 : 0.62),
      0,
    ) * size
  );
}

function sizeOf(node: TopologyNode): NodeLabel {
  const widths = linesOf(node).map((line, index) =>
    widthOf(line, index === 0 ? FONT.name * 1.1 : FONT.detail),
  );
  return { width: Math.max(60, ...widths) + 2 * PADDING, height: widths.length * LINE_HEIGHT + 2 * PADDING };
}

function drawNode(node: TopologyNode, { x = 0, y = 0, width, height }: NodeLabel): string[] {
  const { fill, border } = colorsOf(node);
  const top = y - height / 2;
  const box = element('rect', {
    x: x - width / 2,
    y: top,
    width,
    height,
    rx: node.kind === 'lan' ? height / 2 : 7,
    fill,
    stroke: border,
    'stroke-width': 1.5,
    'stroke-dasharray': node.kind === 'plain' ? '4 3' : undefined,
  });
  const lines = linesOf(node).map((line, index) =>
    text(line, {
      x,
      y: top + PADDING + LINE_HEIGHT * (index + 0.75),
      ...(index === 0 ? { 'font-size': FONT.name, 'font-weight': 'bold', fill: COLORS.ink } : {}),
    }),
  );
  return [box, ...lines];
}

/** The curve is horizontal at each point, so that a link leaves and enters its boxes at a right angle. */
function curveThrough(points: readonly Point[]): string {
  const steps = points.map(({ x, y }, index) => {
    const from = points[index - 1];
    if (!from) return `M${rounded(x)} ${rounded(y)}`;
    const middle = (from.x + x) / 2;
    return `C${[middle, from.y, middle, y, x, y].map(rounded).join(' ')}`;
  });
  return steps.join('');
}

function drawLink(
  { label, isOnTree, isDashed }: LinkStyle,
  from: NodeLabel,
  to: NodeLabel,
  edge: EdgeLabel,
): string[] {
  const side = ({ x = 0, y = 0, width }: NodeLabel, sign: number): Point => ({
    x: x + (sign * width) / 2,
    y,
  });
  const end = side(to, -1);
  // The line stops short, to leave room for the arrowhead.
  const tip = { ...end, x: end.x - (isOnTree ? 8 : 0) };
  // The label sits on a horizontal stretch of the line.
  const { x = 0, y = 0, width = 0 } = edge;
  const bends = (edge.points ?? []).slice(1, -1).flatMap((point) => {
    return point.x === x && width > 0 ? [-1, 1].map((sign) => ({ x: x + (sign * width) / 2, y })) : [point];
  });
  const points = [side(from, 1), ...bends, tip];
  const line = element('path', {
    d: curveThrough(points),
    fill: 'none',
    stroke: isOnTree ? COLORS.tree : COLORS.line,
    'stroke-width': isOnTree ? 2.5 : 1.5,
    'stroke-dasharray': isDashed ? '6 4' : undefined,
    'marker-end': isOnTree ? 'url(#arrow)' : undefined,
  });
  if (label === '') return [line];
  return [
    line,
    text(label, { x, y: y - 6, ...(isOnTree ? { fill: COLORS.tree, 'font-weight': 'bold' } : {}) }),
  ];
}

/**
 * Orders the links so that a node lands between its parents. dagre starts from this order, and often keeps
 * its crossings.
 */
function untangled({ nodes, links }: Topology): TopologyLink[] {
  const places = new Map(nodes.map(({ id }, index) => [id, index]));
  const parents = new Map<string, number[]>();
  for (const { from, to } of links) parents.set(to, [...(parents.get(to) ?? []), places.get(from) ?? 0]);
  const centreOf = ({ to }: TopologyLink): number =>
    (parents.get(to) ?? []).reduce((mean, place, _, { length }) => mean + place / length, 0);
  return links.toSorted((a, b) => centreOf(a) - centreOf(b)).reverse();
}

function arrange(topology: Topology): Graph {
  const graph = new Graph();
  graph.setGraph({ rankdir: 'LR', nodesep: 22, edgesep: 16, ranksep: 90, marginx: MARGIN, marginy: MARGIN });
  for (const node of topology.nodes) graph.setNode(node.id, sizeOf(node));
  for (const link of untangled(topology)) {
    const { label, isOnTree } = styleOf(link, topology);
    const size = label === '' ? {} : { width: widthOf(label, FONT.detail) + 8, height: 2 * LINE_HEIGHT };
    graph.setEdge(link.from, link.to, { ...size, labelpos: 'c', weight: isOnTree ? 4 : 1 });
  }
  if (topology.nodes.length > 0) layout(graph);
  return graph;
}

export function formatSvg(topology: Topology): string {
  const { nodes, links } = topology;
  if (nodes.length > MAX_NODES || links.length > MAX_LINKS) {
    throw new OperatorError(
      `SVG takes up to ${MAX_NODES} nodes and ${MAX_LINKS} links, and these are ${nodes.length} and ${links.length}; add a filter, or use --format dot`,
    );
  }
  const graph = arrange(topology);
  const title = titleOf(topology);
  const width = Math.ceil(Math.max(graph.graph().width ?? 0, widthOf(title, FONT.title) + 2 * MARGIN));
  const height = Math.ceil((graph.graph().height ?? MARGIN) + TITLE_HEIGHT);
  const drawnLinks = links
    .map((link) => ({ ...link, style: styleOf(link, topology) }))
    .sort((a, b) => Number(a.style.isOnTree) - Number(b.style.isOnTree))
    .flatMap(({ from, to, style }) =>
      drawLink(style, graph.node(from), graph.node(to), graph.edge(from, to)),
    );
  const drawing = [...drawnLinks, ...nodes.flatMap((node) => drawNode(node, graph.node(node.id)))];
  const arrow = {
    id: 'arrow',
    viewBox: '0 0 10 10',
    refX: 2,
    refY: 5,
    markerWidth: 4,
    markerHeight: 4,
    orient: 'auto',
  };
  const inherited = { 'text-anchor': 'middle', 'font-size': FONT.detail, fill: COLORS.faint };
  const parts = [
    element('title', {}, escaped(title)),
    element('marker', arrow, element('path', { d: 'M0 0L10 5L0 10z', fill: COLORS.tree })),
    element('rect', { width, height, rx: 8, fill: COLORS.paper }),
    text(title, { x: MARGIN, y: MARGIN + FONT.title, 'font-size': FONT.title, fill: COLORS.ink }),
    element('g', { transform: `translate(0 ${TITLE_HEIGHT})`, ...inherited }, `\n${drawing.join('\n')}\n`),
  ];
  const canvas = { xmlns: 'http://www.w3.org/2000/svg', width, height, viewBox: `0 0 ${width} ${height}` };
  return element(
    'svg',
    { ...canvas, 'font-family': 'Helvetica, Arial, sans-serif' },
    `\n${parts.join('\n')}\n`,
  );
}
