// Roots: the outer sources and labels by which an egress router tells the instance of a packet.
import { PUBLIC, type Root } from '../bier/flows.js';
import { isRfc8296 } from '../bier/header.js';
import { everyLabelRoot } from '../bier/roots.js';
import type { Config } from '../config/types.js';
import { type Address, familyOf, hostPrefix } from '../net/address.js';

function addressRoots({ instances }: Config): Root[] {
  return instances.flatMap(({ name, sourceAddress, staticRoots }) => {
    const own = sourceAddress === undefined ? [] : [hostPrefix(sourceAddress)];
    return [...own, ...staticRoots].map((prefix) => ({ prefix, instance: name }));
  });
}

/** Over MPLS and Ethernet, a packet without a VPN label is public, and a domain-wide label names its instance. */
function labelRoots({ bier, instances }: Config): Root[] {
  const subDomains = bier.subDomains.filter(({ encapsulation }) => isRfc8296(encapsulation));
  return instances.flatMap(({ name: instance, subDomain, labels, sharesLabels }) => {
    const labelled = Object.values((sharesLabels && labels) ?? {}).map((label) =>
      everyLabelRoot(subDomain, label),
    );
    const unlabelled = instance === PUBLIC ? subDomains.map(({ id }) => everyLabelRoot(id)) : [];
    return [...labelled, ...unlabelled].map((prefix) => ({ prefix, instance }));
  });
}

export function configuredRoots(config: Config): Root[] {
  return [...addressRoots(config), ...labelRoots(config)];
}

/** A router sends public traffic from its BFR-prefix. */
export function publicRoots(bfrPrefixes: readonly Address[]): Root[] {
  return bfrPrefixes
    .filter((address) => familyOf(address) === 6)
    .map((address) => ({ prefix: hostPrefix(address), instance: PUBLIC }));
}
