/** A binary heap that gives the item with the lowest key first. */
export class Heap<T> {
  private readonly slots: { readonly key: number; readonly item: T }[] = [];

  push(key: number, item: T): void {
    let at = this.slots.length;
    while (at > 0) {
      const parent = this.slots[(at - 1) >> 1];
      if (!parent || parent.key <= key) break;
      this.slots[at] = parent;
      at = (at - 1) >> 1;
    }
    this.slots[at] = { key, item };
  }

  pop(): T | undefined {
    const first = this.slots[0];
    const last = this.slots.pop();
    if (!last || last === first) return first?.item;
    let at = 0;
    for (;;) {
      const left = 2 * at + 1;
      const smaller = this.keyAt(left + 1) < this.keyAt(left) ? left + 1 : left;
      const child = this.slots[smaller];
      if (!child || child.key >= last.key) break;
      this.slots[at] = child;
      at = smaller;
    }
    this.slots[at] = last;
    return first?.item;
  }

  private keyAt(index: number): number {
    return this.slots[index]?.key ?? Infinity;
  }
}
