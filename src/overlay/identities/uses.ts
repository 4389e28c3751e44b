// An identity is what other routers tell an instance's packets by: its outer source or, over MPLS and Ethernet, a label.
import { z } from 'zod';
import { PUBLIC } from '../../bier/flows.js';
import { isRfc8296 } from '../../bier/header.js';
import { labelRoot, parseLabelRoot } from '../../bier/roots.js';
import type { Config } from '../../config/types.js';
import type { Address } from '../../net/address.js';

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
/** The identities that one instance sends with, and the VPN that they stand for. */
export type Use = z.output<typeof useSchema>;

export function usesOf({ bier, instances }: Config): Use[] {
  const rfc8296 = new Set(
    bier.subDomains.filter((each) => isRfc8296(each.encapsulation)).map(({ id }) => id),
  );
  return instances.flatMap((instance) => {
    const { name, subDomain, sourceAddress, labels, interfaces, hostInterface, mvpn } = instance;
    const ownLabels = labels ? Object.values(labels) : name === PUBLIC ? [undefined] : [];
    const identities = rfc8296.has(subDomain)
      ? ownLabels.map((label) => labelRoot({ subDomain, label, bfirId: 0 }))
      : [sourceAddress ?? []].flat();
    if (identities.length === 0) return [];
    return {
      instance: name,
      identities,
      subDomain,
      // A pattern stands for its ports, which come and go.
      ports: interfaces
        .filter((port) => !instance.matchedPorts?.has(port))
        .concat(instance.interfacePatterns ?? [], hostInterface ?? []),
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

/** A set of uses, indexed by identity. */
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

  /** The uses that have one of this use's identities for another VPN. */
  rivalsOf(use: Use): Each[] {
    return this.sharing(use).filter((before) => !this.isSameVpn(before, use));
  }

  /**
   * Instance names are local, and may be swapped. A VPN is identified by its export targets, or without MVPN by its
   * ports.
   */
  private isSameVpn(before: Use, after: Use): boolean {
    if (before.targets && after.targets)
      return includesAll(before.targets, after.targets) || includesAll(after.targets, before.targets);
    if (before.instance === PUBLIC && after.instance === PUBLIC) return true;
    const keepsPort = after.ports.some((port) => before.ports.includes(port));
    const takesPort = after.ports.some((port) => this.portOwners.has(port) && !before.ports.includes(port));
    return before.instance === after.instance ? keepsPort || !takesPort : keepsPort && !takesPort;
  }
}
