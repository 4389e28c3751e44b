/** Up to here all maps grow alike. */
const SMALL = 1024;
/** More entries than one turn of the event loop adds. */
const STAGGER = 256;
const STAGGERS = 16;
/** V8 makes room for so many when a Map has half as many, which takes about 10 ms. */
const SEGMENT = 2 ** 17;

let staggered = 0;

interface Segment<Key, Value> {
  readonly map: Map<Key, Value>;
  previous: Segment<Key, Value> | undefined;
  next: Segment<Key, Value> | undefined;
}

/** What can be read of a LargeMap, or of a Map. */
export interface ReadonlyLargeMap<Key, Value> extends Iterable<[Key, Value]> {
  readonly size: number;
  get(key: Key): Value | undefined;
  has(key: Key): boolean;
  keys(): IterableIterator<Key, undefined>;
  values(): IterableIterator<Value, undefined>;
}

/**
 * A Map, with the same order and live iterators, for tables with an entry for each flow or route. V8 rehashes a Map
 * in one go at each power of two, and all those tables get there with the same flow. This one is a chain of Maps:
 * the first has another length in each table, so that they rehash in different turns, and none gets very long.
 */
export class LargeMap<Key, Value extends object | string | number> implements ReadonlyLargeMap<Key, Value> {
  private first: Segment<Key, Value> = { map: new Map(), previous: undefined, next: undefined };
  /** Takes the new keys, until it has `room` of them. Look-ups start here, where most keys are. */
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
    // It keeps its own links, for the iterators that are in it.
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
    // A look-up may try every segment, so those of a huge table are longer.
    this.room = Math.max(SEGMENT, 2 ** Math.floor(Math.log2(this.count / 2)));
  }

  private chain<Item>(
    open: (map: Map<Key, Value>) => Iterator<Item, undefined>,
  ): IterableIterator<Item, undefined> {
    let segment: Segment<Key, Value> | undefined = this.first;
    let items = open(segment.map);
    // Not a generator, which would end with the first loop that breaks off.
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
