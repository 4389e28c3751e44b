// The stations that have lately sent general queries on a link, and are no bierd.
import type { Mac } from '../../net/address.js';
import type { Clock } from '../../net/clock.js';

const MAX_QUERIERS = 16;
/** The longest that hosts keep to an older querier's version by default (RFC 2236 §8.11). */
const MEMORY_MS = 400_000;

export class ForeignQueriers {
  /** Oldest first. */
  private readonly heard = new Map<Mac, { readonly at: number; readonly version: number }>();

  /** A bierd's first query comes before its heartbeat, so `isPeer` is asked again and again. */
  constructor(
    private readonly clock: Clock,
    private readonly isPeer: (mac: Mac) => boolean,
  ) {}

  /** The oldest version that they use. Undefined if there is none. */
  get version(): number | undefined {
    if (this.heard.size === 0) return undefined;
    this.prune();
    return this.heard.size > 0
      ? Math.min(...Array.from(this.heard.values(), ({ version }) => version))
      : undefined;
  }

  hear(mac: Mac, version: number): void {
    this.heard.delete(mac);
    this.heard.set(mac, { at: this.clock.now(), version });
    this.prune();
  }

  /** Returns whether it forgot any. */
  prune(): boolean {
    const before = this.heard.size;
    for (const [mac, { at }] of this.heard) {
      const isStale = this.heard.size > MAX_QUERIERS || at + MEMORY_MS <= this.clock.now();
      if (isStale || this.isPeer(mac)) this.heard.delete(mac);
    }
    return this.heard.size < before;
  }
}
