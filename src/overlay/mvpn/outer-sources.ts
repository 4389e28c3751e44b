import type { Root } from '../../bier/flows.js';
import type { RootName } from '../../bier/root-names.js';
import { hostPrefix, type Address } from '../../net/address.js';
import { MapOfMaps } from './map-of-maps.js';

/**
 * The instance that the configuration gives an outer source. Null marks this router's own addresses, which no root
 * may use.
 */
export type FixedRoots = (address: Address) => string | null | undefined;

export interface RootTable {
  readonly setRoots: (roots: readonly Root[]) => void;
  readonly setRootNames: (names: readonly RootName[]) => void;
  /** Calls back once all that has been set is in the data plane's maps. */
  readonly afterWritten: (listener: () => void) => void;
  /** These instances may now accept a root that another instance had to give up first. */
  readonly onReady: (instances: readonly string[]) => void;
}

/**
 * Which instance each root's outer source belongs to. It is all that keeps VPNs apart at a leaf,
 * so an address that two instances claim belongs to neither.
 */
export class OuterSources {
  /** How many imported routes of each instance carry the address. */
  private readonly claims = new MapOfMaps<Address, string, number>();
  /** What the data plane was last given. */
  private written = new Map<Address, string>();
  /** How many removals of an address from an instance have yet to reach the data plane. */
  private readonly leaving = new MapOfMaps<Address, string, number>();
  private fixed: FixedRoots = () => undefined;
  /** The fixed roots of the latest reload, which take effect after `prepare`. */
  private coming: FixedRoots = () => undefined;
  /** Addresses that were written for an instance that still claims them, and that the configuration gives to another. */
  private taken = new Map<Address, string>();

  /**
   * `onChange` is called with each address whose claimants have changed, and with the other instances that this
   * affects.
   */
  constructor(
    private readonly onChange: (address: Address, affected: readonly string[]) => void,
    private readonly table: RootTable,
  ) {}

  /** Call `write` next. */
  prepare(coming: FixedRoots): void {
    this.coming = coming;
  }

  setFixed(fixed: FixedRoots): void {
    const before = this.fixed;
    this.fixed = fixed;
    const removed: [Address, string][] = [];
    for (const address of this.claims.keys()) {
      const owner = before(address);
      if (owner === fixed(address)) continue;
      if (owner) removed.push([address, owner]);
      this.onChange(address, this.claimants(address));
    }
    this.awaitRemoval(removed);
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

  /** Whether the data plane is sure not to give the address's packets to another instance. */
  isReady(address: Address, instance: string): boolean {
    const leaving = this.leaving.get(address);
    return (
      (this.written.get(address) ?? instance) === instance && leaving.size === Number(leaving.has(instance))
    );
  }

  write(): void {
    const before = this.written;
    this.written = new Map();
    for (const address of this.claims.keys()) {
      const [instance = ''] = this.claimants(address);
      if (this.belongsTo(address, instance)) this.written.set(address, instance);
    }
    this.table.setRoots(
      Array.from(this.written, ([address, instance]) => ({ prefix: hostPrefix(address), instance })),
    );
    this.writeTaken(before);
    this.awaitRemoval([...before].filter(([address, instance]) => this.written.get(address) !== instance));
  }

  /**
   * Keeps the old instance's name on each `taken` address, so that the data plane drops its packets. The root goes on
   * sending until the Leaf A-D routes are withdrawn, which cannot happen while a reflector is down.
   */
  private writeTaken(written: ReadonlyMap<Address, string>): void {
    const before = this.taken;
    this.taken = new Map();
    for (const [address, instance] of [...before, ...written]) {
      const owner = this.coming(address);
      if (owner !== undefined && owner !== instance && this.claims.get(address).has(instance))
        this.taken.set(address, instance);
    }
    if (before.size + this.taken.size === 0) return;
    this.table.setRootNames(
      Array.from(this.taken, ([address, instance]) => ({ prefix: hostPrefix(address), instance })),
    );
  }

  private awaitRemoval(removed: readonly (readonly [Address, string])[]): void {
    if (removed.length === 0) return;
    const count = (change: number): void => {
      for (const [address, instance] of removed)
        this.leaving.set(
          address,
          instance,
          (this.leaving.get(address).get(instance) ?? 0) + change || undefined,
        );
    };
    count(1);
    this.table.afterWritten(() => {
      count(-1);
      const waiting = removed.flatMap(([address, instance]) =>
        this.claimants(address).filter((other) => other !== instance),
      );
      this.table.onReady([...new Set(waiting)]);
    });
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
