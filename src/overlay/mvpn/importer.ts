import type { Attributes } from '../../bgp/attributes.js';
import type { Destination, Path } from '../../bgp/client.js';
import type { BgpFamily } from '../../bgp/families.js';
import { nlriKey, type Nlri } from '../../bgp/nlri.js';
import {
  addressTarget,
  ZERO_RD,
  type RouteDistinguisher,
  type RouteTarget,
} from '../../net/vpn-identifiers.js';
import type { VpnSettings } from './settings.js';

type Deliver = (instance: string, family: BgpFamily, nlri: Nlri, paths: readonly Path[]) => void;

interface Entry extends Destination {
  readonly family: BgpFamily;
  /** Those that it was last delivered to. */
  readonly instances: readonly string[];
}

/** Decides by route targets which instances get which of the other PEs' routes. */
export class Importer {
  /** Kept so that new targets apply to routes that came earlier. */
  private readonly entries = new Map<string, Entry>();
  private byImportTarget = new Map<RouteTarget, VpnSettings>();
  private byJoinTarget = new Map<RouteTarget, VpnSettings>();
  private byRd = new Map<RouteDistinguisher, VpnSettings>();
  private rules = '';

  constructor(private readonly deliver: Deliver) {}

  configure(vpns: readonly VpnSettings[]): void {
    this.byImportTarget = new Map(
      vpns.flatMap((vpn) => (vpn.isPublic ? [] : vpn.importTargets.map((target) => [target, vpn]))),
    );
    this.byJoinTarget = new Map(vpns.map((vpn) => [addressTarget(vpn.address, vpn.number), vpn]));
    this.byRd = new Map(vpns.map((vpn) => [vpn.rd, vpn]));
    const rules = JSON.stringify(
      vpns.map((vpn) => [vpn.instance, vpn.address, vpn.number, vpn.rd, vpn.importTargets]),
    );
    if (rules === this.rules) return;
    this.rules = rules;
    for (const entry of this.entries.values()) this.update(entry.family, entry);
  }

  update(family: BgpFamily, destination: Destination): void {
    const { nlri } = destination;
    const key = `${family} ${nlriKey(nlri)}`;
    const paths = destination.paths.filter((path) => path.peer);
    const imported = new Map<string, Path[]>();
    for (const path of paths) {
      for (const { instance } of new Set(this.importersOf(nlri, path.attributes))) {
        imported.set(instance, [...(imported.get(instance) ?? []), path]);
      }
    }
    const before = this.entries.get(key)?.instances ?? [];
    if (paths.length === 0) this.entries.delete(key);
    else this.entries.set(key, { family, nlri, paths, instances: [...imported.keys()] });

    for (const instance of before) if (!imported.has(instance)) this.deliver(instance, family, nlri, []);
    for (const [instance, accepted] of imported) this.deliver(instance, family, nlri, accepted);
  }

  private importersOf(nlri: Nlri, { routeTargets = [] }: Attributes): VpnSettings[] {
    const matching = (index: ReadonlyMap<RouteTarget, VpnSettings>): VpnSettings[] =>
      routeTargets.flatMap((target) => index.get(target) ?? []);
    const isAddressed = ({ address, importTargets }: VpnSettings): boolean =>
      routeTargets.some((target) => target === addressTarget(address, 0) || importTargets.includes(target));
    const global = this.byRd.get(ZERO_RD);

    switch (nlri.type) {
      case 'prefix':
        return global ? [global] : [];
      case 'vpn':
        return matching(this.byImportTarget);
      case 'inter-as-i-pmsi':
        return [];
      case 'shared-tree-join':
      case 'source-tree-join':
        return matching(this.byJoinTarget);
      case 'leaf': {
        const vpn = this.byRd.get(nlri.key.rd);
        const answersOwnRoute = vpn && 'originator' in nlri.key && nlri.key.originator === vpn.address;
        return answersOwnRoute && isAddressed(vpn) ? [vpn] : [];
      }
      default: {
        if (nlri.rd !== ZERO_RD) return matching(this.byImportTarget);
        // RFC 7716 §2.2.
        const needsNoTarget = global?.importTargets.length === 0 && routeTargets.length === 0;
        return global && (needsNoTarget || isAddressed(global)) ? [global] : [];
      }
    }
  }
}
