// Elects the one router that delivers to a link and accepts its sources. Only bierds are candidates, through their
// heartbeats. The querier election plays no part, since a querier need not forward anything.
import type { Address } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import { rankOf, type Candidate, type Peer } from './peer.js';

/** The winner waits this long, so that a better router can announce itself and a worse one can stop. */
const ELECTION_MS = 1000;

/**
 * `interim`: the better routers' daemons are silent, but their XDP still forwards the old groups. This router serves
 * the new ones.
 */
export type Role = 'waiting' | 'forwarder' | 'standby' | 'interim';

export class ForwarderElection {
  role: Role = 'waiting';
  /** The groups that the link had when a better router fell silent. */
  private leftToOthers: ReadonlySet<Address> | undefined;
  private readonly wait: Alarm;
  /** A better router has sent heartbeats, but is not proven yet. */
  private hasClaimant = false;
  private hasWaitedTwice = false;

  constructor(
    clock: Clock,
    private readonly groups: () => Address[],
    private readonly changed: () => void,
  ) {
    this.wait = new Alarm(clock, () => this.endWait());
  }

  get isForwarder(): boolean {
    return this.role === 'forwarder';
  }

  get isStandby(): boolean {
    return this.role === 'standby';
  }

  get hasLost(): boolean {
    return this.role === 'standby' || this.role === 'interim';
  }

  serves(group: Address): boolean {
    return this.isForwarder || (this.role === 'interim' && !this.leftToOthers?.has(group));
  }

  /** To be called whenever this router or its peers change. Only proven peers can win. */
  review(self: Candidate, peers: readonly Peer[], provenQuerier: Peer | undefined): void {
    const rank = rankOf(self);
    const outranks = (peer: Peer): boolean =>
      self.flags.alwaysForwards && peer.flags.alwaysForwards ? false : rankOf(peer).compare(rank) < 0;
    const better = peers.filter((peer) => (peer.isProven || peer === provenQuerier) && outranks(peer));
    this.hasClaimant = peers.some((peer) => peer.isTwoWay && outranks(peer));
    const silentHalves = better.length === 0 ? 0 : Math.min(...better.map((peer) => peer.silentHalves));
    this.leftToOthers = silentHalves === 0 ? undefined : (this.leftToOthers ?? new Set(this.groups()));
    if (better.length > 0) {
      this.wait.cancel();
      this.become(silentHalves < 2 ? 'standby' : 'interim');
    } else if (!this.isForwarder) {
      this.wait.ringWithin(ELECTION_MS);
      this.become('waiting');
    }
  }

  /** Becomes the forwarder at once: for a router that forwards already, or is alone on the link. */
  resume(): void {
    this.wait.cancel();
    this.become('forwarder');
  }

  reset(): void {
    this.leftToOthers = undefined;
    this.wait.cancel();
    this.become('waiting');
  }

  /** Two forwarders would cause a loop, so an unproven better router gets a second wait. A forged one gets no third. */
  private endWait(): void {
    if (!this.hasClaimant || this.hasWaitedTwice) return this.become('forwarder');
    this.hasWaitedTwice = true;
    this.wait.restart(ELECTION_MS);
  }

  private become(role: Role): void {
    if (role === this.role) return;
    this.hasWaitedTwice = false;
    this.role = role;
    this.changed();
  }
}
