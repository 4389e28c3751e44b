// Attaches and detaches programs between two swaps: XDP ahead of the Router that needs it, and tc on the hotplug
// ports.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { messageOf } from '../util/errors.js';
import type { Log } from '../util/log.js';
import type { TaskQueue } from '../util/task-queue.js';
import type { Handover } from './handover.js';
import type { NetDevice } from './types.js';

export class Attaching {
  private work: Promise<void> | undefined;

  constructor(
    private readonly handover: Handover,
    private readonly tasks: TaskQueue,
    private readonly log: Log,
  ) {}

  /**
   * Finds out whether a device that has no XDP program takes one, ahead of the Router that needs it. Rejects
   * with XdpRefused if not. The program stays until `detachUnusedXdp`.
   */
  attachXdp(device: NetDevice): Promise<void> {
    return this.tasks.add(() => Promise.resolve(this.handover.attachXdp(device)));
  }

  /** Detaches XDP from the devices that neither the Router nor `held` has. `held` stays in force for later Routers. */
  detachUnusedXdp(held: ReadonlySet<number>): Promise<void> {
    return this.tasks.add(() => {
      this.handover.held = held;
      return this.handover.detachUnusedXdp();
    });
  }

  /** The ifindexes of the devices that have the program as hotplug ports, or still have it from that time. */
  get hotplugDevices(): number[] {
    return this.handover.attachments.hotplugDevices;
  }

  /** Why a hotplug port did not take the program. */
  refusal(ifindex: number): string | undefined {
    return this.handover.attachments.hotplugRefusals.get(ifindex);
  }

  /**
   * Gives the hotplug ports the program, and takes it off the former ones. The kernel may wait out a grace period for
   * each, so each is a task of its own, and changes of the tables get their turn between them.
   */
  followHotplug(): void {
    const step = (): void => {
      try {
        if (this.handover.stepHotplug()) return;
      } catch (error) {
        this.log.error({ error: messageOf(error) }, 'cannot detach from a former port');
      }
      this.work = undefined;
    };
    const run = async (): Promise<void> => {
      do {
        await nextTurn();
        await this.tasks.add(() => Promise.resolve(step()));
      } while (this.work === work);
    };
    const work: Promise<void> = (this.work ??= run());
  }

  /** Resolves once every hotplug port has the program, or has refused it. */
  async settled(): Promise<void> {
    while (this.work) await this.work;
  }
}
