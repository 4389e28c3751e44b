import type { Attributes } from '../../bgp/attributes.js';
import type { Destination, Path } from '../../bgp/client.js';
import type { BgpFamily } from '../../bgp/families.js';
import type { Nlri } from '../../bgp/nlri.js';
import { LargeMap } from '../../util/large-map.js';
import { unite } from '../../util/lists.js';
import {
  addressTarget,
  ZERO_RD,
  type RouteDistinguisher,
  type RouteTarget,
} from '../../net/vpn-identifiers.js';
import type { VpnSettings } from './settings.js';

/** The destination has only the paths that the instance imports. */
type Deliver = (instance: string, family: BgpFamily, destination: Destination) => void;

/** An instance, with the route target that names this PE. */
interface Vpn {
  readonly settings: VpnSettings;
  readonly peTarget: RouteTarget;
  /** A shared list of just this instance's name, since nearly every route goes to one instance. */
  readonly asList: readonly string[];
}

interface Entry extends Destination {
  /** The instances that the route was last delivered to. */
  readonly instances: readonly string[];
}

const NONE: readonly never[] = [];

function matching(index: ReadonlyMap<RouteTarget, Vpn>, targets: readonly RouteTarget[]): readonly string[] {
  let instances: readonly string[] = NONE;
  for (const target of targets) instances = unite(instances, index.get(target)?.asList);
  return instances;
}

function isAddressed({ peTarget, settings }: Vpn, targets: readonly RouteTarget[]): boolean {
  return targets.some((target) => target === peTarget || settings.importTargets.includes(target));
}

/** Decides by route targets which instances get which of the other PEs' routes. */
export class Importer {
  /** Kept so that new targets apply to routes that came earlier. */
  private readonly entries = new Map<BgpFamily, LargeMap<string, Entry>>();
  private readonly byImportTarget = new Map<RouteTarget, Vpn>();
  private readonly byJoinTarget = new Map<RouteTarget, Vpn>();
  private readonly byRd = new Map<RouteDistinguisher, Vpn>();
  private rules = '';
  /** During a reload, the instance that is going to import each target. */
  private coming: ReadonlyMap<RouteTarget, string> | undefined;

  constructor(private readonly deliver: Deliver) {}

  configure(all: readonly VpnSettings[]): void {
    for (const index of [this.byImportTarget, this.byJoinTarget, this.byRd]) index.clear();
    for (const settings of all) {
      const { instance, address, number, rd, isPublic, importTargets } = settings;
      const vpn = { settings, peTarget: addressTarget(address, 0), asList: [instance] };
      if (!isPublic) for (const target of importTargets) this.byImportTarget.set(target, vpn);
      this.byJoinTarget.set(addressTarget(address, number), vpn);
      this.byRd.set(rd, vpn);
    }
    const rules = JSON.stringify(
      all.map((vpn) => [vpn.instance, vpn.address, vpn.number, vpn.rd, vpn.importTargets]),
    );
    if (rules === this.rules && !this.coming) return;
    this.rules = rules;
    this.coming = undefined;
    this.reimport();
  }

  /** Until `configure`, a VPN keeps only the routes that it would also import under these settings. */
  prepare(all: readonly VpnSettings[]): void {
    const coming = new Map(
      all.flatMap(({ instance, importTargets }) =>
        importTargets.map((target) => [target, instance] as const),
      ),
    );
    if ([...this.byImportTarget].every(([target, vpn]) => coming.get(target) === vpn.settings.instance))
      return;
    this.coming = coming;
    this.reimport();
  }

  /** For learnt paths only. */
  update(family: BgpFamily, destination: Destination): void {
    const { key, nlri, paths } = destination;
    let entries = this.entries.get(family);
    if (!entries) this.entries.set(family, (entries = new LargeMap<string, Entry>()));
    let instances: readonly string[] = NONE;
    for (const { attributes } of paths) instances = unite(instances, this.importersOf(nlri, attributes));
    const before = entries.get(key)?.instances ?? NONE;
    if (paths.length === 0) entries.delete(key);
    else entries.set(key, { key, nlri, paths, instances });

    for (const instance of before) {
      if (!instances.includes(instance)) this.deliver(instance, family, { key, nlri, paths: NONE });
    }
    for (const instance of instances) {
      const imports = ({ attributes }: Path): boolean =>
        this.importersOf(nlri, attributes).includes(instance);
      this.deliver(instance, family, {
        key,
        nlri,
        paths: paths.length === 1 ? paths : paths.filter(imports),
      });
    }
  }

  private reimport(): void {
    for (const [family, entries] of this.entries)
      for (const entry of entries.values()) this.update(family, entry);
  }

  private importing(targets: readonly RouteTarget[]): readonly string[] {
    const { coming } = this;
    const instances = matching(this.byImportTarget, targets);
    return coming ? instances.filter((name) => targets.some((each) => coming.get(each) === name)) : instances;
  }

  private importersOf(nlri: Nlri, { routeTargets = NONE }: Attributes): readonly string[] {
    switch (nlri.type) {
      case 'prefix':
        return this.byRd.get(ZERO_RD)?.asList ?? NONE;
      case 'vpn':
        return this.importing(routeTargets);
      case 'inter-as-i-pmsi':
        return NONE;
      case 'shared-tree-join':
      case 'source-tree-join':
        return matching(this.byJoinTarget, routeTargets);
      case 'leaf': {
        const vpn = this.byRd.get(nlri.key.rd);
        const answersOwnRoute =
          vpn && 'originator' in nlri.key && nlri.key.originator === vpn.settings.address;
        return answersOwnRoute && isAddressed(vpn, routeTargets) ? vpn.asList : NONE;
      }
      default: {
        if (nlri.rd !== ZERO_RD) return this.importing(routeTargets);
        // RFC 7716 §2.2.
        const global = this.byRd.get(ZERO_RD);
        const needsNoTarget = global?.settings.importTargets.length === 0 && routeTargets.length === 0;
        return global && (needsNoTarget || isAddressed(global, routeTargets)) ? global.asList : NONE;
      }
    }
  }
}
