// What the kinds of link, and the underlays, require of each other.
import type { Path, Report } from '../config/problems.js';
import { prefixContains } from '../net/address.js';
import { MAX_OSPF_COST } from './frr/ospf.js';
import { POD_GATEWAY } from './pods.js';
import type { LabFile } from './schema.js';
import { attachmentsOf, endpointOf, type LabLink, type LabRouter, type Topology } from './topology.js';
import { hostInterfaceOf } from './vteps.js';

type Check = (file: LabFile, topology: Topology, link: LabLink) => string | undefined;

function routersOn({ routers }: Topology, { ports }: LabLink): LabRouter[] {
  return routers.filter(({ name }) => ports.some(({ node }) => node === name));
}

const checkWireGuard: Check = (file, { links }, link) => {
  if (file.underlay !== 'kernel' && file.underlay !== 'none') return 'needs "underlay: kernel", or none';
  if (link.isBridged) return 'has no frames to capture; capture a link that carries it';
  const bare = link.ports.find(({ addresses }) => addresses.length === 0);
  if (bare) return `needs an address for ${bare.node}, by which its peers choose it`;
  const stranded = link.ports.find(({ node }) => endpointOf(links, node) === undefined);
  return stranded && `needs an endpoint for ${stranded.node}; give it an ordinary link too`;
};

const checkPod: Check = (file, topology, link) => {
  const [node, ...others] = routersOn(topology, link);
  const pod = link.ports.find((port) => port.node !== node?.name);
  if (!node || !pod || others.length > 0 || link.isBridged)
    return 'is a bare veth between a router and a host; name one of each, without lan or capture';
  if (attachmentsOf(topology.links, pod.node).length > 1) return `must be the only link of ${pod.node}`;
  if (file.routers.get(node.name)?.routes.some(({ to }) => prefixContains(to, POD_GATEWAY))) return undefined;
  return `needs a default route in ${node.name}, or it answers no ARP for ${POD_GATEWAY}; add one to its routes`;
};

const checkVni: Check = (file, topology, link) => {
  if (file.underlay !== 'ebgp' || file.core !== 4) return 'needs "underlay: ebgp" and "core: ipv4", for EVPN';
  const [vtep, ...others] = routersOn(topology, link);
  if (!vtep || others.length > 0) return 'joins hosts to one router; name exactly one';
  if (vtep.isManaged && hostInterfaceOf(vtep) !== undefined) return undefined;
  return `needs bierd in ${vtep.name}, with a host-interface in public; add one to config`;
};

const CHECKS = { wireguard: checkWireGuard, pod: checkPod, vni: checkVni } as const;

export function checkLinks(file: LabFile, topology: Topology, report: Report): void {
  for (const link of topology.links) {
    const path: Path = ['links', link.number - 1];
    const problem = link.kind && CHECKS[link.kind](file, topology, link);
    if (link.kind && problem) report([...path, link.kind], problem);
    if (!link.inUnderlay) continue;
    if (file.underlay === 'ospf' && link.metric > MAX_OSPF_COST)
      report([...path, 'metric'], `OSPF's costs end at ${MAX_OSPF_COST}; write a lower one`);
    if (file.underlay === 'ebgp' && link.ports.length > 2)
      report(path, 'unnumbered BGP has one peer on a link; join the routers in pairs');
  }
}
