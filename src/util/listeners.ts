export class Listeners<Arguments extends unknown[] = []> {
  private readonly listeners = new Set<(...args: Arguments) => void>();

  /** Returns a function that removes the listener. */
  add(listener: (...args: Arguments) => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  call(...args: Arguments): void {
    for (const listener of this.listeners) listener(...args);
  }
}
