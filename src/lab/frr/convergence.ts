// Whether FRR has installed the routes that the topology calls for.
import { familyOf } from '../../net/address.js';
import { namespacePath } from '../places.js';
import type { LabPlan } from '../plan.js';
import { ShortestPaths } from '../shortest-paths.js';
import { runTool } from '../tools.js';
import type { LabLink, LabRouter } from '../topology.js';

/** As `ip -json route` prints it. */
interface Route {
  readonly dst: string;
  readonly dev?: string;
  readonly nexthops?: readonly { readonly dev: string }[];
}

async function interfacesByDestination(lab: string, router: LabRouter): Promise<Map<string, string[]>> {
  const args = [`-${familyOf(router.prefix)}`, '-json', 'route'];
  const routes = JSON.parse(
    await runTool('ip', args, { namespace: namespacePath(lab, router.name) }),
  ) as Route[];
  return new Map(
    routes.map((route) => [route.dst, (route.nexthops ?? [route]).flatMap(({ dev }) => dev ?? [])]),
  );
}

/**
 * Returns a check that names a route which a router lacks, to a neighbour or to a router with a BFR-id. BGP need
 * not have others: spines that share an AS do not reach each other. The route must have all shortest paths and no
 * other, unless the lab's own FRR lines may have changed those.
 */
export function frrConvergence(
  plan: LabPlan,
  links: readonly LabLink[],
): (router: LabRouter) => Promise<string | undefined> {
  const paths = new ShortestPaths(
    plan.underlay === 'ebgp' ? links.map((link) => ({ ...link, metric: 1 })) : links,
  );
  const knowsPaths = plan.frr.every(({ hasFragment }) => !hasFragment);
  return async (router) => {
    const routes = await interfacesByDestination(plan.name, router);
    for (const { name, prefix, subDomains } of plan.routers) {
      const hops = paths.firstHops(router.name, [name]);
      const isEdge = subDomains.some(({ bfrId }) => bfrId !== undefined);
      if (hops.length === 0 || !(isEdge || hops.some(({ to }) => to.node === name))) continue;
      const found = routes.get(prefix)?.sort().join(', ');
      if (found === undefined) return `FRR has no route to ${name}, ${prefix}`;
      const wanted = hops
        .map(({ from }) => from.interface)
        .sort()
        .join(', ');
      if (knowsPaths && found !== wanted) return `FRR's route to ${name} leads over ${found}, not ${wanted}`;
    }
    return undefined;
  };
}
