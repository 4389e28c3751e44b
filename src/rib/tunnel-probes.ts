// Sends full-size probes into each new tunnel, so that a narrower link on its path is reported before data is lost
// there (RFC 1191, RFC 8201).
import { type BierRoute, type Birt, nextHopsKey } from '../bier/routes.js';
import type { NextHops } from '../dataplane/types.js';
import { Alarm } from '../util/alarm.js';
import type { Clock } from '../util/clock.js';
import type { Prober } from './effective-config.js';

/** Keeps this work off the path of a route change. */
const GATHER_MS = 100;
const RETRY_MS = 1000;

export interface TunnelProbeHost {
  /** Undefined until probes can be sent. */
  prober(): Pick<Prober, 'probeTunnels'> | undefined;
  mtuOf(subDomain: number): number | undefined;
  settled(): Promise<void>;
}

/** A route through each tunnel. The key leaves out the next hop, or one failover would have all tunnels probed. */
function tunnelsOf({ subDomain, routes }: Birt, hops: NextHops, mtu: number): Map<string, BierRoute> {
  const tunnels = new Map<string, BierRoute>();
  for (const route of routes) {
    for (const neighbor of route.neighbors) {
      // An echo request cannot be popped.
      if (!neighbor.isTunnelled || neighbor.php) continue;
      if (!hops.get(nextHopsKey(neighbor))?.length) continue;
      // The path may have been incomplete until the far end was heard.
      tunnels.set([subDomain, mtu, neighbor.address, route.isUnconfirmed].join(), route);
    }
  }
  return tunnels;
}

export class TunnelProbes {
  private tables: readonly Birt[] = [];
  private hops: NextHops = new Map();
  private probed: ReadonlySet<string> = new Set();
  private readonly alarm: Alarm;

  constructor(
    clock: Clock,
    private readonly host: TunnelProbeHost,
  ) {
    this.alarm = new Alarm(clock, () => this.probe());
  }

  setRoutes(tables: readonly Birt[], hops: NextHops): void {
    [this.tables, this.hops] = [tables, hops];
    this.review();
  }

  /** To be called when an MTU has changed: a still narrower link may lie beyond the one that reported. */
  review(): void {
    this.alarm.ringWithin(GATHER_MS);
  }

  close(): void {
    this.alarm.cancel();
  }

  private probe(): void {
    const present = new Set<string>();
    for (const table of this.tables) {
      const mtu = this.host.mtuOf(table.subDomain);
      if (mtu === undefined) continue;
      const routes: BierRoute[] = [];
      for (const [key, route] of tunnelsOf(table, this.hops, mtu)) {
        if (!this.probed.has(key) && !present.has(key)) routes.push(route);
        present.add(key);
      }
      if (routes.length === 0) continue;
      if (!this.host.prober()) return this.alarm.ringWithin(RETRY_MS);
      void this.host.settled().then(() => this.host.prober()?.probeTunnels({ ...table, routes }, mtu));
    }
    this.probed = present;
  }
}
