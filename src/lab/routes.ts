// Kernel routes that do not come from the underlay: those written in the file, hosts' default routes, and routes
// to pods.
import type { Report } from '../config/problems.js';
import { familyOf, formatPrefix, prefixContains, type Address } from '../net/address.js';
import { routesFromPod, routesToPod } from './pods.js';
import type { LabFile } from './schema.js';
import { addressOf, attachmentsOf, type Attachment, type KernelRoute, type LabLink } from './topology.js';

const EVERYWHERE = [
  { address: '0.0.0.0', length: 0 },
  { address: '::', length: 0 },
];

function isNeighbor({ port }: Attachment, address: Address): boolean {
  const isOwn = port.addresses.some((own) => own.address === address);
  return !isOwn && port.addresses.some((subnet) => prefixContains(subnet, address));
}

/** Default routes on the host's first link: via its first router, or else a host that forwards, or else on-link. */
function defaultRoutes(file: LabFile, first: Attachment): KernelRoute[] {
  const { link, port } = first;
  const destinations = EVERYWHERE.filter((to) => addressOf(port, familyOf(to.address)));
  if (link.kind === 'pod') return destinations.flatMap((to) => routesFromPod(port, to));
  const gateways = [
    ...link.ports.filter(({ node }) => file.routers.has(node)),
    ...link.ports.filter(({ node }) => file.hosts.get(node)?.forwarding),
  ].flatMap((gateway) => gateway.addresses.map(({ address }) => address));
  return destinations.map((to) => ({
    to,
    via: gateways.find((address) => prefixContains(to, address) && isNeighbor(first, address)),
    interface: port.interface,
  }));
}

export function routesOf(
  file: LabFile,
  links: readonly LabLink[],
  node: string,
  report: Report,
): KernelRoute[] {
  const host = file.hosts.get(node);
  const attachments = attachmentsOf(links, node);
  const written = (host ?? file.routers.get(node))?.routes ?? [];
  const routes = written.flatMap(({ to, via }, index) => {
    const path = [host ? 'hosts' : 'routers', node, 'routes', index, 'via'];
    const port = attachments.find((attachment) => isNeighbor(attachment, via))?.port;
    if (!port) report(path, `${via} is not a neighbour of ${node}; write an address on one of its links`);
    else if (familyOf(via) !== familyOf(to.address)) report(path, 'is of the other family; use one for both');
    return port ? [{ to, via, interface: port.interface }] : [];
  });
  const defaults = host && attachments[0] ? defaultRoutes(file, attachments[0]) : [];
  const pods = host ? [] : attachments.filter(({ link }) => link.kind === 'pod').flatMap(routesToPod);
  const overridden = new Set(routes.map(({ to }) => formatPrefix(to)));
  return [...routes, ...pods, ...defaults.filter(({ to }) => !overridden.has(formatPrefix(to)))];
}
