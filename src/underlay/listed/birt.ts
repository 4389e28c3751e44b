// The BIRTs that follow from the kernel's routes. A next hop that is a listed router is the BIER neighbour. Past any
// other, a tunnel leads straight to the BFER (RFC 8279 §6.9). Either way a bit takes its unicast path, so it can loop
// only where unicast does. Pure.
import type { Bsl } from '../../bier/bitstring.js';
import { isRfc8296 } from '../../bier/header.js';
import { LIMITS } from '../../bier/limits.js';
import type { BierNeighbor, BierRoute, Birt, BlockedRoute } from '../../bier/routes.js';
import { firstLabelAt } from '../../config/sections/labels.js';
import type { ListedRouter } from '../../config/types.js';
import type { Address } from '../../net/address.js';
import { groupBy } from '../../util/group-by.js';
import type { GatewayState } from './gateways.js';
import type { Hop } from './host.js';
import { describeRouter, type RouterList } from './list.js';
import type { Membership } from './messages.js';
import type { Peer } from './peers.js';

type Link = Required<Hop>;

export interface BirtInput {
  hopsTo(prefix: Address): readonly Hop[];
  isCore(port: string): boolean;
  gatewayAt(port: string, gateway: Address): GatewayState | undefined;
  peer(prefix: Address): Peer | undefined;
  isUnderIpsec(address: Address): boolean;
  readonly helloPort: number;
}

export interface Obstacle {
  readonly problem: string;
  readonly remedy: string;
}

/** How one listed router is reached. */
export interface Way {
  readonly router: ListedRouter;
  /** The kernel's route. */
  readonly hops: readonly Hop[];
  /** Empty if there is an obstacle. */
  readonly neighbors: readonly BierNeighbor[];
  /** The one of `neighbors` that is the router itself, where it is not known to be the next hop. */
  readonly tunnel?: BierNeighbor;
  /** The tunnel leads through a gateway that has yet to answer. */
  readonly isProvisional?: boolean;
  readonly obstacle?: Obstacle;
}

/** A route's next hops, divided into BIER neighbours and the links to other gateways. */
interface Split {
  readonly adjacent: readonly BierNeighbor[];
  readonly others: readonly Link[];
  readonly othersId: string;
  readonly isUndecided: boolean;
  /** The result holds for one destination alone. */
  readonly isParticular: boolean;
}

const SAME_LIST = 'give every router the same list and encapsulation';
const ADD_TUNNEL = 'use encapsulation: mpls with tunnel: udp on every router';

const idOf = (links: readonly Link[]): string =>
  links.map((link) => `${link.address}%${link.interface}`).join();

/** Why nothing may be sent to a router, whatever the route. */
function checkPeer(list: RouterList, router: ListedRouter, input: BirtInput): Obstacle | undefined {
  const { state, description } = input.peer(router.prefix) ?? {};
  if ([router.prefix, list.bierAddress(router)].some((address) => address && input.isUnderIpsec(address))) {
    const remedy = 'route it through an xfrm interface, a VTI or WireGuard, and make that a core port';
    return { problem: 'an IPsec policy covers it, which BIER packets would bypass in the clear', remedy };
  }
  const port = `UDP port ${input.helloPort}`;
  if (state === 'stopped') return { problem: 'its bierd has stopped', remedy: 'start it' };
  if (state === 'refused')
    return { problem: `it refuses ${port}`, remedy: 'start bierd there, or open the port in its firewall' };
  if (state === 'lost')
    return {
      problem: 'its hellos have stopped',
      remedy: `check its bierd, that its list has this router, ${port}, and its route back`,
    };
  const problem = description && list.mismatch(router, membershipOf(list, input, router));
  return problem ? { problem, remedy: SAME_LIST } : undefined;
}

function membershipOf(list: RouterList, input: BirtInput, { prefix }: ListedRouter): Membership | undefined {
  return input
    .peer(prefix)
    ?.description?.memberships.find(({ subDomain }) => subDomain === list.subDomain.id);
}

