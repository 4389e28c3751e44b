// After a cold start a leaf knows old names or none, while roots may still send what its previous daemon agreed to.
// So until a timeout, a VPN accepts data only from roots that have announced its name.
import type { RootName } from '../../../bier/root-names.js';
import { hostPrefix, type Address } from '../../../net/address.js';
import { Alarm } from '../../../util/alarm.js';
import type { Clock } from '../../../util/clock.js';
import { SHORT_TIMEOUT_MS, type NameSettings, type VpnSettings } from './settings.js';

/** The timeout of a router that learns no route. */
const LONGEST_MS = 30_000;
const MAX_UNNAMED_ROOTS = 65_536;

export class StartGuard {
  /** By instance. The timeout starts once some other router is reachable. */
  private readonly guarded = new Map<string, { vpn: VpnSettings; endsAt: number; isRunning: boolean }>();
  /** The roots that send BMLD without names, each with its instance. */
  private readonly unnamed = new Map<Address, string>();
  private readonly alarm: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly changed: () => void,
  ) {
    this.alarm = new Alarm(clock, () => this.expire());
  }

  get isAboutToEnd(): boolean {
    return [...this.guarded.values()].some(
      ({ vpn, isRunning }) => isRunning && vpn.timeoutMs <= SHORT_TIMEOUT_MS,
    );
  }

  get rows(): RootName[] {
    if (this.guarded.size === 0) return [];
    return [
      ...Array.from(this.unnamed, ([root, instance]) => ({ prefix: hostPrefix(root), instance })),
      ...[...this.guarded.values()].flatMap(({ vpn }) => vpn.guardedRoots.map((prefix) => ({ prefix }))),
    ];
  }

  guards(instance: string): boolean {
    return this.guarded.has(instance);
  }

  start({ vpns }: NameSettings): void {
    const endsAt = this.clock.now() + LONGEST_MS;
    for (const vpn of vpns.values()) {
      if (vpn.guardedRoots.length > 0) this.guarded.set(vpn.instance, { vpn, endsAt, isRunning: false });
    }
  }

  /** After a change of the settings or of the routes. */
  follow({ vpns, hasRoutingProtocol }: NameSettings, canAsk: (subDomain: number) => boolean): void {
    if (this.guarded.size === 0) return;
    for (const [instance, entry] of this.guarded) {
      const vpn = vpns.get(instance);
      if (vpn) entry.vpn = vpn;
      if (!vpn || (!hasRoutingProtocol && !canAsk(vpn.subDomain))) entry.endsAt = 0;
      else if (!entry.isRunning && canAsk(vpn.subDomain))
        Object.assign(entry, { endsAt: this.clock.now() + vpn.timeoutMs, isRunning: true });
    }
    this.expire();
  }

  hearUnnamed(instance: string, roots: () => readonly Address[]): void {
    if (!this.guarded.has(instance) || this.unnamed.size >= MAX_UNNAMED_ROOTS) return;
    const { size } = this.unnamed;
    for (const root of roots()) this.unnamed.set(root, instance);
    if (this.unnamed.size > size) this.changed();
  }

  stop(): void {
    this.alarm.cancel();
  }

  private expire(): void {
    const { size } = this.guarded;
    for (const [instance, { endsAt }] of this.guarded) {
      if (endsAt <= this.clock.now()) this.guarded.delete(instance);
      else this.alarm.ringBy(endsAt);
    }
    if (this.guarded.size === 0) this.unnamed.clear();
    if (this.guarded.size < size) this.changed();
  }
}
