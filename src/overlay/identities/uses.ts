// An identity is what other routers tell an instance's packets by: its outer source or, over MPLS and Ethernet, a label.
import { z } from 'zod';
import { isRfc8296 } from '../../bier/header.js';
import { labelRoot, parseLabelRoot } from '../../bier/roots.js';
import type { Config } from '../../config/types.js';
import type { Address } from '../../net/address.js';

export const PUBLIC = 'public';

export const useSchema = z.object({
  instance: z.string(),
  /** A label is written as an address; see bier/roots.ts. */
  identities: z.array(z.string()),
  subDomain: z.number(),
  ports: z.array(z.string()),
  /** With MVPN, the export targets. The public instance has its name in their place. */
  targets: z.array(z.string()).optional(),
  hasStaticFlows: z.boolean(),
  hasBmld: z.boolean(),
});
/** What one instance sends with, and what that means. */
export type Use = z.output<typeof useSchema>;

export function usesOf({ bier, instances }: Config): Use[] {
  const native = new Set(bier.subDomains.filter((each) => isRfc8296(each.encapsulation)).map(({ id }) => id));
  return instances.flatMap((instance) => {
    const { name, subDomain, sourceAddress, labels, interfaces, hostInterface, mvpn } = instance;
    const ownLabels = labels ? Object.values(labels) : name === PUBLIC ? [undefined] : [];
    const identities = native.has(subDomain)
      ? ownLabels.map((label) => labelRoot({ subDomain, label, bfirId: 0 }))
      : [sourceAddress ?? []].flat();
    if (identities.length === 0) return [];
    return {
      instance: name,
      identities,
      subDomain,
      ports: interfaces.concat(hostInterface ?? []),
      targets: mvpn && (name === PUBLIC ? [PUBLIC] : [...mvpn.exportTargets]),
      hasStaticFlows: instance.staticFlows.length > 0,
      hasBmld: instance.bmld.length > 0,
    };
  });
}

export function nameIdentity(identity: Address): string {
  const label = parseLabelRoot(identity)?.label;
  return label === undefined ? `the outer source ${identity}` : `label ${label}`;
}

function includesAll(all: readonly string[], some: readonly string[]): boolean {
  return some.every((each) => all.includes(each));
}

/** The uses of one time, by identity. */
export class Uses<Each extends Use = Use> {
  private readonly byIdentity = new Map<Address, Each[]>();
  private readonly portOwners = new Map<string, string>();

  constructor(readonly all: readonly Each[]) {
    for (const use of all) {
      for (const port of use.ports) this.portOwners.set(port, use.instance);
      for (const identity of use.identities)
        if (!this.byIdentity.get(identity)?.push(use)) this.byIdentity.set(identity, [use]);
    }
  }

  sharing({ identities }: Use): Each[] {
    return identities.flatMap((identity) => this.byIdentity.get(identity) ?? []);
  }

  /** Those that had one of its identities for another VPN. */
  rivalsOf(use: Use): Each[] {
    return this.sharing(use).filter((before) => !this.isSameVpn(before, use));
  }

  /** Names are local, and may be exchanged. A VPN is known by its targets, and without MVPN by its ports. */
  private isSameVpn(before: Use, after: Use): boolean {
    if (before.targets && after.targets)
      return includesAll(before.targets, after.targets) || includesAll(after.targets, before.targets);
    if (before.instance === PUBLIC && after.instance === PUBLIC) return true;
    const keepsPort = after.ports.some((port) => before.ports.includes(port));
    const takesPort = after.ports.some((port) => this.portOwners.has(port) && !before.ports.includes(port));
    return before.instance === after.instance ? keepsPort || !takesPort : keepsPort && !takesPort;
  }
}
