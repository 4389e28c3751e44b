// Over MPLS and Ethernet a static neighbour must be the next hop itself. Its route does not tell, since its loopback
// is behind a gateway either way. A datagram with TTL 1 does: only a router in between answers Time Exceeded.
import { isRfc8296 } from '../bier/header.js';
import type { BierConfig } from '../config/types.js';
import { libc } from '../linux/libc.js';
import { openUdpProber, receiveIcmpError, sendUdp } from '../linux/link-udp.js';
import { type Address, familyOf } from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import { systemClock } from '../util/clock.js';
import { messageOf } from '../util/errors.js';
import type { Log } from '../util/log.js';
import type { NextHopResolver, ResolvedHop, ResolverKernel } from './next-hop-resolver.js';

const TRACEROUTE_PORT = 33434;
const TIME_EXCEEDED = { 4: 11, 6: 3 } as const;
/** How long an answer may take. */
const TURN_MS = 1000;
const PROBES_PER_TURN = 64;
const RECHECK_MS = 60_000;

interface Path {
  readonly neighbor: Address;
  readonly hop: ResolvedHop;
  probedAt: number;
  /** The socket of the probe in flight. */
  fd?: number;
  isIndirect?: boolean;
}

const keyOf = (neighbor: Address, hop: ResolvedHop): string => `${neighbor} ${hop.interface} ${hop.address}`;

export class AdjacencyCheck {
  private neighbors: readonly Address[] = [];
  private paths = new Map<string, Path>();
  private readonly alarm = new Alarm(systemClock, () => this.turn());

  constructor(
    private readonly kernel: ResolverKernel,
    private readonly resolver: NextHopResolver,
    private readonly log: Log,
  ) {}

  configure({ subDomains }: BierConfig): void {
    const adjacentOnly = subDomains.filter(({ encapsulation }) => isRfc8296(encapsulation));
    this.neighbors = adjacentOnly.flatMap(({ staticNeighbors }) =>
      staticNeighbors.map(({ address }) => address),
    );
    this.alarm.ringWithin(TURN_MS);
  }

  /** Why a route with these neighbours cannot forward. */
  problem(neighbors: readonly Address[]): string | undefined {
    const obstacles = neighbors.flatMap((neighbor) =>
      this.resolver.resolution(neighbor).nextHops.flatMap((hop) => {
        if (!this.paths.get(keyOf(neighbor, hop))?.isIndirect) return [];
        return `${neighbor} is not adjacent; it needs a tunnel through ${hop.address}%${hop.interface}`;
      }),
    );
    return obstacles[0];
  }

  close(): void {
    this.alarm.cancel();
    for (const path of this.paths.values()) this.collect(path);
  }

  private turn(): void {
    const before = this.paths;
    for (const path of before.values()) this.collect(path);
    this.paths = new Map();
    for (const neighbor of this.neighbors) {
      for (const hop of this.resolver.resolution(neighbor).nextHops) {
        if (!hop.mac || hop.address === neighbor) continue;
        const key = keyOf(neighbor, hop);
        this.paths.set(key, before.get(key) ?? { neighbor, hop, probedAt: -Infinity });
      }
    }
    const now = systemClock.now();
    const due = [...this.paths.values()].filter(({ probedAt }) => now - probedAt >= RECHECK_MS);
    for (const path of due.slice(0, PROBES_PER_TURN)) this.probe(path, now);
    if (this.neighbors.length > 0) this.alarm.ringWithin(TURN_MS);
  }

  private probe(path: Path, now: number): void {
    const { neighbor, hop } = path;
    path.probedAt = now;
    try {
      path.fd = openUdpProber(this.kernel.monitor.get(hop.interface)?.ifindex ?? 0, familyOf(neighbor));
      sendUdp(path.fd, Buffer.alloc(0), neighbor, TRACEROUTE_PORT);
    } catch (error) {
      this.log.debug({ neighbor, error: messageOf(error) }, 'cannot check that a neighbour is adjacent');
    }
  }

  /** Without an answer, the last result stands. */
  private collect(path: Path): void {
    if (path.fd === undefined) return;
    const type = receiveIcmpError(path.fd);
    libc.close(path.fd);
    path.fd = undefined;
    if (type !== undefined) path.isIndirect = type === TIME_EXCEEDED[familyOf(path.neighbor)];
  }
}
