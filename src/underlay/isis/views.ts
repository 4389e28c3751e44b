// The rows of `show isis`. Scripts rely on these fields.
import { createHash } from 'node:crypto';
import type { Encapsulation } from '../../bier/header.js';
import type { BfrIdRange } from '../../config/bfr-ids.js';
import type { IsisCodePoints, IsisLevel } from '../../config/sections/isis.js';
import { type Address, formatPrefix, type Mac } from '../../net/address.js';
import { MalformedError } from '../../net/bytes.js';
import type { BierInfo, BiftIdRange } from '../link-state/bier-info.js';
import type { Adjacency, ReceivedHello } from './adjacency.js';
import type { Circuit } from './circuit.js';
import type { Context } from './context.js';
import { type Lsdb, isPurge } from './lsdb.js';
import { oneWayProblem, routingProblem, topologyProblem } from './diagnosis.js';
import { decodeBierInfo } from './packet/bier-info.js';
import { PREFIX_SUB_TLV } from './packet/code-points.js';
import type { AdjacencyState } from './packet/hello.js';
import { FIRST_LSP_ID, formatArea, LAST_LSP_ID, lspId, nodeId, nodeOf, systemOf } from './packet/ids.js';
import type { NodeId, SystemId } from './packet/ids.js';
import type { NeighborEntry, PrefixEntry } from './packet/lsp-content.js';
import { LSP_FLAG, type LspSummary } from './packet/pdu.js';
import { purgeOriginatorOf } from './packet/purge.js';
import { attributesOf, type IsOwn, ownership } from './prefixes.js';
import type { IsisRoute } from './routes.js';
import type { UpdateProcess } from './update.js';

export interface Summary {
  readonly systemId: SystemId;
  readonly hostname: string;
  readonly areas: readonly string[];
  /** No LSP origination or route computation is pending. */
  readonly settled: boolean;
  readonly databases: readonly {
    readonly level: IsisLevel;
    readonly lsps: number;
    /** The same on all routers whose LSDBs agree. */
    readonly digest: string;
    readonly full: boolean;
  }[];
}

export interface RouteRow extends Omit<IsisRoute, 'prefix'> {
  readonly prefix: string;
  /** Why the route is not in the kernel. */
  readonly problem?: string;
}

/** An interface where no router is heard has one row, with no `systemId`. */
export interface NeighborRow {
  readonly interface: string;
  readonly network: 'point-to-point' | 'broadcast';
  readonly levels: readonly IsisLevel[];
  readonly state: AdjacencyState;
  readonly systemId?: SystemId;
  readonly hostname?: string;
  readonly mac?: Mac;
  readonly address?: Address;
  /** On a LAN, whether the neighbour is the DIS. */
  readonly dis?: boolean;
  readonly upSeconds?: number;
  readonly holdSeconds?: number;
  /** Why the adjacency is not up, or carries no routes. */
  readonly reason?: string;
}

export interface BierInfoRow {
  readonly subDomain: number;
  readonly bfrId?: number;
  readonly bierAlgorithm: number;
  readonly igpAlgorithm: number;
  readonly encapsulations: readonly {
    readonly encapsulation: Encapsulation;
    readonly bsl: number;
    readonly maxSi: number;
    /** With MPLS, the first label. */
    readonly firstBiftId: number;
  }[];
  /** The End.BIER address or MPRA. */
  readonly address?: Address;
  readonly phpRequest: boolean;
  readonly mtu?: number;
  readonly bfrIdRanges: readonly BfrIdRange[];
}

export interface PrefixRow extends Pick<PrefixEntry, 'topology' | 'metric' | 'down' | 'external'> {
  readonly prefix: string;
  /** The R flag of RFC 7794: the prefix belongs to another router. */
  readonly readvertised?: true;
  /** Its BIER Info describes another router, whether or not a flag says so. */
  readonly leaked?: true;
  readonly bier: readonly BierInfoRow[];
}

