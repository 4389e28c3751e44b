// Follows the members of bonds, and keeps a bond up while its members gain or lose XDP, which resets their links.
import { setTimeout as sleep } from 'node:timers/promises';
import type { ActiveMembers } from '../../dataplane/types.js';
import { findInterface, type Interface } from '../../linux/interfaces.js';
import type { Netlink } from '../../linux/netlink.js';
import { BOND_MODE } from './mode.js';

/** Copper and LACP each take seconds. */
const RETURN = { limitMs: 15_000, atExitMs: 30_000, pollMs: 50 };

export function activeMembers(interfaces: readonly Interface[]): ActiveMembers {
  const up = new Set(interfaces.flatMap(({ ifindex, up }) => (up ? ifindex : [])));
  return new Map(
    interfaces.flatMap(({ ifindex, bondState, master = 0 }) =>
      bondState === 'active' && up.has(master) ? [[ifindex, master] as const] : [],
    ),
  );
}

export class BondResets {
  /** By the ifindex of a bond, the member that was last reset, as it was before. */
  private readonly last = new Map<number, Interface & { readonly at: number }>();

  constructor(private readonly netlink: Netlink) {}

  /** Resolves once the device may be reset: when the last member of its bond is back, or has had its time. */
  async before(ifindex: number, deadline = Infinity): Promise<void> {
    const master = findInterface(this.netlink, ifindex)?.master ?? 0;
    const previous = this.last.get(master);
    this.last.delete(master);
    while (
      previous &&
      performance.now() < Math.min(deadline, previous.at + RETURN.limitMs) &&
      !this.isBack(previous)
    )
      await sleep(RETURN.pollMs);
    const device = findInterface(this.netlink, ifindex);
    if (device?.bondState && device.bondState !== 'down')
      this.last.set(master, { ...device, at: performance.now() });
  }

  /** As `before`, for all devices at the exit. A service manager waits only so long. */
  atExit(): (ifindex: number) => Promise<void> {
    const deadline = performance.now() + RETURN.atExitMs;
    return (ifindex) => this.before(ifindex, deadline);
  }

  /** In active-backup, the member that was active comes back as a backup. */
  private isBack({ ifindex, master = 0, bondState: before }: Interface): boolean {
    const now = findInterface(this.netlink, ifindex)?.bondState ?? 'active';
    const bond = findInterface(this.netlink, master);
    return (
      now === 'active' ||
      (now === 'backup' && (before === 'backup' || !bond || bond.bondMode === BOND_MODE.activeBackup))
    );
  }
}
