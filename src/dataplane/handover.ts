// Replaces one generation of programs, or an earlier daemon's programs, with the next, without losing
// packets.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { BpfMap, MAP_TYPE, u32 } from '../linux/bpf-map.js';
import { type Program, programAt } from '../linux/libbpf.js';
import { libc } from '../linux/libc.js';
import { messageOf } from '../util/errors.js';
import type { Log } from '../util/log.js';
import { type Attached, Attachments } from './attach.js';
import type { Capture } from './capture.js';
import { Entry, type Reopen, Spreader } from './entry.js';
import { Generation } from './generation.js';
import { GracePeriod } from './grace.js';
import type { Layout } from './maps/layout.js';
import type { HookPrograms } from './programs.js';
import { pinObjects, reopener } from './restart/pins.js';
import type { SavedState } from './restart/saved-state.js';
import type { StateWriter } from './restart/state-writer.js';
import type { NetDevice, Notice } from './types.js';
import type { Wanted } from './wanted.js';

export interface DataplaneOptions {
  readonly log: Log;
  readonly onNotice: (notice: Notice) => void;
  /** Called before new programs are attached, with the ids of all programs that may be attached from then on. */
  readonly onPrograms?: (programIds: number[]) => void;
  /** Where the programs are pinned and the tables saved, for the next daemon to adopt. */
  readonly stateDir?: string;
}

/** What an earlier daemon left running, until this daemon's first generation has replaced it. */
interface Adopted {
  readonly epoch: number | undefined;
  readonly tc: { readonly plan?: Program; readonly finish?: Program };
  readonly xdpDevices: ReadonlySet<number>;
  readonly standbys: SavedState['standbys'];
}

const NOWHERE = new Set<number>();

function openFinishers(reopen?: Reopen): BpfMap {
  const fd = reopen?.('map', 'finishers');
  return fd === undefined
    ? BpfMap.create('finishers', MAP_TYPE.programArray, 4, 2)
    : BpfMap.owning('finishers', fd);
}

/** The caller must let each asynchronous call end before it makes the next. */
export class Handover {
  readonly attachments: Attachments;
  current: Generation | undefined;
  /** Set during a swap. */
  incoming: Generation | undefined;
  /** The ifindexes of devices that keep their XDP program although it is not used. */
  held: ReadonlySet<number> = NOWHERE;
  /** Instances by tag. A tag is never reused, so a frame that was queued cannot be taken for another instance's. */
  private readonly tagged: string[] = [];
  private grace: GracePeriod | undefined;
  private entry: Entry | undefined;
  private finishers: BpfMap | undefined;
  private spreader: Spreader | undefined;
  private adopted: Adopted | undefined;

  constructor(
    private readonly wanted: Wanted,
    private readonly writer: StateWriter | undefined,
    private readonly options: DataplaneOptions,
  ) {
    this.attachments = new Attachments(options.onPrograms);
  }

  adopt({ programs, standbys }: SavedState, attached: readonly Attached[]): void {
    this.attachments.adopt(attached);
    // The kernel reuses the id of a program that has gone, so the ids are trusted only while one is attached.
    const planners = attached.flatMap(({ hook, id }) => (hook === 'ingress' ? id : []));
    const isSaved = planners.includes(programs?.plan ?? 0);
    const ids = ((isSaved || attached.some(({ id }) => id === programs?.bierd_entry)) && programs) || {};
    // A daemon that is killed just after a swap has saved the epoch before it.
    const epoch = programs && (isSaved || planners.length === 0 ? programs.epoch : 1 - programs.epoch);
    const reopen = reopener(this.options.stateDir ?? '', ids);
    const [plan, finish] = ['plan', 'finish'].map((name) => {
      const fd = reopen('program', name);
      return fd === undefined ? undefined : programAt(fd);
    });
    if ('bierd_entry' in ids) [this.entry, this.finishers] = [new Entry(reopen), openFinishers(reopen)];
    if ('bierd_cpu_entry' in ids) this.spreader = new Spreader(reopen);
    this.adopted = { epoch, tc: { plan, finish }, xdpDevices: this.attachments.xdpDevices, standbys };
  }

