/** What can be read of a SmallMap. */
export interface Lookup<Key, Value> {
  readonly size: number;
  get(key: Key): Value | undefined;
  has(key: Key): boolean;
  keys(): Iterable<Key>;
  values(): Iterable<Value>;
}

const NOTHING: readonly never[] = [];

/** A map for each of very many groups. Most have a single entry, for which a Map takes five times the memory. */
export class SmallMap<Key, Value> implements Lookup<Key, Value> {
  private key: Key | undefined;
  private value: Value | undefined;
  /** Has all entries, once there have been two. */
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

  /** Undefined deletes. */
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
