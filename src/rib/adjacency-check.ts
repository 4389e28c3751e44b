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
import type { Kernel } from '../daemon/kernel/kernel.js';
import type { NextHopResolver, ResolvedHop } from './next-hop-resolver.js';

const TRACEROUTE_PORT = 33434;
const TIME_EXCEEDED = { 4: 11, 6: 3 } as const;
/** How long an answer may take. */
const TURN_MS = 1000;
const PROBES_PER_TURN = 64;
const RECHECK_MS = 60_000;

interface Way {
  readonly neighbor: Address;
  readonly hop: ResolvedHop;
  probedAt: number;
  /** Of the probe that is under way. */
  fd?: number;
  isIndirect?: boolean;
}

const keyOf = (neighbor: Address, hop: ResolvedHop): string => `${neighbor} ${hop.interface} ${hop.address}`;

export class AdjacencyCheck {
  private neighbors: readonly Address[] = [];
  private ways = new Map<string, Way>();
  private readonly alarm = new Alarm(systemClock, () => this.turn());

  constructor(
    private readonly kernel: Kernel,
    private readonly resolver: NextHopResolver,
    private readonly log: Log,
  ) {}

  configure({ subDomains }: BierConfig): void {
    const native = subDomains.filter(({ encapsulation }) => isRfc8296(encapsulation));
    this.neighbors = native.flatMap(({ staticNeighbors }) => staticNeighbors.map(({ address }) => address));
    this.alarm.ringWithin(TURN_MS);
  }

  /** For `show routes`, in the words that IS-IS uses. */
  problem(neighbors: readonly Address[]): string | undefined {
    const obstacles = neighbors.flatMap((neighbor) =>
      this.resolver.resolution(neighbor).nextHops.flatMap((hop) => {
        if (!this.ways.get(keyOf(neighbor, hop))?.isIndirect) return [];
        return `${neighbor} is not adjacent; it needs a tunnel through ${hop.address}%${hop.interface}`;
      }),
    );
    return obstacles[0];
  }

  close(): void {
    this.alarm.cancel();
    for (const way of this.ways.values()) this.collect(way);
  }

  private turn(): void {
    const before = this.ways;
    for (const way of before.values()) this.collect(way);
    this.ways = new Map();
    for (const neighbor of this.neighbors) {
      for (const hop of this.resolver.resolution(neighbor).nextHops) {
        if (!hop.mac || hop.address === neighbor) continue;
        const key = keyOf(neighbor, hop);
        this.ways.set(key, before.get(key) ?? { neighbor, hop, probedAt: -Infinity });
      }
    }
    const now = systemClock.now();
    const due = [...this.ways.values()].filter(({ probedAt }) => now - probedAt >= RECHECK_MS);
    for (const way of due.slice(0, PROBES_PER_TURN)) this.probe(way, now);
    if (this.neighbors.length > 0) this.alarm.ringWithin(TURN_MS);
  }

  private probe(way: Way, now: number): void {
    const { neighbor, hop } = way;
    way.probedAt = now;
    try {
      way.fd = openUdpProber(this.kernel.monitor.get(hop.interface)?.ifindex ?? 0, familyOf(neighbor));
      sendUdp(way.fd, Buffer.alloc(0), neighbor, TRACEROUTE_PORT);
    } catch (error) {
      this.log.debug({ neighbor, error: messageOf(error) }, 'cannot check that a neighbour is adjacent');
    }
  }

  /** Without an answer, the last finding stands. */
  private collect(way: Way): void {
    if (way.fd === undefined) return;
    const type = receiveIcmpError(way.fd);
    libc.close(way.fd);
    way.fd = undefined;
    if (type !== undefined) way.isIndirect = type === TIME_EXCEEDED[familyOf(way.neighbor)];
  }
}
