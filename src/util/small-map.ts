/** The read-only methods that a SmallMap shares with a Map. */
export interface Lookup<Key, Value> {
  readonly size: number;
  get(key: Key): Value | undefined;
  has(key: Key): boolean;
  keys(): Iterable<Key>;
  values(): Iterable<Value>;
}

const NOTHING: readonly never[] = [];

/**
 * A map that stores a single entry inline. Most per-group tables have one entry, for which a Map takes five
 * times the memory.
 */
export class SmallMap<Key, Value> implements Lookup<Key, Value> {
  private key: Key | undefined;
  private value: Value | undefined;
  /** Holds all entries from the time that a second one is added. */
  private many: Map<Key, Value> | undefined;

  get size(): number {
    return this.many?.size ?? Number(this.value !== undefined);
  }

  get(key: Key): Value | undefined {
    if (this.many) return this.many.get(key);
    return key === this.key ? this.value : undefined;
  }

  has(key: Key): boolean {
    return this.get(key) !== undefined;
  }

  keys(): Iterable<Key> {
    return this.many?.keys() ?? (this.value === undefined ? NOTHING : [this.key as Key]);
  }

  values(): Iterable<Value> {
    return this.many?.values() ?? (this.value === undefined ? NOTHING : [this.value]);
  }

  /** A value of undefined deletes the key. */
  set(key: Key, value: Value | undefined): void {
    if (this.many) {
      if (value === undefined) this.many.delete(key);
      else this.many.set(key, value);
    } else if (this.value === undefined || key === this.key) {
      this.key = key;
      this.value = value;
    } else if (value !== undefined) {
      this.many = new Map<Key, Value>().set(this.key as Key, this.value).set(key, value);
      this.key = this.value = undefined;
    }
  }
}
