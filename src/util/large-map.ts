/** The first segment holds this many entries, plus a stagger that differs from map to map. */
const SMALL = 1024;
/** The step between staggers: more entries than one turn of the event loop adds. */
const STAGGER = 256;
const STAGGERS = 16;
/** The size of later segments. V8 grows a Map to this capacity when it has half as many entries, in about 10 ms. */
const SEGMENT = 2 ** 17;

let staggered = 0;

interface Segment<Key, Value> {
  readonly map: Map<Key, Value>;
  previous: Segment<Key, Value> | undefined;
  next: Segment<Key, Value> | undefined;
}

/** The read-only methods that a LargeMap shares with a Map. */
export interface ReadonlyLargeMap<Key, Value> extends Iterable<[Key, Value]> {
  readonly size: number;
  get(key: Key): Value | undefined;
  has(key: Key): boolean;
  keys(): IterableIterator<Key, undefined>;
  values(): IterableIterator<Value, undefined>;
}

/**
 * A Map, with the same order and live iterators, for tables with an entry for each flow or route. V8 rehashes
 * a Map in one step at each power of two, and all such tables would reach that size with the same flow. A
 * LargeMap is a chain of Maps. The first segment's size differs between tables, so that they rehash in
 * different turns of the event loop, and no segment gets very large.
 */
export class LargeMap<Key, Value extends object | string | number> implements ReadonlyLargeMap<Key, Value> {
  private first: Segment<Key, Value> = { map: new Map(), previous: undefined, next: undefined };
  /** New keys go into this segment until it has `room` entries. Look-ups start here, where most keys are. */
  private last = this.first;
  private room = SMALL;
  private count = 0;

  get size(): number {
    return this.count;
  }

  get(key: Key): Value | undefined {
    for (let segment: Segment<Key, Value> | undefined = this.last; segment; segment = segment.previous) {
      const value = segment.map.get(key);
      if (value !== undefined) return value;
    }
    return undefined;
  }

  has(key: Key): boolean {
    return this.get(key) !== undefined;
  }

  set(key: Key, value: Value): this {
    let segment = this.first;
    while (segment.next && !segment.map.has(key)) segment = segment.next;
    const { map } = segment;
    const before = map.size;
    this.count += map.set(key, value).size - before;
    if (this.last.map.size >= this.room) this.makeRoom();
    return this;
  }

  delete(key: Key): boolean {
    let segment = this.last;
    while (!segment.map.delete(key)) {
      if (!segment.previous) return false;
      segment = segment.previous;
    }
    this.count--;
    const { map, previous, next } = segment;
    if (map.size > 0 || !next) return true;
    // Unlink the empty segment. It keeps its own links, so that an iterator inside it can continue.
    next.previous = previous;
    if (previous) previous.next = next;
    else this.first = next;
    return true;
  }

  keys(): IterableIterator<Key, undefined> {
    return this.chain((map) => map.keys());
  }

  values(): IterableIterator<Value, undefined> {
    return this.chain((map) => map.values());
  }

  [Symbol.iterator](): IterableIterator<[Key, Value], undefined> {
    return this.chain((map) => map.entries());
  }

  private makeRoom(): void {
    if (this.room === SMALL) {
      this.room += STAGGER * (1 + (staggered++ % STAGGERS));
      return;
    }
    this.last = this.last.next = { map: new Map(), previous: this.last, next: undefined };
    // A look-up may try every segment, so a huge table gets larger segments.
    this.room = Math.max(SEGMENT, 2 ** Math.floor(Math.log2(this.count / 2)));
  }

  private chain<Item>(
    open: (map: Map<Key, Value>) => Iterator<Item, undefined>,
  ): IterableIterator<Item, undefined> {
    let segment: Segment<Key, Value> | undefined = this.first;
    let items = open(segment.map);
    // A generator would be closed by the first loop that breaks, and could not be resumed.
    const iterator: IterableIterator<Item, undefined> = {
      [Symbol.iterator]: () => iterator,
      next() {
        let step = items.next();
        while (step.done && (segment = segment?.next)) step = (items = open(segment.map)).next();
        return step;
      },
    };
    return iterator;
  }
}
