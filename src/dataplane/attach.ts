// Keeps track of where bierd's programs are attached, and moves them. If one device refuses, the others are
// rolled back.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { detachXdp, type Program, swapXdp } from '../linux/libbpf.js';
import { attachTc, detachTc, tcPrograms } from '../linux/tc.js';
import type { TcHook } from '../linux/tcx.js';
import { hasCode, messageOf, OperatorError } from '../util/errors.js';
import { startSlice } from '../util/slices.js';
import type { Layout } from './maps/layout.js';
import type { HookPrograms } from './programs.js';
import type { NetDevice } from './types.js';

/** One of bierd's programs on a device. */
export interface Attached {
  readonly ifindex: number;
  readonly hook: 'xdp' | TcHook;
  readonly id: number;
}

/** A device did not take the XDP program. `cause` has the kernel's error. */
export class XdpRefused extends OperatorError {}

export function takenByAnother(name: string): string {
  return `${name} is a port of another bierd; stop that, or run bierd --cleanup with its --state-dir`;
}

function explain(error: unknown, name: string): OperatorError {
  if (hasCode(error, 'ENODEV'))
    return new OperatorError(`interface ${name} does not exist`, { cause: error });
  const message = hasCode(error, 'EEXIST') ? takenByAnother(name) : `${name}: ${messageOf(error)}`;
  return new OperatorError(message, { cause: error });
}

/** The kernel waits out a grace period for some changes, so this reads the clock after each. */
async function forEachSlowly<T>(items: Iterable<T>, visit: (item: T) => void): Promise<void> {
  let isOver = startSlice(performance, 1);
  for (const item of items) {
    visit(item);
    if (!isOver()) continue;
    await nextTurn();
    isOver = startSlice(performance, 1);
  }
}

/** The two ends of the segmenter, by the epoch whose copies are finished there; see bpf/replicate/queued_tc.h. */
function finishingEnds({ router: { segmenter } }: Layout): number[] {
  return [segmenter.entry, segmenter.ifindex];
}

export class Attachments {
  /** By ifindex, why hotplug ports did not take the program. */
  readonly hotplugRefusals = new Map<number, string>();
  /** The devices that have the program as hotplug ports, or still have it from that time. */
  private readonly hotplug = new Set<number>();
  private readonly seenPorts = new WeakSet<NetDevice>();
  /** The ids of all programs that may be attached. */
  private ids = new Set<number>();
  /** By ifindex, the id of the XDP program. */
  private readonly xdp = new Map<number, number>();
  private readonly tc = { ingress: new Set<number>(), egress: new Set<number>() };

  /** `onPrograms` learns of a program before it is attached anywhere. */
  constructor(private readonly onPrograms?: (programIds: number[]) => void) {}

  adopt(attached: readonly Attached[]): void {
    for (const { ifindex, hook, id } of attached) {
      this.ids.add(id);
      if (hook === 'xdp') this.xdp.set(ifindex, id);
      else this.tc[hook].add(ifindex);
    }
  }

  get xdpDevices(): Set<number> {
    return new Set(this.xdp.keys());
  }

  get hotplugDevices(): number[] {
    return [...this.hotplug];
  }

  announce(programs: readonly Program[]): void {
    if (programs.every(({ id }) => this.ids.has(id))) return;
    for (const { id } of programs) this.ids.add(id);
    this.onPrograms?.([...this.ids]);
  }

  /** For a device that has no XDP program. Many drivers reset the link. */
  attachXdp({ name, ifindex }: NetDevice, entry: Program, replaces = false): void {
    this.announce([entry]);
    try {
      swapXdp(ifindex, replaces ? {} : undefined, entry);
    } catch (error) {
      if (hasCode(error, 'ENODEV')) throw explain(error, name);
      throw new XdpRefused(`${name}: ${messageOf(error)}`, { cause: error });
    }
    this.xdp.set(ifindex, entry.id);
  }

  /** Gives the entry program to the devices that have none. */
  async addXdp(layout: Layout, entry: Program): Promise<void> {
    const bare = [...layout.devices.xdp.values()].filter(({ ifindex }) => !this.xdp.has(ifindex));
    await forEachSlowly(bare, (device) => this.attachXdp(device, entry));
  }

  /** Puts the entry program in place of an earlier daemon's other programs. Returns whether there were any. */
  async replaceXdp(layout: Layout, entry: Program): Promise<boolean> {
    const old = [...layout.devices.xdp.values()].filter(({ ifindex }) => this.xdp.get(ifindex) !== entry.id);
    await forEachSlowly(old, (device) => this.attachXdp(device, entry, true));
    return old.length > 0;
  }

  async detachXdpExcept(kept: Pick<ReadonlySet<number>, 'has'>, entry: Program | undefined): Promise<void> {
    await forEachSlowly(this.xdp, ([ifindex, id]) => {
      if (kept.has(ifindex)) return;
      detachXdp(ifindex, id === entry?.id ? entry : {});
      this.xdp.delete(ifindex);
    });
  }

