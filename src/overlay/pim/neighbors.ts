import { compareAddresses, type Address, type Mac } from '../../net/address.js';
import { TIMERS } from './constants.js';
import type { Hello } from './messages.js';

export interface Candidate {
  readonly address: Address;
  readonly drPriority?: number;
}

export interface Neighbor extends Omit<Hello, 'type'> {
  readonly address: Address;
  readonly mac: Mac;
  readonly since: number;
  /** When its last Hello came. */
  readonly heardAt: number;
  readonly expires: number;
}

/** RFC 7761 §4.3.2: priorities count only if every router has one. */
export function electDr(self: Candidate, neighbors: readonly Candidate[]): Address {
  const usesPriority = neighbors.every(({ drPriority }) => drPriority !== undefined);
  const priority = ({ drPriority = 0 }: Candidate): number => (usesPriority ? drPriority : 0);
  const isBetter = (a: Candidate, b: Candidate): boolean =>
    (priority(a) - priority(b) || compareAddresses(a.address, b.address)) > 0;
  return neighbors.reduce((dr, neighbor) => (isBetter(neighbor, dr) ? neighbor : dr), self).address;
}

export type PruneDelay = NonNullable<Hello['pruneDelay']>;

export const OWN_PRUNE_DELAY: PruneDelay = {
  propagationMs: TIMERS.propagationDelay,
  overrideMs: TIMERS.overrideInterval,
};

/** §4.3.3: the longest delays on the link, if every router states them. */
export function effectivePruneDelay(neighbors: readonly Neighbor[]): PruneDelay {
  const stated = neighbors.flatMap(({ pruneDelay }) => pruneDelay ?? []);
  const delays = [OWN_PRUNE_DELAY, ...(stated.length === neighbors.length ? stated : [])];
  return {
    propagationMs: Math.max(...delays.map((delay) => delay.propagationMs)),
    overrideMs: Math.max(...delays.map((delay) => delay.overrideMs)),
  };
}
