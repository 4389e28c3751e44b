// The labels that the RFC 8296 encapsulations use in place of addresses: a range for each BitString length of a
// sub-domain, and two upstream-assigned labels for each VPN.
import { createHash } from 'node:crypto';
import { type Encapsulation, isRfc8296, staticBiftId } from '../../bier/header.js';
import { LABEL_ROOTS } from '../../bier/roots.js';
import { type Address, familyOf, formatPrefix, prefixContains } from '../../net/address.js';
import { Claims } from '../checker.js';
import * as field from '../fields.js';
import { formatPath, type Path, type Report } from '../problems.js';
import type { BierConfig, Config, InstanceConfig } from '../types.js';

const MAX_LABEL = 0xfffff;
/** RFC 3032 §2.1. */
const FIRST_UNRESERVED_LABEL = 16;
/** Room for every set, so that a neighbour's labels do not depend on its max-si. */
export const LABELS_PER_LENGTH = 256;
/** A VPN without `label` is assigned labels from this one up. */
const FIRST_CHOSEN_LABEL = 0x80000;

export const firstLabel = field.integer(0, MAX_LABEL);
export const vpnLabel = field.integer(FIRST_UNRESERVED_LABEL, MAX_LABEL - 1);

/** The label of set 0 for the sub-domain's BitString length at `index`. Undefined for the static BIFT-ids. */
export function firstLabelAt(first: number | undefined, index: number): number | undefined {
  return first === undefined ? undefined : first + LABELS_PER_LENGTH * index;
}

export function checkFirstLabel(
  first: number | undefined,
  encapsulation: Encapsulation,
  span: number,
  path: Path,
  report: Report,
): void {
  if (first === undefined) return;
  if (!isRfc8296(encapsulation)) report(path, `${encapsulation} has no labels; remove this key`);
  else if (encapsulation === 'mpls' && first < FIRST_UNRESERVED_LABEL) {
    report(path, `label ${first} is reserved; write ${FIRST_UNRESERVED_LABEL} or more`);
  } else if (first + span > MAX_LABEL) {
    report(path, `the last set would need label ${first + span}; write ${MAX_LABEL - span} or less`);
  }
}

/** A label must name one BIFT (RFC 8401 §6.2), and a popped packet names no sub-domain at all. */
export function checkSubDomainLabels({ prefix, subDomains }: BierConfig, report: Report): void {
  const ranges: { first: number; last: number; path: Path }[] = [];
  let popped: number | undefined;
  subDomains.forEach(({ id, encapsulation, lengths, phpRequest }, index) => {
    const path = ['bier', 'sub-domains', index];
    if (!isRfc8296(encapsulation)) {
      if (familyOf(prefix) === 6) return;
      return report(path, `${encapsulation} needs an IPv6 bier.prefix; write one, or use mpls or ethernet`);
    }
    if (phpRequest && popped !== undefined) {
      const what = `sub-domain ${popped} asks too, and popped packets name no sub-domain`;
      report([...path, 'php-request'], `${what}; ask in one of them`);
    }
    if (phpRequest) popped ??= id;
    for (const { bsl, maxSi, firstBiftId: first = staticBiftId(id, bsl, 0) } of lengths) {
      const last = first + maxSi;
      const other = ranges.find((range) => range.first <= last && first <= range.last);
      ranges.push({ first, last, path });
      if (!other) continue;
      const what = `labels ${first}-${last} overlap ${other.first}-${other.last} of ${formatPath(other.path)}`;
      report(path, `${what}; move one with first-label`);
    }
  });
}

/**
 * Labels are looked up as addresses in LABEL_ROOTS. A static root that overlaps that prefix would accept the
 * packets of every VPN that is unknown here.
 */
export function checkStaticRootsSpareLabels({ bier, instances }: Config, report: Report): void {
  if (!bier.subDomains.some(({ encapsulation }) => isRfc8296(encapsulation))) return;
  instances.forEach(({ staticRoots }, index) => {
    staticRoots.forEach((root, at) => {
      if (!prefixContains(root, LABEL_ROOTS.address) && !prefixContains(LABEL_ROOTS, root.address)) return;
      const what = `${formatPrefix(root)} would also match the labels of other VPNs`;
      const remedy = `write a prefix outside ${formatPrefix(LABEL_ROOTS)}, as 2000::/3`;
      report(['instances', index, 'static-roots', at], `${what}; ${remedy}`);
    });
  });
}

/** RFC 8556 §2.1 wants a label for each family. */
export function labelsFrom(label: number): InstanceConfig['labels'] {
  return { 4: label, 6: label + 1 };
}

/**
 * Assigns labels to the VPNs that MVPN signals. A label is a hash of the VPN's name, so that a restart keeps
 * it, and of the BFR-prefix, so that a leaf can still tell its roots apart after PHP.
 */
export function assignLabels(
  instances: readonly InstanceConfig[],
  bier: BierConfig,
  report: Report,
): InstanceConfig[] {
  const taken = new Claims(report, 'a VPN takes its label and the next, so leave a gap');
  instances.forEach(({ labels }, index) => {
    for (const label of Object.values(labels ?? {})) taken.claim(label, ['instances', index, 'label']);
  });
  const rfc8296SubDomains = new Set(
    bier.subDomains.filter((each) => isRfc8296(each.encapsulation)).map(({ id }) => id),
  );
  const chosen = new Map<string, number>();
  const unlabelled = instances.filter(({ name, subDomain, mvpn, labels }) => {
    return mvpn && !labels && name !== 'public' && rfc8296SubDomains.has(subDomain);
  });
  for (const name of new Set(unlabelled.map((each) => each.name).sort())) {
    let label: number;
    let attempt = 0;
    do label = candidateLabel(bier.prefix, name, attempt++);
    while (taken.placeOf(label) ?? taken.placeOf(label + 1));
    taken.claim(label, []);
    chosen.set(name, label);
  }
  return instances.map((instance) => {
    const label = chosen.get(instance.name);
    return label === undefined ? instance : { ...instance, labels: labelsFrom(label) };
  });
}

function candidateLabel(router: Address, instance: string, attempt: number): number {
  const hash = createHash('sha256').update(`${router} ${instance} ${attempt}`).digest().readUInt32BE();
  return FIRST_CHOSEN_LABEL + 2 * (hash % (FIRST_CHOSEN_LABEL / 2));
}
