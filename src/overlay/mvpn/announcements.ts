import type { BgpClient, Route } from '../../bgp/client.js';
import { nlriKey } from '../../bgp/nlri.js';

/** This PE's routes. Several flows may need the same one, and it stays until the last has let go. */
export class Announcements {
  private readonly holders = new Map<string, number>();

  constructor(private readonly bgp: BgpClient) {}

  /** Exchanges what one holder announced before for what it announces now, and returns that. */
  replace(before: readonly Route[], now: readonly Route[]): readonly Route[] {
    for (const route of now) {
      this.count(route, 1);
      this.bgp.originate(route);
    }
    for (const route of before) {
      if (this.count(route, -1) === 0) this.bgp.withdraw(route.family, route.nlri);
    }
    return now;
  }

  private count({ family, nlri }: Route, change: number): number {
    const key = `${family} ${nlriKey(nlri)}`;
    const count = (this.holders.get(key) ?? 0) + change;
    if (count === 0) this.holders.delete(key);
    else this.holders.set(key, count);
    return count;
  }
}
