import type { Root } from '../../bier/flows.js';
import { hostPrefix, type Address } from '../../net/address.js';
import { MapOfMaps } from './map-of-maps.js';

/** The instance that an outer source has without MVPN. Null is for this router's own: no other may use them. */
export type FixedRoots = (address: Address) => string | null | undefined;

/**
 * Which instance each root's outer source belongs to. It is all that keeps VPNs apart at a leaf,
 * so an address that two instances claim belongs to neither.
 */
export class OuterSources {
  /** How many imported routes of each instance carry the address. */
  private readonly claims = new MapOfMaps<Address, string, number>();
  private fixed: FixedRoots = () => undefined;

  /** `onChange` hears of each address whose claimants have changed, and of the others that this bears on. */
  constructor(private readonly onChange: (address: Address, affected: readonly string[]) => void) {}

  setFixed(fixed: FixedRoots): void {
    const before = this.fixed;
    this.fixed = fixed;
    for (const address of this.claims.keys()) {
      if (before(address) !== fixed(address)) this.onChange(address, this.claimants(address));
    }
  }

  /** One route of the instance has changed its outer source, come or gone. */
  move(instance: string, from: Address | undefined, to: Address | undefined): void {
    if (from === to) return;
    if (from !== undefined) this.count(from, instance, -1);
    if (to !== undefined) this.count(to, instance, 1);
  }

  claimants(address: Address): string[] {
    return [...this.claims.get(address).keys()];
  }

  belongsTo(address: Address, instance: string): boolean {
    const claims = this.claims.get(address);
    const fixed = this.fixed(address);
    return claims.size === 1 && claims.has(instance) && (fixed === undefined || fixed === instance);
  }

  roots(): Root[] {
    return [...this.claims.keys()].flatMap((address) =>
      this.claimants(address)
        .filter((instance) => this.belongsTo(address, instance))
        .map((instance) => ({ prefix: hostPrefix(address), instance })),
    );
  }

  private count(address: Address, instance: string, change: number): void {
    const before = this.claims.get(address).get(instance) ?? 0;
    this.claims.set(address, instance, before + change || undefined);
    if (before > 0 && before + change > 0) return;
    this.onChange(
      address,
      this.claimants(address).filter((other) => other !== instance),
    );
  }
}
