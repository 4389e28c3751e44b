// The sections on forwarding speed beside small-frame transit. Each prints its table, and gives its part of the JSON.
import { IPV6_BITSTRING_LENGTHS } from '../../src/bier/bitstring.js';
import { formatTable } from '../../src/cli/table.js';
import { checked, libc, loadLibrary } from '../../src/linux/libc.js';
import { compare } from './compare.js';
import { ratioOf } from './figures.js';
import { formatFigure, formatRatio, formatTransit } from './report.js';
import { SMALL_BYTES } from './traffic.js';
import { measureTransit, type TransitOptions } from './transit.js';
import { ROTATION_FAN_OUT, type Shape } from './workload.js';

const LARGE_BYTES = 1400;
const ROLES = ['transit', 'ingress', 'egress'] as const;

async function large(options: TransitOptions): Promise<object> {
  console.log(`\nTransit with ${LARGE_BYTES}-byte payloads\n`);
  const transitLarge = await measureTransit(options, { payloadBytes: LARGE_BYTES });
  console.log(formatTransit(transitLarge, options.contenders));
  return { transitLarge };
}

async function edges(options: TransitOptions): Promise<object> {
  const contenders = ['bierd', 'ceiling'] as const;
  const results: Record<string, unknown> = {};
  for (const role of ['ingress', 'egress'] as const) {
    for (const payloadBytes of [SMALL_BYTES, LARGE_BYTES]) {
      console.log(`\nAt ${role}, with ${payloadBytes}-byte payloads\n`);
      const rows = await measureTransit({ ...options, contenders }, { role, payloadBytes });
      console.log(formatTransit(rows, contenders));
      results[payloadBytes === LARGE_BYTES ? `${role}Large` : role] = rows;
    }
  }
  return results;
}

/**
 * Differences that should cost little or nothing: a name, a fan-out, the shape that both lanes share, and
 * each lane's own.
 */
const PAIRS: readonly [string, number, Partial<Shape>, Partial<Shape>, Partial<Shape>][] = [
  ['256 bits set against 8', 8, { idsPerNeighbor: 32 }, { bits: 'all' }, { bits: 'first' }],
  ['2 outputs of 64 ports against 2 of 2', 2, { idsPerNeighbor: 4 }, { ports: 64 }, { ports: 2 }],
  ['1,000 output sets against 1', ROTATION_FAN_OUT, {}, { outputSets: 1000 }, { outputSets: 1 }],
  ['100,000 flows against 10', 2, { role: 'ingress' }, { flows: 100_000 }, { flows: 10 }],
  ['MPLS against BIERv6', 2, {}, { rfc8296: 'mpls' }, {}],
  ['Ethernet against BIERv6', 2, {}, { rfc8296: 'ethernet' }, {}],
  ['BSL 256 beside MPLS at BSL 4096 against alone', 2, {}, { hasSecondDomain: true }, {}],
  ['BSL 512, which is queued, against 256', 2, {}, { bsl: 512 }, {}],
];

async function scale(options: TransitOptions): Promise<object> {
  console.log('\nTwo routers that differ in one thing\n');
  const rows = [];
  for (const [name, fanOut, shared, big, small] of PAIRS) {
    const lanes = Object.entries({ big, small }).map(([name, own]) => {
      return { name, contender: 'bierd' as const, shape: { ...shared, ...own } };
    });
    const [result] = await compare(lanes, [fanOut], options);
    const { big: large, small: base } = result?.details ?? {};
    if (large && base) rows.push({ name, fanOut, ratio: ratioOf(large, base).median, large, small: base });
  }
  console.log(
    formatTable(rows, {
      Case: (row) => row.name,
      Large: (row) => formatFigure(row.large),
      Small: (row) => formatFigure(row.small),
      Ratio: (row) => formatRatio(row.large, row.small),
    }),
  );
  return { scale: rows };
}

/** A payload without a checksum of its own has to be summed for a tunnel over IPv6. */
const TUNNEL_CASES: readonly (readonly [string, Partial<Shape>])[] = [
  ...ROLES.map((role) => [role, { role, hasChecksum: true }] as const),
  ['transit without a checksum', {}],
  [`transit, ${LARGE_BYTES} bytes`, { payloadBytes: LARGE_BYTES, hasChecksum: true }],
  [`transit, ${LARGE_BYTES} bytes without a checksum`, { payloadBytes: LARGE_BYTES }],
];

async function tunnels(options: TransitOptions): Promise<object> {
  console.log('\nMPLS in UDP against BIERv6\n');
  const rows = [];
  for (const [name, shared] of TUNNEL_CASES) {
    const shapes: Record<string, Partial<Shape>> = {
      bierv6: {},
      ipv4: { rfc8296: 'mpls', tunnel: 4 },
      ipv6: { rfc8296: 'mpls', tunnel: 6 },
    };
    const lanes = Object.entries(shapes).map(([name, own]) => {
      return { name, contender: 'bierd' as const, shape: { ...shared, ...own } };
    });
    for (const { fanOut, details } of await compare(lanes, [1, 8], options)) {
      const { bierv6, ipv4, ipv6 } = details;
      if (bierv6 && ipv4 && ipv6) rows.push({ name, fanOut, bierv6, ipv4, ipv6 });
    }
  }
  console.log(
    formatTable(rows, {
      Case: (row) => row.name,
      'Fan-out': (row) => row.fanOut,
      BIERv6: (row) => formatFigure(row.bierv6),
      'Over IPv4': (row) => formatRatio(row.ipv4, row.bierv6),
      'Over IPv6': (row) => formatRatio(row.ipv6, row.bierv6),
    }),
  );
  return { tunnels: rows };
}

/** The kernel times every BPF program for as long as the descriptor is open. */
async function whileTimingPrograms<T>(action: () => Promise<T>): Promise<T> {
  const enable = loadLibrary('libbpf.so.1')<(type: number) => number>('int bpf_enable_stats(int)');
  const fd = checked(enable(0), 'time BPF programs');
  try {
    return await action();
  } finally {
    libc.close(fd);
  }
}

async function programs(options: TransitOptions): Promise<object> {
  console.log(
    "\nNanoseconds in both programs for a packet with one output, the kernel's clock readings included\n",
  );
  const rows: { role: string; nanoseconds: Record<string, number> }[] = [];
  for (const role of ROLES) {
    const lanes = IPV6_BITSTRING_LENGTHS.map((bsl) => {
      return { name: `${bsl}`, contender: 'bierd' as const, shape: { role, bsl, ports: 2 } };
    });
    const [result] = await whileTimingPrograms(() => compare(lanes, [1], options));
    const figures = Object.entries(result?.details ?? {});
    const times = figures.map(([bsl, figure]) => [bsl, figure.programNanosecondsPerPacket] as const);
    rows.push({ role, nanoseconds: Object.fromEntries(times) });
  }
  type Row = (typeof rows)[number];
  const columns = IPV6_BITSTRING_LENGTHS.map(
    (bsl) => [`BSL ${bsl}`, (row: Row) => row.nanoseconds[bsl]] as const,
  );
  console.log(formatTable(rows, { Role: (row) => row.role, ...Object.fromEntries(columns) }));
  return { programs: rows };
}

export const SPEED_SECTIONS = { large, edges, scale, tunnels, programs };