  /** Makes tc plan with `next` on every device. The previous programs can still finish their copies. */
  async swapTc(
    layout: Layout,
    epoch: number,
    next: HookPrograms,
    previous: Partial<HookPrograms>,
  ): Promise<void> {
    const { ingress } = this.tc;
    const before = new Set(ingress);
    // A device without programs is the likeliest to refuse, so such devices go first.
    const devices = [...layout.devices.tc.values()].sort(
      (a, b) => +before.has(a.ifindex) - +before.has(b.ifindex),
    );
    const done: number[] = [];
    let { name } = layout.router.segmenter;
    try {
      this.place(finishingEnds(layout)[epoch] ?? 0, 'egress', next.finish, previous.finish);
      await forEachSlowly(devices, (device) => {
        name = device.name;
        this.place(device.ifindex, 'ingress', next.plan, previous.plan);
        done.push(device.ifindex);
      });
    } catch (error) {
      for (const ifindex of done) {
        if (!before.has(ifindex)) this.remove(ifindex, 'ingress');
        else if (previous.plan) this.place(ifindex, 'ingress', previous.plan, next.plan);
      }
      throw explain(error, name);
    }
  }

  /** Swaps the program on the hotplug ports that have one. `stepHotplug` sees to the rest, which takes longer. */
  async swapHotplug(
    layout: Layout,
    ports: readonly NetDevice[],
    next: Program,
    previous: Program | undefined,
  ): Promise<void> {
    for (const { ifindex } of ports) if (this.tc.ingress.has(ifindex)) this.hotplug.add(ifindex);
    for (const ifindex of layout.devices.tc.keys()) this.hotplug.delete(ifindex);
    await forEachSlowly(this.hotplug, (ifindex) => {
      try {
        this.place(ifindex, 'ingress', next, previous);
      } catch {
        // It loses the old program with the former ports, and `stepHotplug` tries again.
        this.hotplug.delete(ifindex);
      }
    });
  }

  /** Attaches to one hotplug port, or else detaches from one former port. False if there was nothing to do. */
  stepHotplug(layout: Layout, ports: readonly NetDevice[], plan: Program): boolean {
    const { hotplug, hotplugRefusals: refusals } = this;
    for (const port of ports) {
      // A new port may have the ifindex of one that has just gone.
      if (
        !this.seenPorts.has(port) &&
        hotplug.has(port.ifindex) &&
        !tcPrograms(port.ifindex, 'ingress').includes(plan.id)
      )
        hotplug.delete(port.ifindex);
      this.seenPorts.add(port);
    }
    const isNew = ({ ifindex }: NetDevice): boolean =>
      !hotplug.has(ifindex) && !refusals.has(ifindex) && !layout.devices.tc.has(ifindex);
    const port = ports.find(isNew);
    if (port) {
      try {
        this.place(port.ifindex, 'ingress', plan);
        hotplug.add(port.ifindex);
      } catch (error) {
        refusals.set(port.ifindex, explain(error, port.name).message);
      }
      return true;
    }
    const wanted = new Set(ports.map(({ ifindex }) => ifindex));
    const former = [...hotplug].find((ifindex) => !wanted.has(ifindex));
    if (former === undefined) return false;
    hotplug.delete(former);
    this.remove(former, 'ingress');
    return true;
  }

  /** Detaches from the ingress of the devices that are neither the layout's nor hotplug ports. */
  detachFormerPorts({ devices }: Layout): Promise<void> {
    return this.detachTcExcept('ingress', new Set([...devices.tc.keys(), ...this.hotplug]));
  }

  /** Removes all tc programs but `current`. No packet of theirs may be under way. */
  async retireTc(layout: Layout, current: HookPrograms, previous: Partial<HookPrograms>): Promise<void> {
    const ends = finishingEnds(layout);
    // Replacing the other end's program is faster than detaching it, and attaching the next.
    for (const ifindex of ends)
      unlessGone(() => this.place(ifindex, 'egress', current.finish, previous.finish));
    await this.detachTcExcept('egress', new Set(ends));
    this.ids = new Set([current.plan.id, current.finish.id, ...this.xdp.values()]);
  }

  async detachTcExcept(hook: TcHook, kept: Pick<ReadonlySet<number>, 'has'>): Promise<void> {
    await forEachSlowly(this.tc[hook], (ifindex) => kept.has(ifindex) || this.remove(ifindex, hook));
  }

  /**
   * Puts back the tc programs that were removed by hand, as far as it can. Resolves with whether another's
   * program has got ahead of one: tcx cannot move a program, so that takes new ones.
   */
  async mendTc({ plan, finish }: HookPrograms): Promise<boolean> {
    let isOvertaken = false;
    this.hotplugRefusals.clear();
    for (const [hook, program] of [
      ['egress', finish],
      ['ingress', plan],
    ] as const) {
      await forEachSlowly(this.tc[hook], (ifindex) => {
        const place = tcPrograms(ifindex, hook).indexOf(program.id);
        isOvertaken ||= place > 0;
        if (place < 0) unlessGone(() => this.place(ifindex, hook, program));
      });
    }
    return isOvertaken;
  }

  private place(ifindex: number, hook: TcHook, program: Program, previous?: Program): void {
    attachTc(ifindex, hook, program, this.ids, previous);
    this.tc[hook].add(ifindex);
  }

  private remove(ifindex: number, hook: TcHook): void {
    detachTc(ifindex, hook, this.ids);
    this.tc[hook].delete(ifindex);
  }
}

/** A device may go, or be taken by another bierd, at any time. The next Router will lack it. */
function unlessGone(action: () => void): void {
  try {
    action();
  } catch (error) {
    if (!hasCode(error, 'ENODEV', 'EEXIST')) throw error;
  }
}
