/** Runs asynchronous tasks one at a time, in the order in which they were added. */
export class TaskQueue {
  private tail: Promise<unknown> = Promise.resolve();

  /** Settles as the task does. A task that fails does not stop the ones behind it. */
  add<Result>(task: () => Promise<Result>): Promise<Result> {
    const result = this.tail.then(task);
    this.tail = result.catch(() => undefined);
    return result;
  }

  /** Resolves once no task is left, including tasks that are added meanwhile. */
  async idle(): Promise<void> {
    for (let awaited; awaited !== this.tail;) {
      awaited = this.tail;
      await awaited;
    }
  }
}
