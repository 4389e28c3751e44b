// What `bierctl show routers` prints. Scripts rely on these fields.
import type { Address } from '../../net/address.js';
import type { ListedRouters } from './listed.js';
import type { PeerState } from './peers.js';

export interface RouterRow {
  readonly subDomain: number;
  readonly prefix: Address;
  readonly name?: string;
  readonly bfrId?: number;
  /** Its BIER address. */
  readonly address?: Address;
  readonly state: PeerState;
  /** False while it is silent, or only answers probes. */
  readonly hasSentHellos: boolean;
  /** For how long it has had that state. */
  readonly seconds: number;
  /** The prefixes of the adjacent routers that its packets go to. */
  readonly neighbors: readonly Address[];
  /** Those of `neighbors` whose links carry only IP. */
  readonly udp: readonly Address[];
  /** Its packets, or some of them, go through a tunnel to it. */
  readonly tunnel: boolean;
  /** As `gateway%port`. */
  readonly nextHops: readonly string[];
  readonly mtu?: number;
  /** Absent until it has been heard. */
  readonly hasSameList?: boolean;
  /** Why it gets nothing. */
  readonly problem?: string;
  readonly remedy?: string;
}

export function routerRows({ lists, peers }: ListedRouters, now: number): RouterRow[] {
  return lists.flatMap(({ list, ways }) => {
    const subDomain = list.subDomain.id;
    const [first = [], ...others] = ways.values();
    return first.map(({ router, neighbors, tunnel, obstacle }, index) => {
      const { prefix, name, bfrId } = router;
      const { state = 'silent', since = now, description, hasSentHellos = false } = peers.get(prefix) ?? {};
      const digest = description?.memberships.find((each) => each.subDomain === subDomain)?.listDigest;
      return {
        subDomain,
        prefix,
        name,
        bfrId,
        address: list.bierAddress(router),
        state,
        hasSentHellos,
        seconds: Math.floor((now - since) / 1000),
        neighbors: neighbors.flatMap((neighbor) => (neighbor === tunnel ? [] : (neighbor.prefix ?? []))),
        udp: neighbors.flatMap((each) => (each !== tunnel && each.isTunnelled ? (each.prefix ?? []) : [])),
        tunnel: tunnel !== undefined,
        nextHops: neighbors.flatMap(({ linksId = '' }) => linksId.split(',')),
        mtu: description?.mtu ? description.mtu : undefined,
        hasSameList: description && digest === list.digest,
        ...(obstacle ?? others.flatMap((each) => each[index]?.obstacle ?? [])[0]),
      };
    });
  });
}
