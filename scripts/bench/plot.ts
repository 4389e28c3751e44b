// Transit as bars: each contender's rate as a share of the ceiling's, by fan-out.
import { ratioOf } from './figures.js';
import type { TransitRow } from './transit.js';

const SERIES = [
  { name: 'bierd', label: 'bierd', color: '#1f6feb' },
  { name: 'bridge', label: 'Bridge flooding', color: '#8b949e' },
  { name: 'tc', label: 'tc clone_redirect', color: '#d29922' },
] as const;

const [LEFT, TOP, HEIGHT, GROUP, BAR] = [48, 64, 220, 124, 34];

function text(x: number, y: number, words: string | number, anchor = 'middle'): string {
  return `<text x="${x}" y="${y.toFixed(1)}" text-anchor="${anchor}">${words}</text>`;
}

function box(x: number, y: number, width: number, height: number, color: string): string {
  return `<rect x="${x}" y="${y.toFixed(1)}" width="${width}" height="${height.toFixed(1)}" fill="${color}"/>`;
}

const yOf = (share: number): number => TOP + HEIGHT * (1 - Math.min(share, 1));

function group(row: TransitRow, left: number): string[] {
  const { ceiling } = row.details;
  if (!ceiling) return [];
  const bars = SERIES.flatMap(({ name, color }, index) => {
    const figure = row.details[name];
    if (!figure) return [];
    const share = ratioOf(figure, ceiling).median;
    const x = left + 11 + index * BAR;
    return [
      box(x, yOf(share), BAR - 2, TOP + HEIGHT - yOf(share), color),
      text(x + BAR / 2 - 1, yOf(share) - 4, share.toFixed(2)),
    ];
  });
  const [middle, below] = [left + GROUP / 2, TOP + HEIGHT + 18];
  return [
    ...bars,
    text(middle, below, `Fan-out ${row.fanOut}`),
    text(middle, below + 16, `1 = ${(ceiling.median / 1e6).toFixed(2)} Mpps`),
  ];
}

export function plotTransit(rows: readonly TransitRow[]): string {
  const [width, height] = [LEFT + GROUP * Math.max(rows.length, 4) + 12, TOP + HEIGHT + 48];
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" font-family="sans-serif" font-size="12">`,
    box(0, 0, width, height, 'white'),
    text(LEFT, 20, 'Transit on veth, as a share of bare XDP redirect or broadcast', 'start'),
    ...SERIES.flatMap(({ label, color }, index) => [
      box(LEFT + 150 * index, 32, 12, 12, color),
      text(LEFT + 150 * index + 18, 42, label, 'start'),
    ]),
    ...[0, 0.25, 0.5, 0.75, 1].flatMap((share) => [
      box(LEFT, yOf(share), width - LEFT - 12, 1, '#d0d7de'),
      text(LEFT - 6, yOf(share) + 4, share, 'end'),
    ]),
    ...rows.flatMap((row, index) => group(row, LEFT + index * GROUP)),
    '</svg>\n',
  ].join('\n');
}
