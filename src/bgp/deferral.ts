// The restarting speaker of RFC 4724 §4.1. It sends nothing until it has heard its neighbours out, because its
// End-of-RIB withdraws every route that it has not sent again.
import type { Address } from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import type { Core } from './core.js';
import type { LocalClient } from './local-client.js';
import type { Peer } from './peer.js';

/** The Selection_Deferral_Timer. */
const LONGEST_MS = 60_000;
/** A neighbour without the capability may never send an End-of-RIB. */
export const UNMARKED_MS = 3000;
/** The speaker's clients answer what they hear, in several turns. They are done when they are idle and the tables rest. */
const REST_MS = 200;
const LONGEST_ANSWERS_MS = 10_000;

export interface BgpRestart {
  /** The neighbours that had a session in the run before. */
  readonly neighbors: readonly Address[];
  /** Whether the routes to the next hops are known again. */
  isIgpReady(): boolean;
  /** Called once, when sending begins. */
  resumed(): void;
}

export class Deferral {
  private readonly deadline: number;
  private heardAt = Infinity;
  private hasChanged = true;
  private readonly alarm: Alarm;

  constructor(
    private readonly core: Core,
    private readonly peers: ReadonlyMap<Address, Peer>,
    private readonly clients: ReadonlySet<LocalClient>,
    readonly restart: BgpRestart,
    private readonly end: () => void,
  ) {
    this.deadline = core.clock.now() + LONGEST_MS;
    for (const table of Object.values(core.tables)) table.listeners.add(this.changed);
    this.alarm = new Alarm(core.clock, () => this.check());
    this.alarm.ringWithin(REST_MS);
  }

  stop(): void {
    this.alarm.cancel();
    for (const table of Object.values(this.core.tables)) table.listeners.delete(this.changed);
  }

  private readonly changed = (): void => void (this.hasChanged = true);

  private isHeard(address: Address): boolean {
    const peer = this.peers.get(address);
    // Nothing that it could send would be used, and its adopted routes must go soon.
    if (!peer?.neighbor.import) return true;
    if (!peer.exchange) return false;
    const { open, adjRibIn: inbox, since } = peer.exchange;
    // One that restarts too is waiting for this router.
    if (inbox.isComplete || open.gracefulRestart?.isRestarting) return true;
    return !open.gracefulRestart && this.core.clock.now() - since >= UNMARKED_MS;
  }

  private check(): void {
    const { restart } = this;
    const now = this.core.clock.now();
    const hasRested = this.heardAt < now && (!this.hasChanged || now - this.heardAt >= LONGEST_ANSWERS_MS);
    this.hasChanged = false;
    const isBusy = [...this.clients].some((client) => client.isBusy);
    if ((hasRested && !isBusy) || now >= this.deadline) return this.end();
    const isHeard = restart.isIgpReady() && restart.neighbors.every((address) => this.isHeard(address));
    if (isHeard) this.heardAt = Math.min(this.heardAt, now);
    this.alarm.ringWithin(REST_MS);
  }
}
