// Over MPLS and Ethernet a static neighbour is the next hop itself, or needs a tunnel. Its route does not tell, since
// its loopback is behind a gateway either way. A datagram with TTL 1 does: a router in between answers Time Exceeded,
// and the neighbour Port Unreachable.
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { isRfc8296 } from '../bier/header.js';
import type { BierConfig } from '../config/types.js';
import { libc } from '../linux/libc.js';
import { openUdpProber, receiveIcmpError, sendUdp } from '../linux/link-udp.js';
import { type Address, familyOf } from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import { systemClock } from '../util/clock.js';
import { messageOf } from '../util/errors.js';
import type { Log } from '../util/log.js';
import type { EffectiveConfigHost } from './effective-config.js';
import type { NextHopResolver, ResolvedHop, ResolverKernel } from './next-hop-resolver.js';

const TRACEROUTE_PORT = 33434;
const TIME_EXCEEDED = { 4: 11, 6: 3 } as const;
const PORT_UNREACHABLE = { 4: { type: 3, code: 3 }, 6: { type: 1, code: 4 } } as const;
/** How long an answer may take. */
const TURN_MS = 1000;
const PROBES_PER_TURN = 64;
const RECHECK_MS = 60_000;
/** For a path that has never answered. */
const RETRY_MS = 5000;
const CHECKPOINT = 'adjacent-paths';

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
  /** The keys of the paths that lead straight to their neighbours. They outlast a restart. */
  private direct: ReadonlySet<string> = new Set();
  private readonly alarm = new Alarm(systemClock, () => this.turn());

  constructor(
    private readonly kernel: ResolverKernel,
    private readonly resolver: NextHopResolver,
    private readonly checkpoints: EffectiveConfigHost['checkpoints'],
    private readonly log: Log,
    private readonly changed: () => void,
  ) {}

  adopt(): void {
    this.setDirect(this.checkpoints.restore(CHECKPOINT, z.array(z.string())) ?? []);
  }

  /** A tunnel reaches an adjacent router too, so it is the safe choice for a path that has not answered. */
  needsTunnel(neighbor: Address): boolean {
    return this.resolver.resolution(neighbor).nextHops.some((hop) => {
      if (this.kernel.monitor.get(hop.interface)?.isRawIp) return true;
      return hop.mac !== undefined && hop.address !== neighbor && !this.direct.has(keyOf(neighbor, hop));
    });
  }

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
        this.paths.set(
          key,
          before.get(key) ?? {
            neighbor,
            hop,
            probedAt: -Infinity,
            ...(this.direct.has(key) && { isIndirect: false }),
          },
        );
      }
    }
    this.setDirect([...this.paths].flatMap(([key, { isIndirect }]) => (isIndirect === false ? key : [])));
    const now = systemClock.now();
    const due = [...this.paths.values()]
      .filter(
        ({ probedAt, isIndirect }) => now - probedAt >= (isIndirect === undefined ? RETRY_MS : RECHECK_MS),
      )
      .sort((a, b) => a.probedAt - b.probedAt || 0);
    for (const path of due.slice(0, PROBES_PER_TURN)) this.probe(path, now);
    if (this.neighbors.length > 0) this.alarm.ringWithin(TURN_MS);
  }

  private setDirect(keys: readonly string[]): void {
    const direct = new Set(keys);
    if (isDeepStrictEqual(direct, this.direct)) return;
    this.direct = direct;
    this.checkpoints.save(CHECKPOINT, () => keys);
    this.changed();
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

  /** Without an answer, or with one from a router that has no route yet, the last result stands. */
  private collect(path: Path): void {
    if (path.fd === undefined) return;
    const error = receiveIcmpError(path.fd);
    libc.close(path.fd);
    path.fd = undefined;
    const family = familyOf(path.neighbor);
    if (error?.type === TIME_EXCEEDED[family]) path.isIndirect = true;
    else if (isDeepStrictEqual(error, PORT_UNREACHABLE[family])) path.isIndirect = false;
  }
}
