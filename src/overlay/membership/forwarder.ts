// Elects the one router that delivers to a link and takes its sources. Only bierds stand, through their heartbeats.
// Queries have no part in it, since a querier need not forward anything.
import type { Address } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import { rankOf, type Candidate, type Peer } from './peer.js';

/** The winner waits this long, for a better router to speak up and for a worse one to stop. */
const ELECTION_MS = 1000;

/** A `deputy` stands by for routers whose daemons are silent, while their XDP forwards what it had. */
export type Role = 'waiting' | 'forwarder' | 'standby' | 'deputy';

export class ForwarderElection {
  role: Role = 'waiting';
  /** The groups that the link had when a better router fell silent. */
  private leftToOthers: ReadonlySet<Address> | undefined;
  private readonly wait: Alarm;
  /** A better router has spoken, and has yet to prove itself. */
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
    return this.role === 'standby' || this.role === 'deputy';
  }

  serves(group: Address): boolean {
    return this.isForwarder || (this.role === 'deputy' && !this.leftToOthers?.has(group));
  }

  /** To be called with each change of this router or its peers. Only those that are proven count. */
  review(self: Candidate, peers: readonly Peer[], provenQuerier: Peer | undefined): void {
    const rank = rankOf(self);
    const beats = (peer: Peer): boolean =>
      self.standing.alwaysForwards && peer.standing.alwaysForwards ? false : rankOf(peer).compare(rank) < 0;
    const better = peers.filter((peer) => (peer.isProven || peer === provenQuerier) && beats(peer));
    this.hasClaimant = peers.some((peer) => peer.isTwoWay && beats(peer));
    const silentHalves = better.length === 0 ? 0 : Math.min(...better.map((peer) => peer.silentHalves));
    this.leftToOthers = silentHalves === 0 ? undefined : (this.leftToOthers ?? new Set(this.groups()));
    if (better.length > 0) {
      this.wait.cancel();
      this.become(silentHalves < 2 ? 'standby' : 'deputy');
    } else if (!this.isForwarder) {
      this.wait.ringWithin(ELECTION_MS);
      this.become('waiting');
    }
  }

  /** For a router that forwards already, or that can have no rival. */
  resume(): void {
    this.wait.cancel();
    this.become('forwarder');
  }

  reset(): void {
    this.leftToOthers = undefined;
    this.wait.cancel();
    this.become('waiting');
  }

  /** Starting beside another forwarder would loop, so a slow router gets more time. A forger gets no more than that. */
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
