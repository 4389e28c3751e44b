import { type Family, familyOf } from '../../net/address.js';
import type { Clock, Random } from '../../util/clock.js';
import type { MonitorPeers } from '../../net/liveness.js';
import type { Log } from '../../util/log.js';
import { RateLimit } from '../../util/rate-limit.js';
import { NLPID_IPV4, NLPID_IPV6, TOPOLOGY } from './packet/code-points.js';
import type { IsisSettings } from './settings.js';

const COUNTERS = [
  'isis-malformed',
  'isis-malformed-tlv',
  'isis-bad-checksum',
  'isis-authentication-failed',
  'isis-hello-refused',
  'isis-no-adjacency',
  'isis-database-full',
  'isis-lsp-too-big',
  'isis-lsp-space-full',
  'isis-lsp-retransmitted',
  'isis-own-lsp-superseded',
  'isis-bier-ignored',
  'isis-spf-runs',
  'isis-fast-reroutes',
] as const;
export type Counter = (typeof COUNTERS)[number];

/** What all parts of one IS-IS instance share. */
export class Context {
  readonly counters = Object.fromEntries(COUNTERS.map((name) => [name, 0])) as Record<Counter, number>;
  private readonly warnings = new Map<string, RateLimit>();

  constructor(
    readonly clock: Clock,
    readonly random: Random,
    readonly log: Log,
    public settings: IsisSettings,
    readonly monitorPeers?: MonitorPeers,
  ) {}

  /** The only address family that is routed, which is the BFR-prefix's (RFC 8279 §2). */
  get family(): Family {
    return familyOf(this.settings.prefix);
  }

  get protocol(): number {
    return this.family === 4 ? NLPID_IPV4 : NLPID_IPV6;
  }

  /** The topology that carries the routed family, and so every sub-domain. */
  get topology(): number {
    const { topology, multiTopology } = this.settings;
    return topology ?? (multiTopology && this.family === 6 ? TOPOLOGY.ipv6 : TOPOLOGY.standard);
  }

  count(counter: Counter): void {
    this.counters[counter]++;
  }

  /** Each message has its own rate limit (RFC 8401 §5.3), so that a flood of one does not hide another. */
  warn(fields: Record<string, unknown>, message: string): void {
    const limit = this.warnings.get(message) ?? new RateLimit(this.clock, 0.1, 20);
    this.warnings.set(message, limit);
    if (limit.take()) this.log.warn(fields, message);
  }

  /** Up to a quarter shorter, so that routers do not synchronize their timers (ISO 10589 §10.1). */
  jitter(interval: number): number {
    return interval * (1 - this.random() / 4);
  }
}
