// Checks on a neighbour's hello. Each failure is a message for the operator.
import type { IsisInterfaceConfig, IsisLevel } from '../../config/sections/isis.js';
import { type Address, familyOf, isLinkLocal, prefixContains } from '../../net/address.js';
import { type LinkState, onLinkPrefixes } from '../../net/link.js';
import type { ReceivedHello } from './adjacency.js';
import type { Context } from './context.js';
import { TLV, TOPOLOGY } from './packet/code-points.js';
import { maxPduSize } from './packet/frame.js';
import { formatArea } from './packet/ids.js';

export function formatLevels(levels: readonly IsisLevel[]): string {
  return levels.join('-');
}

/** The levels at which an adjacency can form (ISO 10589 §8.2.4.2, §8.4.2), or why there is none. */
export function commonLevels(
  { pdu, content }: ReceivedHello,
  config: IsisInterfaceConfig,
  { settings }: Context,
): readonly IsisLevel[] | string {
  if (pdu.source === settings.systemId) return 'duplicate system id: it has the same as this router';
  const network = pdu.kind === 'lan-hello' ? 'broadcast' : 'point-to-point';
  if (network !== config.network)
    return `network mismatch: it is ${network}, this interface ${config.network}`;

  const offered = pdu.kind === 'lan-hello' ? [pdu.level] : pdu.levels;
  const levels = config.levels.filter((level) => offered.includes(level));
  if (levels.length === 0) {
    return `level mismatch: it runs level ${formatLevels(offered)}, this interface ${formatLevels(config.levels)}`;
  }
  if (content.areas.some((area) => settings.areas.includes(area))) return levels;
  if (levels.includes(2)) return [2];
  const [theirs, ours] = [content.areas, settings.areas].map((areas) => areas.map(formatArea).join(', '));
  return `area mismatch: it is in ${theirs || 'no area'}, this router in ${ours}`;
}

/** The next-hop address of a neighbour (RFC 1195 §4.2, RFC 5308 §3). */
export function gatewayOf(
  { content }: ReceivedHello,
  { family }: Context,
  link: LinkState,
): Address | undefined {
  return content.addresses.find((address) => {
    if (familyOf(address) !== family) return false;
    return family === 6
      ? isLinkLocal(address)
      : onLinkPrefixes(link.addresses).some((subnet) => prefixContains(subnet, address));
  });
}

/** Why nothing can be routed through a neighbour. */
export function routingProblem(hello: ReceivedHello, context: Context, link: LinkState): string | undefined {
  const [{ content }, { topology, family, protocol }] = [hello, context];
  const topologies = content.topologies.length > 0 ? content.topologies : [TOPOLOGY.standard];
  if (!content.protocols.includes(protocol)) return `it does not route IPv${family} on this link`;
  if (!topologies.includes(topology)) return topologyMismatch(topology);
  if (gatewayOf(hello, context, link)) return undefined;
  return family === 6
    ? 'it has no IPv6 link-local address'
    : "it has no IPv4 address in this interface's subnet";
}

/** A neighbour may share the standard topology and still keep its IPv6 prefixes in another. */
export function topologyProblem(
  { content }: ReceivedHello,
  { topology, family }: Context,
): string | undefined {
  const isElsewhere =
    family === 6 && topology === TOPOLOGY.standard && content.topologies.includes(TOPOLOGY.ipv6);
  return isElsewhere ? topologyMismatch(topology) : undefined;
}

function topologyMismatch(topology: number): string {
  if (topology !== TOPOLOGY.standard && topology !== TOPOLOGY.ipv6)
    return `topology mismatch: it lacks topology ${topology}`;
  return `topology mismatch: only ${topology === TOPOLOGY.ipv6 ? 'this router' : 'it'} uses multi-topology`;
}

/** Why a neighbour that is heard may not hear this router. */
export function oneWayProblem(
  { pdu, size }: ReceivedHello,
  config: IsisInterfaceConfig,
  mtu: number,
): string {
  const has = (type: number): boolean => pdu.tlvs.some((tlv) => tlv.type === type);
  if (config.keys.length === 0 && has(TLV.authentication)) {
    return 'authentication mismatch: it signs its hellos, and this interface has no key';
  }
  // Padding can fall one byte short.
  const shortfall = maxPduSize(mtu) - size;
  if (config.helloPadding && has(TLV.padding) && shortfall > 1) {
    return `MTU mismatch: its hellos are padded to ${mtu - shortfall}, this interface's to ${mtu}`;
  }
  return `it does not hear this router; check its authentication, and that its MTU is ${mtu}`;
}