/** The obstacles that do not depend on routes, by prefix. They change only with the list and the peers. */
export function checkPeers(list: RouterList, input: BirtInput): Map<Address, Obstacle> {
  const obstacles = new Map<Address, Obstacle>();
  const byBfrId = new Map(list.routers.map((router) => [router.bfrId, router]));
  for (const router of list.others) {
    const obstacle = checkPeer(list, router, input);
    if (!obstacle) continue;
    obstacles.set(router.prefix, obstacle);
    // RFC 8279 §5. Routers that disagree on who has a BFR-id could pass its bit back and forth.
    const claimed = input.peer(router.prefix)?.state === 'up' && membershipOf(list, input, router)?.bfrId;
    const holder = claimed ? byBfrId.get(claimed) : undefined;
    if (!holder || holder === router || obstacles.has(holder.prefix)) continue;
    const problem = `${describeRouter(router)} has BFR-id ${claimed} too`;
    obstacles.set(holder.prefix, { problem, remedy: SAME_LIST });
  }
  return obstacles;
}

class WayFinder {
  /** Thousands of routers share a few routes. */
  private readonly splits = new Map<readonly Hop[], Split>();
  private readonly isLabelled: boolean;

  constructor(
    private readonly list: RouterList,
    private readonly bsl: Bsl,
    private readonly obstacles: ReadonlyMap<Address, Obstacle>,
    private readonly input: BirtInput,
  ) {
    this.isLabelled = isRfc8296(list.subDomain.encapsulation);
  }

  /** If there is no other way, `last` stands while a new gateway has yet to answer, or the old one's daemon is away. */
  find(router: ListedRouter, last: Way | undefined): Way {
    const hops = this.input.hopsTo(router.prefix);
    const blocked = (obstacle: Obstacle): Way => ({ router, hops, neighbors: [], obstacle });
    if (hops.length === 0) {
      const remedy = `have the unicast routing carry ${router.prefix}`;
      return blocked({ problem: 'the kernel has no route to its prefix', remedy });
    }
    const split = this.splits.get(hops) ?? this.split(hops, router);
    const { adjacent, others } = split;
    if (adjacent.length + others.length === 0) {
      const port = hops[0]?.interface;
      const remedy = `add ${port} to bier.interfaces, or route ${router.prefix} through a core port`;
      return blocked({ problem: `its route leaves by ${port}, which is no core port`, remedy });
    }
    const obstacle = this.obstacleOf(router);
    if (obstacle) return blocked(obstacle);
    if (others.length === 0) return { router, hops, neighbors: adjacent };
    if (!this.isLabelled || this.tunnelsTo(router)) {
      const tunnel = this.neighbor(router, others, split.othersId, this.isLabelled);
      return { router, hops, neighbors: [...adjacent, tunnel], tunnel, isProvisional: split.isUndecided };
    }
    if (adjacent.length > 0) return { router, hops, neighbors: adjacent };
    const hasCrashed = ({ prefix = '' }: BierNeighbor): boolean =>
      this.input.peer(prefix)?.crashedUntil !== undefined;
    if (
      last &&
      !last.obstacle &&
      (split.isUndecided || (last.hops === hops && last.neighbors.every(hasCrashed)))
    )
      return last;
    const reason = this.list.subDomain.tunnel ? ', and it has no tunnel' : '';
    return blocked({
      problem: `no BIER frame gets past the next hop ${split.othersId}${reason}`,
      remedy: ADD_TUNNEL,
    });
  }

  private obstacleOf(router: ListedRouter): Obstacle | undefined {
    const lacksLength = membershipOf(this.list, this.input, router)?.lengths.includes(this.bsl) === false;
    if (!lacksLength) return this.obstacles.get(router.prefix);
    return { problem: `it lacks bsl ${this.bsl}`, remedy: 'give every router the same bsl' };
  }

