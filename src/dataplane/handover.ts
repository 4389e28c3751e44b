// Replaces one generation of programs, or an earlier daemon's programs, with the next, without losing
// packets.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { BpfMap, MAP_TYPE, u32 } from '../linux/bpf-map.js';
import { messageOf } from '../util/errors.js';
import type { Log } from '../util/log.js';
import { type Installed, reattach } from './attach.js';
import type { Capture } from './capture.js';
import { Generation } from './generation.js';
import { GracePeriod } from './grace.js';
import { adoptPrograms, type AdoptedPrograms } from './restart/adopted-state.js';
import type { Layout } from './maps/layout.js';
import { pinPrograms } from './restart/pins.js';
import type { SavedState } from './restart/saved-state.js';
import type { StateWriter } from './restart/state-writer.js';
import type { Mode, Notice } from './types.js';
import type { Wanted } from './wanted.js';

export interface DataplaneOptions {
  readonly log: Log;
  readonly onNotice: (notice: Notice) => void;
  /** Called before new programs are attached, with the ids of all programs that may be attached from then on. */
  readonly onPrograms?: (programIds: number[]) => void;
  /** Where the programs are pinned and the tables saved, for the next daemon to adopt. */
  readonly stateDir?: string;
}

/** The kernel objects that successive generations share. */
interface Shared {
  readonly grace: GracePeriod;
  readonly finishers: BpfMap;
  readonly mode: Mode;
}

function createFinishers(): BpfMap {
  return BpfMap.create('finishers', MAP_TYPE.programArray, 4, 2);
}

/** The caller must let each asynchronous call end before it makes the next. */
export class Handover {
  current: Generation | undefined;
  /** Instances by tag. A tag is never reused, so a frame that was queued cannot be taken for another instance's. */
  private readonly tagged: string[] = [];
  private kernel: Shared | undefined;
  private adopted: AdoptedPrograms | undefined;

  constructor(
    private readonly wanted: Wanted,
    private readonly writer: StateWriter | undefined,
    private readonly options: DataplaneOptions,
  ) {}

  adopt(state: SavedState, programIds: ReadonlyMap<number, number>, mode: Mode): void {
    this.adopted = adoptPrograms(this.options.stateDir ?? '', state, programIds, mode);
    const { programs } = this.adopted;
    this.kernel = { grace: new GracePeriod(), finishers: programs?.finishers ?? createFinishers(), mode };
  }

  instanceOf(tag: number): string | undefined {
    return this.tagged[tag - 1];
  }

  /** Loads programs with all that is wanted, and swaps them in. */
  async replace(layout: Layout, capture: Capture | undefined): Promise<void> {
    const { mode } = layout;
    const before = (this.kernel ??= { grace: new GracePeriod(), finishers: createFinishers(), mode });
    // A program array holds programs of one hook only, so a change of hook needs a new one.
    const kernel = before.mode === mode ? before : { ...before, finishers: createFinishers(), mode };
    try {
      await this.swapIn(layout, kernel, capture);
      this.kernel = kernel;
    } finally {
      if (kernel !== before) (this.kernel === kernel ? before : kernel).finishers.close();
    }
  }

  async detach(): Promise<void> {
    await reattach(this.attached(), undefined, this.kernel?.grace);
  }

  /** Closes the descriptors. Programs that are attached go on running. */
  async release(): Promise<void> {
    const { current, kernel, adopted } = this;
    this.current = this.kernel = this.adopted = undefined;
    await this.writer?.close();
    await current?.release();
    adopted?.programs?.close();
    kernel?.grace.close();
    kernel?.finishers.close();
  }

  private attached(): ReadonlyMap<number, Installed> {
    const { current, adopted } = this;
    if (!current) return adopted?.attached ?? new Map();
    const installed = { mode: current.layout.mode, plan: current.program, finish: current.finisher };
    return new Map([...current.layout.devices.keys()].map((ifindex) => [ifindex, installed]));
  }

  /** Pins the programs and saves their ids, for the next daemon to adopt. */
  pinAndSave({ program: plan, finisher: finish, options, flows }: Generation): void {
    const { writer } = this;
    const { stateDir, log } = this.options;
    if (!writer || stateDir === undefined) return;
    const { epoch, finishers } = options;
    try {
      pinPrograms(stateDir, { plan: plan.fd, finish: finish.fd, finishers: finishers.fd });
    } catch (error) {
      const level = writer.programs ? 'debug' : 'info';
      log[level]({ error: messageOf(error) }, 'cannot pin the programs; a restart may lose a few packets');
    }
    writer.programs = { epoch, plan: plan.id, finish: finish.id, finishers: finishers.id };
    writer.standbys = flows.watches.standbysInUse();
    void writer.save();
  }

  private async swapIn(layout: Layout, kernel: Shared, capture: Capture | undefined): Promise<void> {
    const { log, onNotice, onPrograms } = this.options;
    const { current: old, adopted } = this;
    const oldEpoch = old?.options.epoch ?? adopted?.programs?.ids.epoch ?? 1;
    const next = await Generation.load(layout, this.wanted, {
      ...kernel,
      log,
      onNotice,
      capture,
      standbysInUse: old?.flows.watches.standbysInUse() ?? adopted?.standbys ?? new Map(),
      epoch: 1 - oldEpoch,
      tagOf: (instance) => this.tagged.indexOf(instance) + 1 || this.tagged.push(instance),
    });
    try {
      onPrograms?.([next.program.id, ...(old ? [old.program.id] : [])]);
      // Yields to the event loop: onPrograms wrote a file, and the first swap is the slowest.
      if (old) await nextTurn();
      const programs = { mode: layout.mode, plan: next.program, finish: next.finisher };
      await reattach(this.attached(), { ...programs, devices: [...layout.devices.values()] }, kernel.grace);
    } catch (error) {
      await kernel.grace.pass();
      await next.close();
      throw error;
    }
    this.pinAndSave(next);
    if (adopted) {
      await kernel.grace.pass();
      kernel.finishers.delete(u32(oldEpoch));
      adopted.programs?.close();
      this.adopted = undefined;
    }
    // Counts are read from the old generation until its last packet has left, so that no counter runs
    // backwards.
    await old?.counters.findLostCopies(kernel.grace);
    try {
      if (old) await next.carryOver(old);
    } finally {
      this.current = next;
    }
    await old?.close();
  }
}
