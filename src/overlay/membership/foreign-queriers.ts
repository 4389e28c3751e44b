// The queriers other than bierd that have lately sent general queries on a link.
import type { Mac } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';

const MAX_QUERIERS = 16;
/** The longest that hosts keep to an older querier's version by default (RFC 2236 §8.11). */
const MEMORY_MS = 400_000;

export class ForeignQueriers {
  /** Oldest first. */
  private readonly heard = new Map<Mac, { readonly at: number; readonly version: number }>();
  /** The oldest version that they use. Undefined if there is none. */
  version: number | undefined;
  private readonly expiry: Alarm;

  /** `changed` is called when `version` changes. */
  constructor(
    private readonly clock: Clock,
    private readonly isPeer: (mac: Mac) => boolean,
    private readonly changed: () => void,
  ) {
    this.expiry = new Alarm(clock, () => this.review());
  }

  hear(mac: Mac, version: number): void {
    this.heard.delete(mac);
    this.heard.set(mac, { at: this.clock.now(), version });
    this.review();
  }

  /** A bierd's first query comes before its heartbeat, so this is also called when the peers change. */
  review(): void {
    for (const [mac, { at }] of this.heard) {
      const isStale = this.heard.size > MAX_QUERIERS || at + MEMORY_MS <= this.clock.now();
      if (isStale || this.isPeer(mac)) this.heard.delete(mac);
      else this.expiry.ringBy(at + MEMORY_MS);
    }
    const versions = Array.from(this.heard.values(), ({ version }) => version);
    const version = versions.length > 0 ? Math.min(...versions) : undefined;
    if (version === this.version) return;
    this.version = version;
    this.changed();
  }

  close(): void {
    this.expiry.cancel();
  }
}
