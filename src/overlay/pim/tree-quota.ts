import { PIM_LIMITS } from './constants.js';

/** Counts the trees of an instance, and those that each port asked for, so that no port takes them all. */
export class TreeQuota {
  private total = 0;
  private readonly byPort = new Map<string, number>();

  constructor(private readonly refused: () => void) {}

  /** False if there is no room. A tree that the core asks for has no port. */
  reserve(port: string | undefined): boolean {
    const ofPort = port === undefined ? 0 : (this.byPort.get(port) ?? 0);
    const hasRoom = this.total < PIM_LIMITS.trees && ofPort < PIM_LIMITS.treesPerPort;
    if (hasRoom) this.add(port, 1);
    else this.refused();
    return hasRoom;
  }

  release(port: string | undefined): void {
    this.add(port, -1);
  }

  private add(port: string | undefined, count: number): void {
    this.total += count;
    if (port !== undefined) this.byPort.set(port, (this.byPort.get(port) ?? 0) + count);
  }
}
