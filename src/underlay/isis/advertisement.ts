// What this router puts in its LSPs.
import type { IsisLevel } from '../../config/sections/isis.js';
import { familyOf, formatPrefix, hostPrefix, type Prefix } from '../../net/address.js';
import { type LinkState, onLinkPrefixes } from '../../net/link.js';
import { ownBierInfo, type OwnBierState } from '../link-state/bier-info.js';
import { isRoutable } from '../link-state/graph.js';
import { isSuppressed } from './adjacency.js';
import type { Circuit } from './circuit.js';
import type { Context } from './context.js';
import type { NodeDescription } from './fragments.js';
import type { OwnNodes } from './origination.js';
import { encodeBierInfo } from './packet/bier-info.js';
import { TLV, TOPOLOGY } from './packet/code-points.js';
import { maxPduSize } from './packet/frame.js';
import { addressTlvs } from './packet/hello.js';
import { nodeId, type NodeId } from './packet/ids.js';
import { encodeNeighbor, encodePrefix, MAX_PREFIX_SUB_TLVS, topologyTlv } from './packet/lsp-content.js';
import type { PrefixEntry, TlvEntry } from './packet/lsp-content.js';
import { LSP_FLAG } from './packet/pdu.js';
import { areaTlvs, groupBySize, sizeOfTlvs, type Tlv } from './packet/tlv.js';

export interface OwnState extends OwnBierState {
  /** Every IS-IS interface, including the passive ones. */
  readonly interfaces: readonly {
    readonly state: LinkState;
    readonly metric: number;
    readonly passive: boolean;
  }[];
}

/**
 * The BFR-prefix comes first, repeated if its sub-TLVs overflow one entry. It has no attribute flags: leaking
 * would add the R flag, and RFC 8401 §4.2 would then have the other level ignore its BIER Info.
 */
export function ownPrefixes({ settings, topology, family }: Context, state: OwnState): PrefixEntry[] {
  const entries = new Map<string, PrefixEntry>();
  const add = (prefix: Prefix, metric: number, external = false): void => {
    if (familyOf(prefix.address) !== family || !isRoutable(prefix) || entries.has(formatPrefix(prefix)))
      return;
    entries.set(formatPrefix(prefix), { topology, prefix, metric, down: false, external, subTlvs: [] });
  };
  add(hostPrefix(settings.prefix), 0);
  for (const { address } of settings.subDomains) if (address) add(hostPrefix(address), 0);
  for (const address of settings.sourceAddresses) add(hostPrefix(address), 0);
  for (const { state: link, metric, passive } of state.interfaces) {
    // A neighbour advertises its own address, which on an unnumbered link may be its BFR-prefix.
    const neighbors = passive
      ? []
      : link.addresses.flatMap(({ peer }) => (peer ? formatPrefix(hostPrefix(peer)) : []));
    for (const prefix of link.up ? onLinkPrefixes(link.addresses) : []) {
      if (!neighbors.includes(formatPrefix(prefix))) add(prefix, metric);
    }
  }
  for (const { prefix, metric } of state.external.prefixes)
    add(prefix, Math.min(metric, settings.maxPathMetric), true);

  const [bfrPrefix, ...others] = entries.values();
  const infos = settings.subDomains.flatMap((subDomain) => {
    return encodeBierInfo(ownBierInfo(subDomain, state), settings.codePoints);
  });
  const groups = groupBySize(infos, MAX_PREFIX_SUB_TLVS, (tlv) => sizeOfTlvs([tlv]));
  if (!bfrPrefix || groups.length === 0) return [...entries.values()];
  return [...groups.map((subTlvs) => ({ ...bfrPrefix, subTlvs })), ...others];
}

export interface LevelState {
  readonly level: IsisLevel;
  readonly circuits: readonly Circuit[];
  readonly prefixes: readonly PrefixEntry[];
  readonly overload: boolean;
  readonly attached: boolean;
  /** The smallest MTU that other routers advertise. LSPs have to cross that link too. */
  readonly domainMtu: number;
}

function headOf({ settings, topology, protocol }: Context, { overload, attached }: LevelState): Tlv[] {
  return [
    ...areaTlvs(settings.areas),
    { type: TLV.protocols, value: Buffer.of(protocol) },
    ...(settings.multiTopology ? [topologyTlv({ topology, overload, attached })] : []),
    { type: TLV.hostname, value: Buffer.from(settings.hostname) },
    ...addressTlvs([settings.prefix]),
  ];
}

function entriesOf({ topology }: Context, { level, circuits, prefixes }: LevelState): Map<string, TlvEntry> {
  const entries = new Map<string, TlvEntry>();
  // Of parallel links, only the cheapest is advertised.
  for (const circuit of circuits.toSorted((a, b) => a.config.metric - b.config.metric)) {
    const id = circuit.neighborNode(level);
    if (id && !entries.has(id))
      entries.set(id, encodeNeighbor({ topology, id, metric: circuit.config.metric }));
  }
  const repeats = new Map<string, number>();
  for (const entry of prefixes) {
    const key = formatPrefix(entry.prefix);
    repeats.set(key, (repeats.get(key) ?? 0) + 1);
    entries.set(`${key} ${repeats.get(key)}`, encodePrefix(entry));
  }
  return entries;
}

/** The router itself, and a pseudonode for each LAN where it is the DIS. */
export function describeOwnNodes(context: Context, state: LevelState): OwnNodes {
  const { systemId, levels, lspMtu } = context.settings;
  const routerType = levels.includes(2) ? LSP_FLAG.level2Router : LSP_FLAG.level1Router;
  const overload = state.overload ? LSP_FLAG.overload : 0;
  // The attached bit in the LSP header applies to the standard topology only (RFC 5120 §4).
  const attached = state.attached && context.topology === TOPOLOGY.standard ? LSP_FLAG.attached : 0;
  const nodes = new Map<NodeId, NodeDescription>();
  nodes.set(nodeId(systemId), {
    flags: routerType | overload | attached,
    head: headOf(context, state),
    entries: entriesOf(context, state),
  });

  for (const circuit of state.circuits.filter((each) => each.isDis(state.level))) {
    const listed = circuit.upAt(state.level).filter(({ hello }) => !isSuppressed(hello));
    const members = [systemId, ...listed.map((adjacency) => adjacency.systemId)];
    const ids = members.sort().map((member) => nodeId(member));
    const entries = new Map(
      ids.map((id) => [id, encodeNeighbor({ topology: TOPOLOGY.standard, id, metric: 0 })]),
    );
    nodes.set(nodeId(systemId, circuit.id), { flags: routerType, head: [], entries });
  }
  const sizes = state.circuits.filter((circuit) => !circuit.problem).map((circuit) => circuit.maxPduSize);
  return { nodes, maxLspSize: Math.min(lspMtu, maxPduSize(state.domainMtu), ...sizes) };
}
