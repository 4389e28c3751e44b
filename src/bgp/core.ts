import type { BgpConfig } from '../config/sections/bgp.js';
import type { Clock, Random } from '../util/clock.js';
import type { Log } from '../util/log.js';
import type { Rewrite } from './client.js';
import type { CarriedAttributes } from './codec/carried.js';
import type { Counter } from './counters.js';
import type { DomainGuard } from './domain-edge.js';
import type { BgpFamily } from './families.js';
import type { LocRib } from './loc-rib.js';
import type { Transport } from './transport.js';

export interface Environment {
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Log;
  readonly transport: Transport;
  readonly guard?: DomainGuard;
  /** Whether the process would soon run out of heap. */
  isShortOfMemory?(): boolean;
  /** A session has come up or gone down. */
  sessionsChanged?(): void;
}

/** What the parts of one speaker share. */
export interface Core extends Environment {
  config: BgpConfig;
  /** The daemon has restarted, and forwarding was preserved. */
  readonly hasRestarted: boolean;
  /** Route selection is deferred after a restart, so no routes are sent (RFC 4724 §4.1). */
  isDeferring: boolean;
  carried: CarriedAttributes;
  readonly tables: Readonly<Record<BgpFamily, LocRib>>;
  readonly rewrites: Map<object, Rewrite>;
  count(counter: Counter, amount?: number): void;
  /** Counts the event, and logs a rate-limited warning. */
  warn(counter: Counter, fields: Record<string, unknown>, message: string): void;
}
