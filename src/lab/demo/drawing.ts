import { stripVTControlCharacters } from 'node:util';
import { familyOf } from '../../net/address.js';
import { attachmentsOf, isBierRouter, type Topology } from '../topology.js';
import type { Crossing } from './crossings.js';
import type { Trial } from './trial.js';
import type { Verdict } from './verdict.js';

const STYLES = { bold: 1, faint: 2, red: 31, green: 32, cyan: 36 } as const;

function paint(style: keyof typeof STYLES, text: string): string {
  return `\x1b[${STYLES[style]}m${text}\x1b[0m`;
}

function align(rows: readonly (readonly string[])[]): string[] {
  const widthOf = (cell = ''): number => stripVTControlCharacters(cell).length;
  const pad = (cell: string, column: number): string =>
    cell + ' '.repeat(Math.max(...rows.map((row) => widthOf(row[column]))) - widthOf(cell));
  return rows.map((row) => `  ${row.map(pad).join('  ')}`.trimEnd());
}

/** The network as a tree from the sender, a row for each node and kind of frame that reached it. */
class Tree {
  private readonly children = new Map<string, string[]>();
  /** The router of each bit that is shown, highest first as on the wire. */
  private readonly bits: { bfrId: number; owner: string }[];

  constructor(
    private readonly topology: Topology,
    private readonly trial: Trial,
  ) {
    const owners = new Map(topology.routers.map(({ name, subDomains }) => [subDomains[0]?.bfrId ?? 0, name]));
    const highest = Math.max(...owners.keys());
    this.bits = Array.from({ length: highest }, (_, index) => highest - index).map((bfrId) => {
      return { bfrId, owner: owners.get(bfrId) ?? '-' };
    });

    const reached = new Set([trial.script.sender]);
    for (const node of reached) {
      const peers = attachmentsOf(topology.links, node).flatMap(({ link }) =>
        link.ports.map((port) => port.node),
      );
      const children = peers.filter((peer) => !reached.has(peer));
      for (const child of children) reached.add(child);
      this.children.set(node, children);
    }
  }

  rows(): string[][] {
    const { sender } = this.trial.script;
    const owners = this.bits.map(({ owner }) => owner).join(' ');
    return [
      ['', '', 'Packets', 'BitString', 'Sent to'].map((heading) => paint('bold', heading)),
      [paint('bold', sender), 'sender', '', paint('faint', owners)],
      ...this.rowsBelow(sender, ''),
    ];
  }

  private rowsBelow(parent: string, indent: string): string[][] {
    const children = this.children.get(parent) ?? [];
    return children.flatMap((node) => {
      const isLast = node === children.at(-1);
      const inner = indent + (isLast ? '   ' : '│  ');
      const crossings = this.trial.crossings.filter(({ from, to }) => from === parent && to === node);
      const [first = [paint('faint', '0'.padStart(7))], ...others] = crossings.map((each) =>
        this.cellsOf(each),
      );
      const stem = this.children.get(node)?.length ? '│' : '';
      return [
        [
          paint('faint', `${indent}${isLast ? '└─' : '├─'} `) + paint('bold', node),
          this.roleOf(node),
          ...first,
        ],
        ...others.map((cells) => [paint('faint', inner + stem), '', ...cells]),
        ...this.rowsBelow(node, inner),
      ];
    });
  }

  private cellsOf({ packets, bfrIds, destination }: Crossing): string[] {
    const router = this.topology.routers.find(({ subDomains }) =>
      subDomains.some(({ address }) => address === destination),
    );
    const bits = this.bits.map(({ bfrId, owner }) =>
      bfrIds?.includes(bfrId)
        ? paint('cyan', '1'.padEnd(owner.length))
        : paint('faint', '0'.padEnd(owner.length)),
    );
    const header = bfrIds ? bits.join(' ') : paint('faint', `plain IPv${familyOf(destination)}`);
    return [String(packets).padStart(7), header, router?.name ?? destination];
  }

  /** The role that the captured frames show, whatever the node's configuration. */
  private roleOf(node: string): string {
    const router = this.topology.routers.find(({ name }) => name === node);
    if (!router) return this.trial.received.has(node) ? 'receiver' : 'has not joined';
    if (!isBierRouter(router)) return 'non-BIER router';
    const { crossings, script } = this.trial;
    if (crossings.some(({ from, to }) => from === script.sender && to === node)) return 'ingress';
    const sent = crossings.filter(({ from }) => from === node);
    const delivers = sent.some(({ destination }) => destination === script.group);
    const forwards = sent.some(({ destination }) => destination !== script.group);
    if (forwards) return delivers ? 'bud' : 'transit';
    return delivers ? 'leaf' : 'idle';
  }
}

export function draw(
  topology: Topology,
  trial: Trial,
  verdicts: readonly Verdict[],
  hasColor: boolean,
): string {
  const isExact = verdicts.every((verdict) => verdict.isExact);
  const verdictRows = verdicts.map(({ host, isExact, text }) => {
    return [`${isExact ? paint('green', '✓') : paint('red', '✗')} ${paint('bold', host)}`, text];
  });
  const text = [
    'Each row shows the frames captured on the link into that node. A BitString has',
    'one bit for each edge router; only its lowest bits are shown.',
    '',
    ...align(new Tree(topology, trial).rows()),
    '',
    ...align(verdictRows),
    '',
    isExact ? paint('green', 'Delivery was exact.') : paint('red', 'Delivery was not exact.'),
  ].join('\n');
  return hasColor ? text : stripVTControlCharacters(text);
}
