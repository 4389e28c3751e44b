// Whether listed routers have found each other.
import { request } from '../control/client.js';
import type { RouterRow } from '../daemon/services/routers.js';
import { attachmentsOf, type LabRouter, type Topology } from './topology.js';

/**
 * Names a router that has a route but has not been heard, or that is the next hop and not known as such. A BIFT
 * entry is not enough: until then it holds a tunnel.
 */
export async function whyNotAcquainted(
  { routers, links }: Topology,
  router: LabRouter,
  stateDir: string,
): Promise<string | undefined> {
  if (router.subDomains.length === 0) return undefined;
  const rows = await request<RouterRow[]>(stateDir, 'show routers');
  for (const { prefix, state, nextHops, neighbors } of rows) {
    const other = routers.find((each) => each.prefix === prefix);
    if (!other?.isManaged || nextHops.length === 0) continue;
    if (state !== 'up') return `it has no hello from ${other.name}`;
    const isNextHop = attachmentsOf(links, router.name).some(
      ({ link, port }) =>
        !link.isLan &&
        link.ports.some(({ node }) => node === other.name) &&
        nextHops.some((hop) => hop.endsWith(`%${port.interface}`)),
    );
    if (isNextHop && !neighbors.includes(prefix)) return `it has not found ${other.name} at its next hop`;
  }
  return undefined;
}