  private tunnelsTo(router: ListedRouter): boolean {
    const { list, input } = this;
    return list.subDomain.tunnel !== undefined && (membershipOf(list, input, router)?.tunnels ?? true);
  }

  private split(hops: readonly Hop[], target: ListedRouter): Split {
    const { list, input } = this;
    let [isUndecided, isParticular] = [false, false];
    const others: Link[] = [];
    const found: { router: ListedRouter; link: Link; isTunnelled: boolean }[] = [];
    for (const hop of hops.filter((each) => input.isCore(each.interface)).slice(0, LIMITS.ecmpTables)) {
      const link = { interface: hop.interface, address: hop.address ?? target.prefix };
      const { adjacency: known, undecidedUntil } = input.gatewayAt(link.interface, link.address) ?? {};
      isUndecided ||= undecidedUntil !== undefined;
      const router = known?.prefix === list.ownPrefix ? undefined : known && list.find(known.prefix);
      // A router that asks for PHP gets no BitString, and so cannot forward.
      const asksPhp = router && membershipOf(list, input, router)?.php;
      isParticular ||= hop.address === undefined || asksPhp === true;
      const isTunnelled = this.isLabelled && !known?.carriesFrames;
      const isUsable = router && !this.obstacleOf(router) && (!asksPhp || router === target);
      if (isUsable && (!isTunnelled || this.tunnelsTo(router))) found.push({ router, link, isTunnelled });
      else others.push(link);
    }
    const groups = groupBy(found, ({ router, isTunnelled }) => `${router.prefix} ${isTunnelled}`);
    const adjacent = [...groups.values()].flatMap((group) => {
      const links = group.map(({ link }) => link);
      return group[0] ? this.neighbor(group[0].router, links, idOf(links), group[0].isTunnelled) : [];
    });
    const split = { adjacent, others, othersId: idOf(others), isUndecided, isParticular };
    if (!isParticular) this.splits.set(hops, split);
    return split;
  }

  private neighbor(
    router: ListedRouter,
    links: readonly Link[],
    linksId: string,
    inUdp: boolean,
  ): BierNeighbor {
    const { list, bsl } = this;
    const { prefix, name, firstLabel } = router;
    const its = membershipOf(list, this.input, router);
    const index = its?.lengths.indexOf(bsl) ?? list.subDomain.lengths.findIndex((each) => each.bsl === bsl);
    return {
      address: list.bierAddress(router) ?? prefix,
      php: its?.php ?? false,
      isTunnelled: inUdp || undefined,
      links,
      linksId,
      firstBiftId: firstLabelAt(firstLabel, index),
      prefix,
      name,
    };
  }
}

/** The way to each of `routers`. `last` is the result before, for the same routers. */
export function findWays(
  list: RouterList,
  routers: readonly ListedRouter[],
  bsl: Bsl,
  obstacles: ReadonlyMap<Address, Obstacle>,
  input: BirtInput,
  last: readonly Way[] = [],
): Way[] {
  const finder = new WayFinder(list, bsl, obstacles, input);
  return routers.map((router, index) => finder.find(router, last[index]));
}

export function birtOfWays(subDomain: number, bsl: Bsl, ways: readonly Way[], input: BirtInput): Birt {
  const routes: BierRoute[] = [];
  const blocked: BlockedRoute[] = [];
  for (const { router, neighbors, obstacle } of ways) {
    const { bfrId, prefix, name } = router;
    const isUnconfirmed = input.peer(prefix)?.state === 'silent' || undefined;
    if (obstacle) blocked.push({ bfrId, prefix, name, problem: `${obstacle.problem}; ${obstacle.remedy}` });
    else if (bfrId !== undefined) routes.push({ bfrId, neighbors, prefix, name, isUnconfirmed });
  }
  return { subDomain, bsl, routes, blocked };
}
