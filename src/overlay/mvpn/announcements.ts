import type { BgpClient, HeldRoute, Route } from '../../bgp/client.js';
import { sameNlri } from '../../bgp/nlri.js';

/** This PE's routes, reference-counted because several flows may need the same route. */
export class Announcements {
  constructor(private readonly bgp: BgpClient) {}

  /** Replaces one holder's routes, and returns the new handles. */
  replace(before: readonly HeldRoute[], now: readonly Route[]): readonly HeldRoute[] {
    // Most routes keep their position from one plan to the next, and those need no look-up.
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