export interface LspRow extends LspSummary {
  readonly level: IsisLevel;
  readonly hostname?: string;
  readonly own: boolean;
  /** The originator of a purge, if it names one. */
  readonly purgedBy?: string;
  readonly size: number;
  readonly overload: boolean;
  readonly attached: boolean;
  readonly areas: readonly string[];
  readonly neighbors: readonly (NeighborEntry & { readonly hostname?: string })[];
  readonly prefixes: readonly PrefixRow[];
  /** The types of the TLVs that are flooded without being understood. */
  readonly unknownTlvs: readonly number[];
}

function hostnameOf(lsdb: Lsdb, id: NodeId): string | undefined {
  return lsdb.get(lspId(nodeId(systemOf(id)), 0))?.content.hostname;
}

function circuitRows(context: Context, circuit: Circuit, lsdbs: readonly Lsdb[]): NeighborRow[] {
  const { config, link } = circuit;
  const now = context.clock.now();
  const base = { interface: link.name, network: config.network };
  const identity = ({ pdu, mac }: ReceivedHello): Pick<NeighborRow, 'systemId' | 'hostname' | 'mac'> => {
    const hostname = lsdbs.map((lsdb) => hostnameOf(lsdb, pdu.source)).find(Boolean);
    return { systemId: pdu.source, hostname, mac };
  };
  const reasonOf = (adjacency: Adjacency): string | undefined => {
    const { state, hello, updateProblem } = adjacency;
    if (circuit.awaitsBfd(adjacency)) return 'BFD is not up; check that UDP port 3784 passes both ways';
    if (state !== 'up') return oneWayProblem(hello, config, link.state.mtu);
    return (
      routingProblem(hello, context, link.state) ?? topologyProblem(hello, context) ?? updateProblem?.reason
    );
  };
  const isDis = ({ systemId, levels }: Adjacency): boolean => {
    return levels.some((level) => circuit.neighborNode(level)?.startsWith(systemId));
  };

  const adjacencies = circuit.adjacencies().map((adjacency): NeighborRow => ({
    ...base,
    ...identity(adjacency.hello),
    levels: adjacency.levels,
    state: adjacency.state,
    address: adjacency.nextHop,
    dis: config.network === 'broadcast' ? isDis(adjacency) : undefined,
    upSeconds: adjacency.state === 'up' ? Math.floor((now - adjacency.since) / 1000) : undefined,
    holdSeconds: Math.max(0, Math.ceil((adjacency.hold.deadline - now) / 1000)),
    reason: reasonOf(adjacency),
  }));
  const refused = circuit.refusals().map(({ hello, reason }): NeighborRow => {
    const levels = hello.pdu.kind === 'lan-hello' ? [hello.pdu.level] : hello.pdu.levels;
    return { ...base, ...identity(hello), levels, state: 'down', reason };
  });
  if (adjacencies.length + refused.length > 0) return [...adjacencies, ...refused];
  const silence = `no hello heard; check that the neighbour runs IS-IS, and that its MTU is ${link.state.mtu}`;
  return [{ ...base, levels: config.levels, state: 'down', reason: circuit.problem ?? silence }];
}

export function neighborRows(
  context: Context,
  circuits: readonly Circuit[],
  lsdbs: readonly Lsdb[],
): NeighborRow[] {
  return circuits.flatMap((circuit) => circuitRows(context, circuit, lsdbs));
}

export function bierInfoRow(info: BierInfo): BierInfoRow {
  const { subDomain, bierAlgorithm, igpAlgorithm, phpRequest, mtu, bfrIdRanges } = info;
  type Row = BierInfoRow['encapsulations'][number];
  const rowsOf = (encapsulation: Row['encapsulation'], ranges: readonly BiftIdRange[]): Row[] => {
    return ranges.map(({ bsl, maxSi, first }) => ({ encapsulation, bsl, maxSi, firstBiftId: first }));
  };
  const isGBier = info.endBier.length === 0 && info.mpra.length > 0;
  return {
    subDomain,
    bfrId: info.bfrId || undefined,
    bierAlgorithm,
    igpAlgorithm,
    encapsulations: [
      ...rowsOf('mpls', info.mpls),
      ...rowsOf('ethernet', info.ethernet),
      ...rowsOf(isGBier ? 'g-bier' : 'bierv6', info.ipv6),
    ],
    address: info.endBier[0] ?? info.mpra[0],
    phpRequest,
    mtu,
    bfrIdRanges,
  };
}

