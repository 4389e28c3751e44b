// What the protocol among listed routers needs of the daemon.
import type { Address, Mac } from '../../net/address.js';
import type { Clock } from '../../util/clock.js';
import type { Log } from '../../util/log.js';
import type { Message } from './messages.js';

/** A next hop of a kernel route. */
export interface Hop {
  readonly interface: string;
  /** Absent if the destination is on the link. */
  readonly address?: Address;
}

export interface Timers {
  readonly intervalMs: number;
  /** A router is down after this many intervals of silence. */
  readonly multiplier: number;
}

/** Hellos, and probes, are spaced out so that neither exceeds this. */
export const MESSAGES_PER_SECOND = 200;

export function intervalFor({ intervalMs }: Timers, count: number): number {
  return Math.max(intervalMs, (1000 * count) / MESSAGES_PER_SECOND);
}

export interface ListedHost {
  readonly clock: Clock;
  readonly log: Log;
  /** Unpredictable, above 0 and below NONCE_LIMIT. */
  nonce(): number;
  /** The kernel's route to a listed prefix, over interfaces that are up. Equal routes give the same array. */
  hopsTo(prefix: Address): readonly Hop[];
  /** The kernel would encrypt or refuse this router's BIER packets to the address. */
  isUnderIpsec(address: Address): boolean;
  /** Undefined until ARP or ND has found it, and on a port without Ethernet. */
  macOf(port: string, gateway: Address): Mac | undefined;
  /** In UDP, from this router's prefix, by the kernel's route. */
  sendTo(prefix: Address, message: Message): void;
  /** In UDP, out of one port. */
  sendOnLink(port: string, to: Address, message: Message): void;
  sendFrame(port: string, to: Mac, message: Message): void;
}
