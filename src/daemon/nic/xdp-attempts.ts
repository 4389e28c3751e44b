// Finds out by trying whether devices take native XDP, and remembers refusals, since an attempt can reset a NIC.
import { z } from 'zod';
import { XdpRefused } from '../../dataplane/attach.js';
import type { Dataplane } from '../../dataplane/dataplane.js';
import { xdpFeatures } from '../../linux/xdp-features.js';
import type { Kernel } from '../kernel/kernel.js';
import { BondResets } from './bonds.js';
import { turnOffloadsOff } from './device-settings.js';
import { explainRefusal, foreignProgram, type Nic, xdpNicsOf, type XdpRefusal } from './mode.js';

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
  readonly resets: BondResets;

  constructor(
    private readonly kernel: Kernel,
    private readonly dataplane: Dataplane,
  ) {
    this.resets = new BondResets(kernel.netlink);
  }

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
    }
    return undefined;
  }

  /** Has every device keep its XDP program through the next Router, since `detachExcept` knows better when to end it. */
  async holdAll(): Promise<void> {
    await this.dataplane.attaching.detachUnusedXdp(this.attachedDevices());
  }

  /** `kept` has the ifindexes of the devices that the Router uses in XDP, and of those that may soon be used. */
  async detachExcept(kept: ReadonlySet<number>): Promise<void> {
    const held = this.attachedDevices();
    for (const ifindex of [...held].filter((each) => !kept.has(each))) {
      await this.resets.before(ifindex);
      held.delete(ifindex);
      await this.dataplane.attaching.detachUnusedXdp(new Set(held));
    }
    await this.dataplane.attaching.detachUnusedXdp(held);
  }

  /** Forgets the devices that have gone. */
  prune(): void {
    const present = new Set(this.kernel.monitor.all().map(({ ifindex }) => ifindex));
    for (const ifindex of this.refusals.keys()) if (!present.has(ifindex)) this.refusals.delete(ifindex);
  }

  private attachedDevices(): Set<number> {
    const ours = this.kernel.programIds();
    this.kernel.monitor.refresh();
    return new Set(
      this.kernel.monitor
        .all()
        .flatMap(({ ifindex, xdpProgramId = 0 }) => (ours.has(xdpProgramId) ? ifindex : [])),
    );
  }

  private async attachTo(nic: Nic): Promise<XdpRefusal | undefined> {
    const { device } = nic;
    await this.resets.before(device.ifindex);
    turnOffloadsOff(this.kernel, 'xdp', [device, ...nic.lower.map((each) => each.device)]);
    try {
      await this.dataplane.attaching.attachXdp(device);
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
}
