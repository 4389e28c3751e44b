import { Claims } from '../config/checker.js';
import { quote, type Path, type Report } from '../config/problems.js';
import { closestName } from '../config/issues.js';
import { formatPrefix, type Prefix } from '../net/address.js';
import { addressIn, linkSubnets, portMac } from './addresses.js';
import { nodeEnd, podEnd } from './pods.js';
import { LAB_LIMITS, type LabFile, type LinkSection } from './schema.js';
import type { LabLink } from './topology.js';

const ACCESS_MTU = 1500;
const WIREGUARD_MTU = 1420;
const KINDS = ['wireguard', 'pod', 'vni'] as const;

export function unknownNode(name: string, known: readonly string[], remedy: string): string {
  const closest = closestName(name, known);
  return `${quote(name)} is not known here; ${closest ? `did you mean ${quote(closest)}?` : remedy}`;
}

function checkNodes(file: LabFile, { nodes, addresses }: LinkSection, path: Path, report: Report): void {
  if (nodes.length < 2 || nodes.length > LAB_LIMITS.nodesPerLink) {
    report(path, `a link joins 2 to ${LAB_LIMITS.nodesPerLink} nodes; write it as [a, b]`);
  }
  nodes.forEach((node, index) => {
    const at = [...path, 'nodes', index];
    if (nodes.indexOf(node) < index) report(at, `${node} is on this link twice; list it once`);
    if (file.routers.has(node) || file.hosts.has(node)) return;
    report(
      at,
      unknownNode(node, [...file.routers.keys(), ...file.hosts.keys()], 'add it to routers or hosts'),
    );
  });
  for (const node of addresses?.keys() ?? []) {
    if (!nodes.includes(node)) {
      report([...path, 'addresses', node], unknownNode(node, nodes, 'name a node of this link'));
    }
  }
}

function addressesAt(subnets: readonly Prefix[], position: number, path: Path, report: Report): Prefix[] {
  return subnets.flatMap((subnet) => {
    const address = addressIn(subnet, position);
    if (!address) report(path, `${formatPrefix(subnet)} has no address ${position}; use a shorter prefix`);
    return address ?? [];
  });
}

function kindOf(section: LinkSection, path: Path, report: Report): LabLink['kind'] {
  const [kind, other] = KINDS.filter((key) => section[key]);
  if (kind && other) report([...path, other], `does not go with ${kind}; keep one of the two`);
  if ((kind === 'vni' || kind === 'pod') && section.instance !== undefined)
    report([...path, 'instance'], `does not go with ${kind}, which uses public; remove it`);
  return kind;
}

function resolveLink(
  file: LabFile,
  section: LinkSection,
  index: number,
  isParallel: boolean,
  report: Report,
): LabLink {
  const { nodes, vni } = section;
  const path = ['links', index];
  const number = index + 1;
  const kind = kindOf(section, path, report);
  const isLan = section.lan || nodes.length > 2;
  const host = nodes.find((node) => file.hosts.has(node));
  const instance = section.instance ?? (host !== undefined && kind !== 'vni' ? 'public' : undefined);
  const isCore = instance === undefined && kind !== 'vni';
  const inUnderlay = isCore && section.underlay;
  const name = section.name ?? `${isLan ? 'lan' : 'link'}${number}`;
  const isNamedByPeer = section.name === undefined && !isLan && !isParallel;
  const isUnnumbered = kind === 'vni' || (inUnderlay && file.underlay === 'ebgp');
  const subnets = section.subnets ?? (isUnnumbered ? [] : linkSubnets(number, !isCore, file.core));
  const taken = new Claims(report, 'give each node of a link its own address');
  const ports = nodes.map((node, place) => {
    if (kind === 'pod' && host !== undefined && node !== host) return nodeEnd(node, host);
    const addresses =
      section.addresses?.get(node) ?? addressesAt(subnets, place + 1, [...path, 'subnets'], report);
    for (const { address } of addresses) taken.claim(address, [...path, 'addresses', node]);
    const port = {
      node,
      interface: isNamedByPeer ? `to-${nodes[1 - place]}` : name,
      mac: portMac(number, place + 1),
      addresses,
    };
    return kind === 'pod' ? podEnd(port) : port;
  });
  return {
    number,
    name,
    kind,
    vni,
    isLan,
    isBridged: (isLan && kind !== 'wireguard') || section.capture,
    instance,
    inUnderlay,
    metric: section.metric,
    mtu: section.mtu ?? (kind === 'wireguard' ? WIREGUARD_MTU : isCore ? file.mtu : ACCESS_MTU),
    ports,
  };
}

/** Interfaces that every namespace has, and entries of /proc/sys/net that no interface may be named. */
const RESERVED_NAMES = ['lo', 'all', 'default'];

export function resolveLinks(file: LabFile, report: Report): LabLink[] {
  const names = new Claims(report, 'give each link its own name');
  const pairs = new Set<string>();
  return file.links.map((section, index) => {
    const path = ['links', index];
    checkNodes(file, section, path, report);
    const pair = section.nodes.toSorted().join();
    const link = resolveLink(file, section, index, pairs.has(pair), report);
    pairs.add(pair);
    const { name } = link;
    names.claim(name, [...path, 'name']);
    if (file.routers.has(name) || file.hosts.has(name)) {
      report([...path, 'name'], `this link's name, ${name}, is also a node's; give the link another`);
    } else if (RESERVED_NAMES.includes(name) || name.startsWith('to-')) {
      report([...path, 'name'], `${quote(name)} is kept for other interfaces; choose another name`);
    }
    return link;
  });
}
