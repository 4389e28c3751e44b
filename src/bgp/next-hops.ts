import type { Address } from '../net/address.js';

export interface NextHop {
  readonly address: Address;
  /** Undefined while it is unreachable. */
  cost: number | undefined;
  users: number;
}

/** The next hops of learnt routes. Each is looked up once, however many routes share it. */
export class NextHops {
  private readonly known = new Map<Address, NextHop>();

  constructor(private readonly costTo: (address: Address) => number | undefined) {}

  hold(address: Address): NextHop {
    const nextHop = this.known.get(address) ?? { address, cost: this.costTo(address), users: 0 };
    if (nextHop.users++ === 0) this.known.set(address, nextHop);
    return nextHop;
  }

  release(nextHop: NextHop): void {
    if (--nextHop.users === 0) this.known.delete(nextHop.address);
  }

  /** Looks them all up again, and returns those that changed. */
  refresh(): Set<NextHop> {
    const changed = new Set<NextHop>();
    for (const nextHop of this.known.values()) {
      const cost = this.costTo(nextHop.address);
      if (cost !== nextHop.cost) changed.add(nextHop);
      nextHop.cost = cost;
    }
    return changed;
  }
}
