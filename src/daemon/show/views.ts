// The results of `bierctl status` and `bierctl show`. Scripts rely on these fields.
import { toBitString } from '../../bier/bitstring.js';
import type { Flow } from '../../bier/flows.js';
import { isRfc8296 } from '../../bier/header.js';
import { describeRoot } from '../../bier/roots.js';
import type { Config } from '../../config/types.js';
import type { Hook, Traffic } from '../../dataplane/types.js';
import type { Address } from '../../net/address.js';
import { STATIC } from '../../overlay/flow-rows.js';
import type { BfrIdStatus } from '../../rib/bfr-ids.js';
import type { MtuStatus } from '../../rib/effective-config.js';
import type { FlowRates, Rate } from './flow-rates.js';
import type { Resolution } from '../../rib/next-hop-resolver.js';
import type { PortStatus } from '../kernel/port-status.js';
import type { Core } from '../context/core.js';
import type { ServiceRunner } from '../context/runner.js';

export interface Status {
  /** False while the daemon starts or stops. */
  readonly forwarding: boolean;
  /** `xdp` while any port is on XDP, and why. Absent until they are attached. */
  readonly mode?: Hook;
  readonly modeReason?: string;
  /** True during a graceful restart, until the stale state has been removed. */
  readonly relearning: boolean;
  readonly version: string;
  /** A restart changes this, and keeps the `pid`. */
  readonly startedAt: string;
  readonly pid: number;
  /** BIER neighbours without a usable next hop. */
  readonly unresolvedNeighbors: number;
  /** Why a port does not forward, or a restart would lose packets. Absent if there is no such trouble. */
  readonly problems?: readonly string[];
  /** Each configured BFR-id, and whether it is in effect. */
  readonly bfrIds: readonly BfrIdStatus[];
  /** The MTU that BIER packets have to fit, in each sub-domain. */
  readonly mtus: readonly MtuStatus[];
}

export interface BiftView extends Resolution, Traffic {
  readonly subDomain: number;
  readonly bsl: number;
  readonly set: number;
  readonly biftId: number;
  readonly neighbor: Address;
  readonly name?: string;
  readonly php: boolean;
  /** Set if its copies go through a tunnel. */
  readonly tunnel?: 'udp';
  readonly bfrIds: readonly number[];
  /** The F-BM, in hexadecimal. */
  readonly fbm: string;
}

export interface RouteView {
  readonly subDomain: number;
  readonly bsl: number;
  /** Absent for a listed transit router that has a problem. */
  readonly bfrId?: number;
  readonly protocol: string;
  readonly prefix?: Address;
  readonly name?: string;
  readonly metric?: number;
  readonly neighbors: readonly Address[];
  /** Those of the neighbours that are behind a tunnel, if any. */
  readonly tunnelled?: readonly Address[];
  /** Why the route has no neighbours, or why one of them cannot be used. */
  readonly problem?: string;
}

export interface FlowView extends Omit<Flow, 'rpfCheck'>, Traffic, Rate {
  /** Whether its packets get an RPF check. */
  readonly checksSource?: boolean;
  /** The protocols that have rows for its group. */
  readonly protocols: readonly string[];
  /** The outer source from which the flow is accepted now: `root`, or the standby's. */
  readonly activeRoot?: Address;
  readonly problem?: string;
}

export type InterfaceView = PortStatus;

export function biftView({ dataplane, rib }: Core): BiftView[] {
  return dataplane
    .bift()
    .map(({ subDomain, bsl, set, biftId, neighbor, nextHopsKeys, bfrIds, packets, bytes }) => ({
      subDomain,
      bsl,
      set,
      biftId,
      neighbor: neighbor.address,
      name: neighbor.name,
      php: neighbor.php,
      tunnel: neighbor.isTunnelled && 'udp',
      bfrIds,
      fbm: toBitString(bfrIds, bsl).toString('hex'),
      ...rib.resolver.unitedResolution(nextHopsKeys),
      packets,
      bytes,
    }));
}

export function* routesView({ rib }: Core, { bier }: Config): Generator<RouteView> {
  for (const { subDomain, bsl, routes, blocked = [] } of rib.withTunnels(rib.bierRoutes.tables)) {
    const mustBeAdjacent = bier.subDomains.some(
      (each) => each.id === subDomain && isRfc8296(each.encapsulation),
    );
    for (const { bfrId, protocol, prefix, name, metric, neighbors } of routes) {
      const addresses = neighbors.map(({ address }) => address);
      const tunnelled = neighbors.flatMap(({ address, isTunnelled }) => (isTunnelled ? address : []));
      const adjacent = addresses.filter((address) => !tunnelled.includes(address));
      yield {
        subDomain,
        bsl,
        bfrId,
        protocol,
        prefix,
        name,
        metric,
        neighbors: addresses,
        tunnelled: tunnelled.length > 0 ? tunnelled : undefined,
        problem: mustBeAdjacent ? rib.adjacency.problem(adjacent) : undefined,
      };
    }
    for (const route of blocked) yield { subDomain, bsl, ...route, neighbors: [] };
  }
}

const STAYS_ON_LINK = 'the group stays on its link; list it in routed-groups to forward it';

export function* flowsView(
  { dataplane, flows }: Core,
  services: ServiceRunner,
  rates: FlowRates,
  { bier }: Config,
): Generator<FlowView> {
  for (const flow of [...dataplane.flows()]) {
    const protocols = [...flows.rowsOf(flow.instance, flow.group).keys()];
    const traffic = dataplane.flowTraffic(flow);
    const { root, standby, rpfCheck, ...fields } = flow;
    const staysOnLink = flows.staysOnLink(flow) && !flow.control && !protocols.includes(STATIC);
    // A flow that names this router as its root accepts nothing from BIER.
    const activeRoot = root === bier.prefix ? undefined : dataplane.activeRoot(flow);
    yield {
      ...fields,
      checksSource: rpfCheck,
      root: root && describeRoot(root),
      standby: standby && { ...standby, root: describeRoot(standby.root) },
      protocols,
      activeRoot: activeRoot && describeRoot(activeRoot),
      ...traffic,
      ...rates.rateOf(flow, traffic),
      problem: staysOnLink ? STAYS_ON_LINK : services.flowProblem(flow),
    };
  }
}
