// Finds out by trying whether devices take native XDP, and remembers refusals, since an attempt can reset a NIC.
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { XdpRefused } from '../../dataplane/attach.js';
import type { Dataplane } from '../../dataplane/dataplane.js';
import { findInterface } from '../../linux/interfaces.js';
import { xdpFeatures } from '../../linux/xdp-features.js';
import type { Kernel } from '../kernel/kernel.js';
import { turnOffloadsOff } from './device-settings.js';
import { explainRefusal, foreignProgram, type Nic, xdpNicsOf, type XdpRefusal } from './mode.js';

/** How long a bond's next member waits for the one whose link was reset. Copper takes seconds. */
const MEMBER_WAIT = { limitMs: 10_000, pollMs: 50 };

/** By ifindex. `state` is what the refusal may depend on. */
export const refusalsSchema = z.array(
  z.tuple([z.int(), z.object({ state: z.string(), reason: z.string(), remedy: z.string() })]),
);

function stateOf({ device, queues, privateFlags }: Nic): string {
  return [device.mtu, queues?.used, ...privateFlags].join(' ');
}

export class XdpAttempts {
  /** Stored as a checkpoint. */
  refusals = new Map<number, XdpRefusal & { readonly state: string }>();

  constructor(
    private readonly kernel: Kernel,
    private readonly dataplane: Dataplane,
  ) {}

  /** Gives the XDP program to a port's device, or to all members of its bond. Resolves with why that failed. */
  async attach(nic: Nic, { retries }: { retries: boolean }): Promise<XdpRefusal | undefined> {
    const ours = this.kernel.programIds();
    const bare = xdpNicsOf(nic).filter(({ device }) => !ours.has(device.xdpProgramId ?? 0));
    const taken = [nic, ...bare].find(({ device }) => device.xdpProgramId && !ours.has(device.xdpProgramId));
    if (taken) return foreignProgram(taken.device.name);
    for (const each of retries ? [] : bare) {
      const known = this.refusals.get(each.device.ifindex);
      if (known?.state === stateOf(each)) return known;
    }
    for (const each of bare) {
      const refusal = await this.attachTo(each);
      this.refusals.delete(each.device.ifindex);
      if (refusal) this.refusals.set(each.device.ifindex, { ...refusal, state: stateOf(each) });
      if (refusal) return refusal;
      if (each.device.up && each !== bare.at(-1)) await this.untilBack(each);
    }
    return undefined;
  }

  /** Forgets the devices that have gone. */
  prune(): void {
    const present = new Set(this.kernel.monitor.all().map(({ ifindex }) => ifindex));
    for (const ifindex of this.refusals.keys()) if (!present.has(ifindex)) this.refusals.delete(ifindex);
  }

  private async attachTo(nic: Nic): Promise<XdpRefusal | undefined> {
    const { device } = nic;
    turnOffloadsOff(this.kernel, 'xdp', [device, ...nic.lower.map((each) => each.device)]);
    try {
      await this.dataplane.attachXdp(device);
    } catch (error) {
      if (!(error instanceof XdpRefused)) throw error;
      return explainRefusal(nic, error.cause);
    }
    // Most drivers report whether they can transmit only once they have a program.
    const cannotSend =
      device.kind === undefined && device.up && xdpFeatures().get(device.ifindex)?.transmits === false;
    const reason = `${device.name} cannot send what XDP redirects to it`;
    return cannotSend ? { reason, remedy: 'use another interface' } : undefined;
  }

  /** Resetting one member at a time keeps a bond up. */
  private async untilBack({ device }: Nic): Promise<void> {
    for (let waited = 0; waited < MEMBER_WAIT.limitMs; waited += MEMBER_WAIT.pollMs) {
      if (findInterface(this.kernel.netlink, device.ifindex)?.up !== false) return;
      await sleep(MEMBER_WAIT.pollMs);
    }
  }
}
