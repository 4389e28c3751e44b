import { isDeepStrictEqual } from 'node:util';
import type { BgpNeighborConfig } from '../config/sections/bgp.js';
import { Alarm } from '../util/alarm.js';
import type { Open } from './codec/open.js';
import type { Core } from './core.js';
import type { Audience } from './export-policy.js';
import type { BgpFamily } from './families.js';
import { AdjRibIn } from './adj-rib-in.js';
import { AdjRibOut } from './adj-rib-out.js';
import type { Session } from './session.js';

/** The routes that cross an established session, in both directions. */
export class Exchange {
  readonly adjRibIn: AdjRibIn;
  readonly outboxes: ReadonlyMap<BgpFamily, AdjRibOut>;
  readonly since: number;
  private readonly audience: Audience;
  private readonly sender: Alarm;

  constructor(
    private readonly core: Core,
    neighbor: BgpNeighborConfig,
    readonly session: Session,
    readonly open: Open,
    /** The routes of the session before, if they were kept. */
    kept?: AdjRibIn,
  ) {
    const { address, as, vpn } = neighbor;
    const peer = kept?.peer ?? { address, as, routerId: open.routerId, external: as !== core.config.as, vpn };
    this.since = core.clock.now();
    this.audience = { neighbor, peer, open, localAddresses: session.connection.localAddresses };
    this.sender = new Alarm(core.clock, () => this.send());
    this.adjRibIn = kept ?? new AdjRibIn(core, neighbor, peer, open);
    this.outboxes = new Map(
      open.families.map((family) => [
        family,
        new AdjRibOut(core, core.tables[family], this.audience, this.wake),
      ]),
    );
  }

  readonly wake = (): void => {
    if (this.core.isDeferring) return;
    if (this.sender.deadline === Infinity && !this.session.isCongested) this.sender.ringWithin(0);
  };

  reconfigure(neighbor: BgpNeighborConfig): void {
    const old = this.audience.neighbor;
    if (isDeepStrictEqual(old, neighbor)) return;
    this.audience.neighbor = neighbor;
    this.adjRibIn.reconfigure(neighbor);
    this.review();
  }

  /** A route that was withheld for want of a next hop goes out once the interface has one. */
  followAddresses(): void {
    const { localAddresses } = this.session.connection;
    if (isDeepStrictEqual(localAddresses, this.audience.localAddresses)) return;
    this.audience.localAddresses = localAddresses;
    this.review();
  }

  review(): void {
    for (const adjRibOut of this.outboxes.values()) adjRibOut.review();
  }

  /** The routes that were received stay. */
  close(): void {
    this.sender.cancel();
    for (const adjRibOut of this.outboxes.values()) adjRibOut.close();
  }

  /** Each family gets a batch, so that a full unicast table does not hold up a join. */
  private send(): void {
    const messages: Buffer[] = [];
    for (const adjRibOut of this.outboxes.values())
      if (!adjRibOut.isEmpty) messages.push(...adjRibOut.take());
    if (messages.length > 0) this.session.send(Buffer.concat(messages));
    for (const adjRibOut of this.outboxes.values()) if (!adjRibOut.isEmpty) this.wake();
  }
}
