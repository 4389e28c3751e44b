import type { BgpClient, HeldRoute, Route } from '../../bgp/client.js';
import { sameNlri } from '../../bgp/nlri.js';

/** This PE's routes. Several flows may need the same one, and it stays until the last has let go. */
export class Announcements {
  constructor(private readonly bgp: BgpClient) {}

  /** Exchanges what one holder announced before for what it announces now, and returns that. */
  replace(before: readonly HeldRoute[], now: readonly Route[]): readonly HeldRoute[] {
    // A new plan mostly has its routes in the old places, and those need no look-up.
    const stays = before.map(
      ({ route }, index) => route.family === now[index]?.family && sameNlri(route.nlri, now[index].nlri),
    );
    const held = now.map((route, index) => {
      const kept = stays[index] ? before[index] : undefined;
      kept?.replace(route);
      return kept ?? this.bgp.hold(route);
    });
    before.forEach((old, index) => {
      if (!stays[index]) old.release();
    });
    return held;
  }
}
