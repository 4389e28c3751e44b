const EMPTY: ReadonlyMap<never, never> = new Map<never, never>();

/** Values under two keys. An outer key goes with its last value. */
export class MapOfMaps<Outer, Inner, Value> {
  private readonly maps = new Map<Outer, Map<Inner, Value>>();

  get(outer: Outer): ReadonlyMap<Inner, Value> {
    return this.maps.get(outer) ?? EMPTY;
  }

  keys(): Iterable<Outer> {
    return this.maps.keys();
  }

  /** Undefined deletes. */
  set(outer: Outer, inner: Inner, value: Value | undefined): void {
    const map = this.maps.get(outer) ?? new Map<Inner, Value>();
    if (value === undefined) map.delete(inner);
    else map.set(inner, value);
    if (map.size === 0) this.maps.delete(outer);
    else this.maps.set(outer, map);
  }
}
