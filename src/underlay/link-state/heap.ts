/** A binary heap of numbers that gives the one with the lowest key first. */
export class Heap {
  private readonly keys: number[] = [];
  private readonly items: number[] = [];

  push(key: number, item: number): void {
    const { keys, items } = this;
    let at = keys.length;
    keys.push(key);
    items.push(item);
    while (at > 0 && (keys[(at - 1) >> 1] ?? key) > key) at = this.move((at - 1) >> 1, at);
    keys[at] = key;
    items[at] = item;
  }

  pop(): number | undefined {
    const { keys, items } = this;
    const first = items[0];
    const key = keys.pop();
    const item = items.pop();
    if (key === undefined || item === undefined || keys.length === 0) return first;
    let at = 0;
    for (let child = 1; child < keys.length; child = 2 * at + 1) {
      if (child + 1 < keys.length && (keys[child + 1] ?? key) < (keys[child] ?? key)) child++;
      if ((keys[child] ?? key) >= key) break;
      at = this.move(child, at);
    }
    keys[at] = key;
    items[at] = item;
    return first;
  }

  /** Returns the place that has become free. */
  private move(from: number, to: number): number {
    this.keys[to] = this.keys[from] ?? 0;
    this.items[to] = this.items[from] ?? 0;
    return from;
  }
}