  instanceOf(tag: number): string | undefined {
    return this.tagged[tag - 1];
  }

  attachXdp(device: NetDevice): void {
    this.attachments.attachXdp(device, (this.entry ??= new Entry()).program);
  }

  /** Takes XDP off the devices that the running programs do not use. */
  async detachUnusedXdp(): Promise<void> {
    const used = this.current?.layout.devices.xdp ?? this.adopted?.xdpDevices ?? NOWHERE;
    await this.attachments.detachXdpExcept(new Set([...used.keys(), ...this.held]), this.entry?.program);
  }

  /** False if no hotplug port waits to be attached or detached. */
  stepHotplug(): boolean {
    const { current, attachments, wanted } = this;
    return current
      ? attachments.stepHotplug(current.layout, wanted.hotplugPorts, current.programs.tc.plan)
      : false;
  }

  /** Resolves with whether the programs have to be replaced, to be the first on their hooks again. */
  async mend(): Promise<boolean> {
    this.current?.hotplug.bindDevices();
    return this.current ? this.attachments.mendTc(this.current.programs.tc) : false;
  }

  /** Returns whether a CPU's queue had stopped. */
  mendQueues(): boolean {
    return this.current?.options.spreader?.mend(this.current.layout.router.cpus ?? []) ?? false;
  }

  /** Loads programs with all that is wanted, and swaps them in. */
  async replace(layout: Layout, capture: Capture | undefined): Promise<void> {
    const { current: old, adopted } = this;
    const grace = (this.grace ??= new GracePeriod());
    const next = await this.load(layout, capture, grace);
    const previous = old?.programs.tc ?? adopted?.tc ?? {};
    try {
      await this.swapIn(next, previous, grace);
    } catch (error) {
      await grace.pass();
      this.incoming = undefined;
      await next.close();
      await this.detachUnusedXdp();
      throw error;
    }
    this.pinAndSave(next);
    await this.attachments.detachFormerPorts(layout);
    // Counts are read from the old generation until its last packet has left, so that no counter runs
    // backwards.
    if (old) await old.counters.findLostCopies(grace);
    else if (adopted) await grace.pass();
    try {
      if (old) await next.carryOver(old);
    } finally {
      [this.current, this.incoming] = [next, undefined];
    }
    try {
      await this.retire(next, previous);
    } finally {
      await old?.close();
    }
  }

  async detach(beforeXdp?: (ifindex: number) => Promise<void>): Promise<void> {
    this.entry?.use(undefined);
    await this.attachments.detachTcExcept('ingress', NOWHERE);
    const kept = this.attachments.xdpDevices;
    for (const ifindex of kept) {
      await beforeXdp?.(ifindex);
      kept.delete(ifindex);
      await this.attachments.detachXdpExcept(kept, this.entry?.program);
    }
    await this.attachments.detachTcExcept('egress', NOWHERE);
  }

  /** Closes the descriptors. Programs that are attached go on running. */
  async release(): Promise<void> {
    const { current, grace, entry, finishers, spreader } = this;
    this.current = this.grace = this.entry = this.finishers = this.spreader = undefined;
    await this.writer?.close();
    await current?.release();
    this.releaseAdopted();
    for (const each of [grace, entry, finishers, spreader]) each?.close();
  }

  /** Pins the programs and saves their ids, for the next daemon to adopt. */
  pinAndSave({ programs: { tc }, options, flows }: Generation): void {
    const { writer, entry, finishers } = this;
    const { stateDir, log } = this.options;
    if (!writer || stateDir === undefined) return;
    const objects = {
      plan: tc.plan,
      finish: tc.finish,
      ...(entry && finishers && { ...entry.objects, finishers }),
      ...options.spreader?.objects,
    };
    try {
      pinObjects(stateDir, objects);
    } catch (error) {
      const level = writer.programs ? 'debug' : 'info';
      log[level]({ error: messageOf(error) }, 'cannot pin the programs; tc will forward during a restart');
    }
    const ids = Object.entries(objects).map(([name, { id }]): [string, number] => [name, id]);
    writer.programs = { epoch: options.epoch, ...Object.fromEntries(ids) };
    writer.standbys = flows.watches.standbysInUse();
    void writer.save();
  }

