import type {
  AlternateRow,
  BierInfoRow,
  LspRow,
  NeighborRow,
  RouteRow,
  Summary,
} from '../../daemon/services/isis.js';
import { printable } from '../../util/text.js';
import { formatTable, type ShowCommand, tableOf } from '../table.js';

type Word = string | false | undefined;

const join = (separator: string, ...words: Word[]): string => words.filter(Boolean).join(separator);
const hex = (value: number, digits: number): string => `0x${value.toString(16).padStart(digits, '0')}`;
const inTopology = (topology: number): Word => topology !== 0 && `topology ${topology}`;

const summary: ShowCommand<Summary> = {
  view: 'isis summary',
  description: "this router's identity, and the size and digest of each database",
  format: ({ systemId, hostname, areas, settled, databases }) =>
    [
      printable(
        `${hostname} is ${systemId} in ${areas.join(', ')}, and ${settled ? 'settled' : 'converging'}.`,
      ),
      formatTable(databases, {
        Level: (row) => row.level,
        LSPs: (row) => row.lsps,
        Digest: (row) => row.digest,
        Full: (row) => row.full,
      }),
    ].join('\n'),
};

const neighbors = tableOf<NeighborRow>('isis neighbors', 'adjacencies, and why one does not come up', {
  Interface: (row) => row.interface,
  Neighbor: (row) => row.hostname,
  'System id': (row) => row.systemId,
  Level: (row) => row.levels.join('-'),
  State: (row) => join(' ', row.state, row.dis && '(DIS)'),
  'Up (s)': (row) => row.upSeconds,
  'Hold (s)': (row) => row.holdSeconds,
  Address: (row) => row.address,
  Reason: (row) => row.reason,
});

function bierLines(info: BierInfoRow): Word[] {
  const { bierAlgorithm, igpAlgorithm, bfrIdRanges } = info;
  const heading = join(
    ', ',
    `BIER sub-domain ${info.subDomain}`,
    info.bfrId === undefined ? 'no BFR-id' : `BFR-id ${info.bfrId}`,
    info.address && `address ${info.address}`,
    bierAlgorithm + igpAlgorithm > 0 && `BAR ${bierAlgorithm}, IPA ${igpAlgorithm}`,
    info.phpRequest && 'PHP request',
    info.mtu !== undefined && `MTU ${info.mtu}`,
  );
  return [
    `    ${heading}`,
    ...info.encapsulations.map(({ encapsulation, bsl, maxSi, firstBiftId }) => {
      const first =
        encapsulation === 'mpls' ? `first label ${firstBiftId}` : `first BIFT-id ${hex(firstBiftId, 5)}`;
      return `      ${join(', ', encapsulation, `bsl ${bsl}`, `max-si ${maxSi}`, firstBiftId > 0 && first)}`;
    }),
    bfrIdRanges.length > 0 && `      BFR-id ranges ${bfrIdRanges.map((range) => range.join('-')).join(',')}`,
  ];
}

function formatLsp(lsp: LspRow): string {
  const lines: Word[] = [
    join(
      '  ',
      `L${lsp.level} ${lsp.id}${lsp.hostname ? ` (${lsp.hostname})` : ''}`,
      `sequence ${hex(lsp.sequence, 8)}`,
      `checksum ${hex(lsp.checksum, 4)}`,
      lsp.lifetime === 0 ? join(' by ', 'purged', lsp.purgedBy) : `lifetime ${lsp.lifetime} s`,
      `${lsp.size} bytes`,
      join(', ', lsp.own && 'own', lsp.overload && 'overload', lsp.attached && 'attached'),
    ),
    ...lsp.areas.map((area) => `  Area ${area}`),
    ...lsp.neighbors.map(({ id, hostname, metric, topology }) => {
      return join(
        ', ',
        `  Neighbor ${id}${hostname ? ` (${hostname})` : ''}`,
        `metric ${metric}`,
        inTopology(topology),
      );
    }),
    ...lsp.prefixes.flatMap(({ prefix, metric, topology, down, external, bier }) => [
      join(
        ', ',
        `  Prefix ${prefix}`,
        `metric ${metric}`,
        inTopology(topology),
        down && 'down',
        external && 'external',
      ),
      ...bier.flatMap(bierLines),
    ]),
    lsp.unknownTlvs.length > 0 && `  Other TLVs ${lsp.unknownTlvs.join(',')}`,
  ];
  return join('\n', ...lines.map((line) => line && printable(line)));
}

const database: ShowCommand<readonly LspRow[]> = {
  view: 'isis database',
  description: 'every LSP, with its BIER sub-TLVs decoded',
  format: (lsps) => lsps.map(formatLsp).join('\n\n'),
};

const routes = tableOf<RouteRow>('isis routes', 'the IPv6 routes that IS-IS gives the kernel', {
  Prefix: (row) => row.prefix,
  Level: (row) => row.level,
  Metric: (row) => row.metric,
  'Next hops': (row) => row.nextHops.map((hop) => `${hop.address}%${hop.interface}`),
  Problem: (row) => row.problem,
});

const alternates = tableOf<AlternateRow>('isis alternates', 'what protects the route to each BFR-id', {
  SD: (row) => row.subDomain,
  BSL: (row) => row.bsl,
  'BFR-id': (row) => row.bfrId,
  Name: (row) => row.name,
  Protection: (row) => row.protection,
  Neighbors: (row) => row.neighbors,
  'Next hop': ({ nextHop }) => nextHop && `${nextHop.address}%${nextHop.interface}`,
});

export const ISIS_TABLES = [summary, neighbors, database, routes, alternates];
