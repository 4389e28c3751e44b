import { isDeepStrictEqual } from 'node:util';
import type { BgpNeighborConfig } from '../config/sections/bgp.js';
import { Alarm } from '../util/alarm.js';
import type { Open } from './codec/open.js';
import type { Core } from './core.js';
import type { ExportTarget } from './export-policy.js';
import type { BgpFamily } from './families.js';
import { AdjRibIn } from './adj-rib-in.js';
import { AdjRibOut } from './adj-rib-out.js';
import type { Session } from './session.js';

/** The Adj-RIB-In and the Adj-RIBs-Out of an established session. */
export class Exchange {
  readonly adjRibIn: AdjRibIn;
  readonly adjRibsOut: ReadonlyMap<BgpFamily, AdjRibOut>;
  readonly since: number;
  private readonly target: ExportTarget;
  private readonly sender: Alarm;

  constructor(
    private readonly core: Core,
    neighbor: BgpNeighborConfig,
    readonly session: Session,
    readonly open: Open,
    /** The previous session's Adj-RIB-In, if graceful restart has retained it. */
    kept?: AdjRibIn,
  ) {
    const { address, as, vpn } = neighbor;
    const link = neighbor.interface ?? core.transport.linkOf?.(address);
    const peer = kept?.peer ?? {
      address,
      as,
      routerId: open.routerId,
      external: as !== core.config.as,
      link,
      vpn,
    };
    this.since = core.clock.now();
    this.target = { neighbor, peer, open, localAddresses: session.connection.localAddresses };
    this.sender = new Alarm(core.clock, () => this.send());
    this.adjRibIn = kept ?? new AdjRibIn(core, neighbor, peer, open);
    this.adjRibsOut = new Map(
      open.families.map((family) => [
        family,
        new AdjRibOut(core, core.tables[family], this.target, this.wake),
      ]),
    );
  }

  readonly wake = (): void => {
    if (this.core.isDeferring) return;
    if (this.sender.deadline === Infinity && !this.session.isCongested) this.sender.ringWithin(0);
  };

  reconfigure(neighbor: BgpNeighborConfig): void {
    const old = this.target.neighbor;
    if (isDeepStrictEqual(old, neighbor)) return;
    this.target.neighbor = neighbor;
    this.adjRibIn.reconfigure(neighbor);
    this.review();
  }

  /** A route that was withheld for want of a next hop goes out once the interface has one. */
  followAddresses(): void {
    const { localAddresses } = this.session.connection;
    if (isDeepStrictEqual(localAddresses, this.target.localAddresses)) return;
    this.target.localAddresses = localAddresses;
    this.review();
  }

  review(): void {
    for (const adjRibOut of this.adjRibsOut.values()) adjRibOut.review();
  }

  /** Stops sending. The Adj-RIB-In is left to the caller. */
  close(): void {
    this.sender.cancel();
    for (const adjRibOut of this.adjRibsOut.values()) adjRibOut.close();
  }

  /** Each family gets a batch, so that a full unicast table does not hold up a join. */
  private send(): void {
    const messages: Buffer[] = [];
    for (const adjRibOut of this.adjRibsOut.values())
      if (!adjRibOut.isEmpty) messages.push(...adjRibOut.take());
    if (messages.length > 0) this.session.send(Buffer.concat(messages));
    for (const adjRibOut of this.adjRibsOut.values()) if (!adjRibOut.isEmpty) this.wake();
  }
}