  private async load(layout: Layout, capture: Capture | undefined, grace: GracePeriod): Promise<Generation> {
    const { log, onNotice } = this.options;
    const { current: old, adopted } = this;
    const usesXdp = layout.portsOn('xdp').length > 0;
    const next = await Generation.load(layout, this.wanted, {
      grace,
      log,
      onNotice,
      capture,
      finishers: usesXdp ? (this.finishers ??= openFinishers()) : undefined,
      spreader: usesXdp && layout.router.cpus?.length ? (this.spreader ??= new Spreader()) : undefined,
      standbysInUse: old?.flows.watches.standbysInUse() ?? adopted?.standbys ?? new Map(),
      epoch: 1 - (old?.options.epoch ?? adopted?.epoch ?? 1),
      tagOf: (instance) => this.tagged.indexOf(instance) + 1 || this.tagged.push(instance),
    });
    this.incoming = next;
    next.followDevices(this.wanted);
    return next;
  }

  /** tc goes first, since XDP hands it packets. What may fail comes before the planner of XDP changes. */
  private async swapIn(next: Generation, previous: Partial<HookPrograms>, grace: GracePeriod): Promise<void> {
    const { attachments } = this;
    const { layout, options } = next;
    const { tc, xdp } = next.programs;
    const entry = xdp ? (this.entry ??= new Entry()) : undefined;
    attachments.announce([tc.plan, tc.finish, ...(entry ? [entry.program] : [])]);
    // Yields to the event loop: a file has been written, and the first swap is the slowest.
    if (this.current) await nextTurn();
    options.spreader?.start(layout.router.cpus ?? []);
    if (entry) await attachments.addXdp(layout, entry.program);
    await attachments.swapTc(layout, options.epoch, tc, previous);
    await attachments.swapHotplug(layout, this.wanted.hotplugPorts, tc.plan, previous.plan);
    // An earlier daemon's copies that cannot reach their own bierd_finish must not share a batch with new ones.
    if (entry && this.adopted && (await this.replaceStrangers(layout, entry))) await grace.pass();
    if (xdp?.cpuPlan) options.spreader?.use(xdp.cpuPlan);
    this.entry?.use(xdp?.plan);
  }

  /** Takes off the XDP programs that are not this entry. Resolves with whether there were any. */
  private async replaceStrangers(layout: Layout, entry: Entry): Promise<boolean> {
    const hasStrangers = await this.attachments.replaceXdp(layout, entry.program);
    // Those on other devices could still send to these.
    if (hasStrangers) await this.attachments.detachXdpExcept(layout.devices.xdp, entry.program);
    return hasStrangers;
  }

  /** Removes what only the previous programs needed, once their last packet has left. */
  private async retire(
    { layout, programs, options }: Generation,
    previous: Partial<HookPrograms>,
  ): Promise<void> {
    try {
      await this.detachUnusedXdp();
      await this.attachments.retireTc(layout, programs.tc, previous);
      this.spreader?.stopExcept(options.spreader ? (layout.router.cpus ?? []) : []);
      if (this.adopted) this.finishers?.delete(u32(1 - options.epoch));
    } finally {
      this.releaseAdopted();
    }
    if (options.spreader) return;
    this.spreader?.close();
    this.spreader = undefined;
  }

  private releaseAdopted(): void {
    for (const program of [this.adopted?.tc.plan, this.adopted?.tc.finish])
      if (program) libc.close(program.fd);
    this.adopted = undefined;
  }
}
