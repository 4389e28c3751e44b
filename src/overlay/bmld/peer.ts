import type { VirtualNetwork } from '../../bier/flows.js';
import type { Address } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import type { RateLimit } from '../../util/rate-limit.js';
import type { Reporter, Usage } from '../igmp-mld/membership-table.js';
import { networkKey, type NetworkUpdate } from './extensions.js';

/**
 * Another BMLD node, with the virtual networks that it advertises. Its groups are in the querier's membership table.
 */
export class Peer implements Reporter {
  readonly usage: Usage = { memberships: 0, sources: 0 };
  private readonly advertised = new Map<number, { network: VirtualNetwork; heldUntil: number }>();
  private readonly expiry: Alarm;

  constructor(
    /** Its BFR-prefix. */
    readonly id: Address,
    readonly bfrId: number,
    public rate: RateLimit,
    private readonly clock: Clock,
    private readonly networksChanged: () => void,
  ) {
    this.expiry = new Alarm(clock, () => this.expire());
  }

  get networks(): VirtualNetwork[] {
    return Array.from(this.advertised.values(), ({ network }) => network);
  }

  get networkCount(): number {
    return this.advertised.size;
  }

  /** A peer that advertises no networks may not know the TLV, so it gets every network of the groups that it joins. */
  wants(network: VirtualNetwork): boolean {
    return this.advertised.size === 0 || this.advertised.has(networkKey(network));
  }

  /** False if a new network finds no room. */
  update({ action, network }: NetworkUpdate, holdMs: number, maxNetworks: number): boolean {
    const key = networkKey(network);
    const { size } = this.advertised;
    if (action === 'withdraw') this.advertised.delete(key);
    else if (size >= maxNetworks && !this.advertised.has(key)) return false;
    else this.advertised.set(key, { network, heldUntil: this.clock.now() + holdMs });
    this.expiry.ringWithin(holdMs);
    if (this.advertised.size !== size) this.networksChanged();
    return true;
  }

  stop(): void {
    this.expiry.cancel();
  }

  private expire(): void {
    const { size } = this.advertised;
    for (const [key, { heldUntil }] of this.advertised) {
      if (heldUntil <= this.clock.now()) this.advertised.delete(key);
      else this.expiry.ringBy(heldUntil);
    }
    if (this.advertised.size !== size) this.networksChanged();
  }
}
