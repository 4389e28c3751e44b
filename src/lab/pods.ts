// Links with `pod: true`: a veth as Calico makes it. The node's end has no address. It answers ARP for a gateway
// that does not exist, and has a host route to the pod.
import { createHash } from 'node:crypto';
import { familyOf, hostPrefix, type Prefix } from '../net/address.js';
import type { Attachment, KernelRoute, LabPort } from './topology.js';

export const POD_PORTS = 'cali*';
export const POD_GATEWAY = '169.254.1.1';
const NODE_MAC = 'ee:ee:ee:ee:ee:ee';
/** The kernel derives it from NODE_MAC. */
const NODE_LINK_LOCAL = 'fe80::ecee:eeff:feee:eeee';

export function nodeEnd(node: string, pod: string): LabPort {
  const hash = createHash('sha256').update(pod).digest('hex');
  return { node, interface: `cali${hash.slice(0, 11)}`, mac: NODE_MAC, addresses: [] };
}

export function podEnd(port: LabPort): LabPort {
  return { ...port, interface: 'eth0', addresses: port.addresses.map(({ address }) => hostPrefix(address)) };
}

export function nodeEndSysctls({ interface: name }: LabPort): [string, number][] {
  return [
    [`ipv4/conf/${name}/proxy_arp`, 1],
    [`ipv4/neigh/${name}/proxy_delay`, 0],
  ];
}

export function routesToPod({ link, port }: Attachment): KernelRoute[] {
  return link.ports.flatMap(({ addresses }) => addresses).map((to) => ({ to, interface: port.interface }));
}

/** `everywhere` is the destination of one family's default route. */
export function routesFromPod({ interface: name }: LabPort, everywhere: Prefix): KernelRoute[] {
  if (familyOf(everywhere.address) === 6) return [{ to: everywhere, via: NODE_LINK_LOCAL, interface: name }];
  return [
    { to: hostPrefix(POD_GATEWAY), interface: name },
    { to: everywhere, via: POD_GATEWAY, interface: name },
  ];
}
