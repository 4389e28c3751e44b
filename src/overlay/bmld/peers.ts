import type { Address } from '../../net/address.js';
import type { Clock } from '../../util/clock.js';
import { Walk } from '../../util/walk.js';
import type { NodeIdentity } from './extensions.js';
import type { Peer } from './peer.js';

/** Messages do not show which of several senders really owns a BFR-id. Past this many, the newest is evicted. */
const PEERS_PER_BFR_ID = 4;

export interface PeersHost {
  create(prefix: Address, bfrId: number): Peer;
  forgotten(peer: Peer): void;
}

/** The other nodes, by BFR-prefix. Nodes that use the same BFR-id have separate state, so none can end another's. */
export class Peers {
  private readonly byPrefix = new Map<Address, Peer>();
  private readonly byBfrId = new Map<number, Peer[]>();
  /**
   * Unreachable peers that await removal. One that returns meanwhile is removed too, since its leaves may have been
   * missed.
   */
  private readonly departed = new Set<Peer>();
  private readonly departures: Walk;

  constructor(
    clock: Clock,
    private readonly host: PeersHost,
  ) {
    this.departures = new Walk(clock, () => this.forgetDeparted());
  }

  get all(): Peer[] {
    return [...this.byPrefix.values()];
  }

  withBfrId(bfrId: number): readonly Peer[] {
    return this.byBfrId.get(bfrId) ?? [];
  }

  /** Finds the peer, or adds it. */
  of({ bfrId, prefix }: NodeIdentity): Peer {
    const known = this.byPrefix.get(prefix);
    if (known?.bfrId === bfrId && !this.departed.has(known)) return known;
    if (known) this.forget(known);
    for (const newest of this.withBfrId(bfrId).slice(PEERS_PER_BFR_ID - 1)) this.forget(newest);
    const peer = this.host.create(prefix, bfrId);
    this.byPrefix.set(prefix, peer);
    this.byBfrId.set(bfrId, [...this.withBfrId(bfrId), peer]);
    return peer;
  }

  keepOnly(bfrIds: ReadonlySet<number>): void {
    for (const peer of this.byPrefix.values()) if (!bfrIds.has(peer.bfrId)) this.departed.add(peer);
    this.departures.start();
  }

  stop(): void {
    this.departures.cancel();
    for (const peer of this.byPrefix.values()) peer.stop();
  }

  /** Works in slices, since one lost link can remove all peers with all their groups. */
  private *forgetDeparted(): Generator<undefined> {
    for (const peer of this.departed) {
      this.forget(peer);
      yield;
    }
  }

  private forget(peer: Peer): void {
    peer.stop();
    this.departed.delete(peer);
    this.byPrefix.delete(peer.id);
    const others = this.withBfrId(peer.bfrId).filter((other) => other !== peer);
    if (others.length > 0) this.byBfrId.set(peer.bfrId, others);
    else this.byBfrId.delete(peer.bfrId);
    this.host.forgotten(peer);
  }
}
