/** A Clock whose time moves only when the test moves it. Timers due together fire in the order set. */
export class VirtualClock {
  /** How far each reading moves it, so that work in slices takes several turns. */
  msPerReading = 0;
  private time = 0;
  private serial = 0;
  private heap = [];

  now() {
    return (this.time += this.msPerReading);
  }

  after(delayMs, callback) {
    const timer = { due: this.time + Math.max(0, delayMs), serial: this.serial++, callback };
    let at = this.heap.length;
    for (; at > 0 && earlier(timer, this.heap[(at - 1) >> 1]); at = (at - 1) >> 1) {
      this.heap[at] = this.heap[(at - 1) >> 1];
    }
    this.heap[at] = timer;
    return { cancel: () => void (timer.callback = undefined) };
  }

  advance(ms) {
    const end = this.time + ms;
    while (this.heap.length > 0 && this.heap[0].due <= end) {
      const timer = this.takeFirst();
      this.time = Math.max(this.time, timer.due);
      timer.callback?.();
    }
    this.time = Math.max(this.time, end);
  }

  private takeFirst() {
    const first = this.heap[0];
    const last = this.heap.pop();
    if (this.heap.length === 0) return first;
    let at = 0;
    for (let child = 1; child < this.heap.length; child = 2 * at + 1) {
      if (child + 1 < this.heap.length && earlier(this.heap[child + 1], this.heap[child])) child++;
      if (!earlier(this.heap[child], last)) break;
      this.heap[at] = this.heap[child];
      at = child;
    }
    this.heap[at] = last;
    return first;
  }
}

function earlier(a, b) {
  return a.due < b.due || (a.due === b.due && a.serial < b.serial);
}
