// Links with a `vni`: the router bridges them to a VXLAN device that floods through its host interface.
import { request } from '../control/client.js';
import { namespacePath } from './places.js';
import { ip } from './tools.js';
import { attachmentsOf, type LabLink, type LabRouter, type Topology } from './topology.js';

/** One for all VNIs: BMLD tells them apart. */
const FLOOD_GROUP = '239.1.1.1';

interface FlowRow {
  readonly network?: { readonly id: number };
  readonly bfrIds: readonly number[];
}

export function vnisOf(links: readonly LabLink[], node: string): number[] {
  return [...new Set(attachmentsOf(links, node).flatMap(({ link }) => link.vni ?? []))];
}

export function hostInterfaceOf({ instances }: LabRouter): string | undefined {
  return instances.find(({ name }) => name === 'public')?.hostInterface;
}

/** bierd must have made the host interface. */
export function addVxlanDevices(lab: string, links: readonly LabLink[], router: LabRouter): Promise<void> {
  const tunnel = `dstport 4789 local ${router.prefix} group ${FLOOD_GROUP} dev ${hostInterfaceOf(router)}`;
  const commands = vnisOf(links, router.name).flatMap((vni) => [
    `link add name br${vni} type bridge mcast_snooping 0`,
    // EVPN supplies the remote MACs.
    `link add name vx${vni} master br${vni} type vxlan id ${vni} ${tunnel} nolearning`,
    `link set dev vx${vni} type bridge_slave learning off`,
    ...attachmentsOf(links, router.name)
      .filter(({ link }) => link.vni === vni)
      .map(({ port }) => `link set dev ${port.interface} master br${vni}`),
    ...[`vx${vni}`, `br${vni}`].flatMap((name) => [
      `link set dev ${name} addrgenmode none`,
      `link set dev ${name} up`,
    ]),
  ]);
  return ip(commands, namespacePath(lab, router.name));
}

/** Names a router that shares a VNI with this one, and does not get its flooding yet. */
export async function whyNotFlooding(
  { routers, links }: Topology,
  router: LabRouter,
  stateDir: string,
): Promise<string | undefined> {
  for (const vni of vnisOf(links, router.name)) {
    const flows = await request<FlowRow[]>(stateDir, 'show flows');
    const reached = flows.filter(({ network }) => network?.id === vni).flatMap(({ bfrIds }) => bfrIds);
    const lacking = routers
      .filter((other) => other !== router && vnisOf(links, other.name).includes(vni))
      .find(({ subDomains }) => !subDomains.some(({ bfrId = 0 }) => reached.includes(bfrId)));
    if (lacking) return `it does not flood VNI ${vni} to ${lacking.name}`;
  }
  return undefined;
}
