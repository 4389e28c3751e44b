// BFD as its clients see it (RFC 5882).
import type { Address } from './address.js';

export interface BfdTimers {
  /** Milliseconds between packets, in both directions. */
  readonly interval: number;
  readonly multiplier: number;
}

export interface WatchedPeer {
  readonly local: Address;
  readonly peer: Address;
  readonly timers: BfdTimers;
}

export interface PeerListener {
  /** A session that was up has failed. AdminDown, from either side, is not a failure (§3.2). */
  failed(peer: Address): void;
  /** `isUsable` has become true. */
  usable?(peer: Address): void;
}

/** One client's sessions on one interface. */
export interface PeerMonitor {
  /** Replaces the watched peers. An empty list releases all resources. */
  watch(peers: readonly WatchedPeer[]): void;
  /** True if the session is Up, or the peer is AdminDown (§4.1). */
  isUsable(peer: Address): boolean;
}

export type MonitorPeers = (interfaceName: string, listener: PeerListener) => PeerMonitor;
