// Swaps the programs on all devices. If one device refuses, the others are rolled back.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { type Attached, detachXdp, swapXdp } from '../linux/libbpf.js';
import { attachTc, detachTc, tcRemoval } from '../linux/tc.js';
import { hasCode, messageOf, OperatorError } from '../util/errors.js';
import { startSlice } from '../util/slices.js';
import type { GracePeriod } from './grace.js';
import type { Device } from './maps/layout.js';
import type { Mode } from './types.js';

/** The programs attached to one device. Those of an earlier daemon may lack descriptors. */
export interface Installed {
  readonly mode: Mode;
  readonly plan: Attached;
  readonly finish: Attached;
}

export interface Attachment extends Installed {
  readonly plan: Required<Attached>;
  readonly finish: Required<Attached>;
  readonly devices: readonly Device[];
}

/** A device refused native XDP. The tc hook may still work there. */
export class XdpRefused extends OperatorError {
  constructor(
    readonly reason: string,
    remedy: string,
    cause: unknown,
  ) {
    super(`${reason}; ${remedy}, or set dataplane.mode to auto`, { cause });
  }
}

function explain(error: unknown, { name, mtu }: Device, mode: Mode): OperatorError {
  const says = (message: string): OperatorError => new OperatorError(message, { cause: error });
  if (hasCode(error, 'ENODEV')) return says(`interface ${name} does not exist`);
  if (mode === 'tc') {
    if (!hasCode(error, 'EEXIST')) return says(`${name}: ${messageOf(error)}`);
    return says(`${name} already has another bierd's tc filter; stop that, or run: ${tcRemoval(name)}`);
  }
  if (hasCode(error, 'EEXIST', 'EBUSY')) {
    return says(`${name} already has another XDP program; remove it with: ip link set dev ${name} xdp off`);
  }
  if (hasCode(error, 'ERANGE') || (/mtu/i.test(messageOf(error)) && mtu > 1500)) {
    const reason = `native XDP cannot take the MTU of ${name} (${mtu}) or of its peer`;
    return new XdpRefused(reason, 'lower it to about 3,400 or less', error);
  }
  if (hasCode(error, 'EOPNOTSUPP', 'ENOTSUP')) {
    return new XdpRefused(`the driver of ${name} has no native XDP`, 'use another interface', error);
  }
  // Drivers seldom say so when the MTU is the cause.
  const remedy = mtu > 1500 ? `try an MTU below ${mtu}` : "see the kernel's log";
  return new XdpRefused(`${name}: ${messageOf(error)}`, remedy, error);
}

/** One change to one device, and how to take it back. */
interface Step {
  readonly device: Device;
  apply(): void;
  revert(): void;
}

function xdpStep(device: Device, from: Attached | undefined, to: Attached): Step {
  return {
    device,
    apply() {
      try {
        swapXdp(device.ifindex, from, to);
      } catch (error) {
        // The old program may have been detached by hand.
        if (!from || !hasCode(error, 'EEXIST')) throw error;
        swapXdp(device.ifindex, undefined, to);
      }
    },
    revert() {
      if (!from || from.fd !== undefined) swapXdp(device.ifindex, to, from);
    },
  };
}

function tcStep(device: Device, hook: 'ingress' | 'egress', from: Attached | undefined, fd: number): Step {
  return {
    device,
    apply: () => attachTc(device.ifindex, hook, fd, from !== undefined),
    revert() {
      if (!from) detachTc(device.ifindex, hook);
      else if (from.fd !== undefined) attachTc(device.ifindex, hook, from.fd, true);
    },
  };
}

function stepsTo(next: Attachment, before: ReadonlyMap<number, Installed>): Step[] {
  const on = ({ ifindex }: Device): Installed | undefined =>
    before.get(ifindex)?.mode === next.mode ? before.get(ifindex) : undefined;
  // A device without programs is the likeliest to refuse, so such devices go first.
  const devices = next.devices.toSorted((a, b) => Number(!on(b)) - Number(!on(a)));
  if (next.mode === 'xdp') return devices.map((device) => xdpStep(device, on(device)?.plan, next.plan));
  // Every egress hook is swapped before any ingress hook, so that each new copy can be finished.
  return [
    ...devices.map((device) => tcStep(device, 'egress', on(device)?.finish, next.finish.fd)),
    ...devices.map((device) => tcStep(device, 'ingress', on(device)?.plan, next.plan.fd)),
  ];
}

/** `before` lists, by ifindex, bierd's programs that are attached now. Without `next`, they are all detached. */
export async function reattach(
  before: ReadonlyMap<number, Installed>,
  next: Attachment | undefined,
  grace: GracePeriod | undefined,
): Promise<void> {
  const done: Step[] = [];
  let isOver = startSlice(performance, 1);
  for (const step of next ? stepsTo(next, before) : []) {
    try {
      step.apply();
    } catch (error) {
      for (const each of done.reverse()) each.revert();
      throw explain(error, step.device, next?.mode ?? 'xdp');
    }
    done.push(step);
    // For some swaps the kernel waits out a grace period.
    if (before.size > 0 && isOver()) {
      await nextTurn();
      isOver = startSlice(performance, 1);
    }
  }

  const kept = new Set(next?.devices.map(({ ifindex }) => ifindex));
  const unwanted = [...before].filter(([ifindex, { mode }]) => mode !== next?.mode || !kept.has(ifindex));
  for (const [ifindex, { mode, plan }] of unwanted) {
    if (mode === 'xdp') detachXdp(ifindex, plan);
    else detachTc(ifindex, 'ingress');
  }
  // The egress hook stays until the copies in flight have passed it, or they would leave unfinished.
  const finishing = unwanted.filter(([, { mode }]) => mode === 'tc');
  if (finishing.length > 0) await grace?.pass();
  for (const [ifindex] of finishing) detachTc(ifindex, 'egress');
}
