// Elects the one router that delivers to a link and takes its sources. Only bierds stand, through their heartbeats.
// Queries have no part in it, since a querier need not forward anything.
import { Alarm } from '../../net/alarm.js';
import type { Clock } from '../../net/clock.js';
import { rankOf, type Candidate, type Peer } from './peer.js';

/** The winner waits this long, for a better router to speak up and for a worse one to stop. */
const ELECTION_MS = 1000;

export class ForwarderElection {
  private state: 'waiting' | 'forwarder' | 'standby' = 'waiting';
  private readonly wait: Alarm;

  constructor(
    clock: Clock,
    private readonly changed: () => void,
  ) {
    this.wait = new Alarm(clock, () => this.become('forwarder'));
  }

  get isForwarder(): boolean {
    return this.state === 'forwarder';
  }

  get isStandby(): boolean {
    return this.state === 'standby';
  }

  /** To be called with each change of this router or its peers. */
  review(self: Candidate, peers: readonly Peer[]): void {
    const rank = rankOf(self);
    // Starting beside another forwarder would loop, so a word is enough to prevent it. Stopping takes proof.
    const counts = (peer: Peer): boolean => peer.isProven || (peer.isTwoWay && !this.isForwarder);
    const beats = (peer: Peer): boolean =>
      self.standing.alwaysForwards && peer.standing.alwaysForwards ? false : rankOf(peer).compare(rank) < 0;
    if (peers.some((peer) => counts(peer) && beats(peer))) {
      this.wait.cancel();
      this.become('standby');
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
    this.wait.cancel();
    this.become('waiting');
  }

  private become(state: typeof this.state): void {
    if (state === this.state) return;
    this.state = state;
    this.changed();
  }
}
