// Gathers changes of the interfaces into one task at a time.
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { KnownInterface } from '../../linux/interface-monitor.js';
import type { TaskQueue } from '../../util/task-queue.js';

export type ChangedInterfaces = readonly KnownInterface[] | 'all';

export class InterfaceChanges {
  /** Set while a task is queued. */
  private unfollowed: ChangedInterfaces | undefined;

  /** `follow` must not reject. */
  constructor(
    private readonly tasks: TaskQueue,
    private readonly follow: (changed: ChangedInterfaces) => Promise<void>,
  ) {}

  /** Without `devices`, any may have changed. */
  add(devices?: readonly KnownInterface[]): void {
    const isQueued = this.unfollowed !== undefined;
    const known = this.unfollowed ?? [];
    this.unfollowed = devices && known !== 'all' ? known.concat(devices) : 'all';
    if (!isQueued) void this.tasks.add(() => this.take());
  }

  private async take(): Promise<void> {
    // Following reads the interfaces anew, so while they keep changing each task queues the next. Hellos and
    // commands must get their turn in between.
    await nextTurn();
    const { unfollowed: changed = 'all' } = this;
    this.unfollowed = undefined;
    await this.follow(changed);
  }
}