function ownershipOf(lsdb: Lsdb, level: IsisLevel, node: NodeId): IsOwn {
  const contents = lsdb.fragmentsOf(node).map(({ content }) => content);
  const addresses = contents.flatMap((content) => content.addresses);
  const entries = contents.flatMap(({ prefixes }) => prefixes);
  return ownership(level, addresses, entries);
}

function prefixRow(entry: PrefixEntry, codePoints: IsisCodePoints, isOwn: IsOwn): PrefixRow {
  const { prefix, subTlvs, ...rest } = entry;
  const bier = subTlvs.flatMap(({ type, value }) => {
    try {
      return type === PREFIX_SUB_TLV.bierInfo ? [bierInfoRow(decodeBierInfo(value, codePoints))] : [];
    } catch (error) {
      if (error instanceof MalformedError) return [];
      throw error;
    }
  });
  return {
    prefix: formatPrefix(prefix),
    ...rest,
    readvertised: attributesOf(entry)?.isReadvertised || undefined,
    leaked: (bier.length > 0 && !isOwn(entry)) || undefined,
    bier,
  };
}

export function lspRows({ settings }: Context, lsdb: Lsdb): LspRow[] {
  const ownerships = new Map<NodeId, IsOwn>();
  return lsdb.between(FIRST_LSP_ID, LAST_LSP_ID).map((stored) => {
    const { lsp, content } = stored;
    const node = nodeOf(lsp.id);
    const isOwn = ownerships.get(node) ?? ownershipOf(lsdb, lsp.level, node);
    ownerships.set(node, isOwn);
    return {
      level: lsp.level,
      ...lsdb.summaryOf(stored),
      hostname: hostnameOf(lsdb, lsp.id),
      own: systemOf(lsp.id) === settings.systemId,
      purgedBy: isPurge(lsp) ? purgeOriginatorOf(lsp.tlvs) : undefined,
      size: stored.bytes.length,
      overload: (lsp.flags & LSP_FLAG.overload) !== 0 || content.topologies.some(({ overload }) => overload),
      attached: (lsp.flags & LSP_FLAG.attached) !== 0 || content.topologies.some(({ attached }) => attached),
      areas: content.areas.map(formatArea),
      neighbors: [...content.neighbors, ...content.narrowNeighbors].map((neighbor) => {
        return { ...neighbor, hostname: hostnameOf(lsdb, neighbor.id) };
      }),
      prefixes: [...content.prefixes, ...content.narrowPrefixes].map((entry) => {
        return prefixRow(entry, settings.codePoints, isOwn);
      }),
      unknownTlvs: content.unknown.map(({ type }) => type),
    };
  });
}

export function summaryOf(
  { settings }: Context,
  updates: readonly UpdateProcess[],
  settled: boolean,
): Summary {
  const databases = updates.map(({ level, lsdb, isFull }) => {
    const live = lsdb.between(FIRST_LSP_ID, LAST_LSP_ID).filter(({ lsp }) => !isPurge(lsp));
    const hash = createHash('sha256');
    for (const { lsp } of live) hash.update(`${lsp.id} ${lsp.sequence} ${lsp.checksum}`);
    return { level, lsps: live.length, digest: hash.digest('hex').slice(0, 16), full: isFull };
  });
  const { systemId, hostname } = settings;
  const areas = settings.areas.map(formatArea);
  return { systemId, hostname, areas, settled, databases: databases.sort((a, b) => a.level - b.level) };
}
