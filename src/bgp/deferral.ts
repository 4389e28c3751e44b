// The restarting speaker of RFC 4724 §4.1. It sends nothing until its neighbours have sent their routes, because its
// End-of-RIB withdraws every route that it has not sent again.
import type { Address } from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import type { Core } from './core.js';
import type { LocalClient } from './local-client.js';
import type { Peer } from './peer.js';

/** The Selection_Deferral_Timer. */
const MAX_DEFERRAL_MS = 60_000;
/** How long to wait for a neighbour without the graceful restart capability, which may never send an End-of-RIB. */
export const NO_END_OF_RIB_MS = 3000;
/**
 * Local clients originate routes in response to received ones, over several turns of the event loop. They are done
 * when they are idle and the Loc-RIBs have not changed for this long.
 */
const QUIET_MS = 200;
const MAX_CLIENT_WAIT_MS = 10_000;

export interface BgpRestart {
  /** The neighbours that had a session before the restart. */
  readonly neighbors: readonly Address[];
  /** Whether the routes to the next hops are known again. */
  isIgpReady(): boolean;
  /** Called once, when sending begins. */
  resumed(): void;
}

export class Deferral {
  private readonly deadline: number;
  private receivedAt = Infinity;
  private hasChanged = true;
  private readonly alarm: Alarm;

  constructor(
    private readonly core: Core,
    private readonly peers: ReadonlyMap<Address, Peer>,
    private readonly clients: ReadonlySet<LocalClient>,
    readonly restart: BgpRestart,
    private readonly end: () => void,
  ) {
    this.deadline = core.clock.now() + MAX_DEFERRAL_MS;
    for (const table of Object.values(core.tables)) table.listeners.add(this.changed);
    this.alarm = new Alarm(core.clock, () => this.check());
    this.alarm.ringWithin(QUIET_MS);
  }

  stop(): void {
    this.alarm.cancel();
    for (const table of Object.values(this.core.tables)) table.listeners.delete(this.changed);
  }

  private readonly changed = (): void => void (this.hasChanged = true);

  private hasSentRoutes(address: Address): boolean {
    const peer = this.peers.get(address);
    // Without an import policy none of its routes would be used, and its adopted routes must go soon.
    if (!peer?.neighbor.import) return true;
    if (!peer.exchange) return false;
    const { open, adjRibIn, since } = peer.exchange;
    // A neighbour that is restarting too is waiting for this router.
    if (adjRibIn.isComplete || open.gracefulRestart?.isRestarting) return true;
    return !open.gracefulRestart && this.core.clock.now() - since >= NO_END_OF_RIB_MS;
  }

  private check(): void {
    const { restart } = this;
    const now = this.core.clock.now();
    const isQuiet =
      this.receivedAt < now && (!this.hasChanged || now - this.receivedAt >= MAX_CLIENT_WAIT_MS);
    this.hasChanged = false;
    const isBusy = [...this.clients].some((client) => client.isBusy);
    if ((isQuiet && !isBusy) || now >= this.deadline) return this.end();
    const hasSentRoutes =
      restart.isIgpReady() && restart.neighbors.every((address) => this.hasSentRoutes(address));
    if (hasSentRoutes) this.receivedAt = Math.min(this.receivedAt, now);
    this.alarm.ringWithin(QUIET_MS);
  }
}
