import { LargeMap } from '../../util/large-map.js';
import { SmallMap, type Lookup } from '../../util/small-map.js';

const EMPTY = new SmallMap<never, never>();

/** Values under two keys. An outer key goes with its last value. */
export class MapOfMaps<Outer, Inner, Value> {
  private readonly maps = new LargeMap<Outer, SmallMap<Inner, Value>>();

  get isEmpty(): boolean {
    return this.maps.size === 0;
  }

  get(outer: Outer): Lookup<Inner, Value> {
    return this.maps.get(outer) ?? EMPTY;
  }

  keys(): Iterable<Outer> {
    return this.maps.keys();
  }

  *values(): Generator<Value> {
    for (const map of this.maps.values()) yield* map.values();
  }

  /** Undefined deletes. */
  set(outer: Outer, inner: Inner, value: Value | undefined): void {
    const known = this.maps.get(outer);
    const map = known ?? new SmallMap<Inner, Value>();
    map.set(inner, value);
    if (map.size === 0) this.maps.delete(outer);
    else if (!known) this.maps.set(outer, map);
  }
}
