import { createHash } from 'node:crypto';
import { isRfc8296 } from '../../bier/header.js';
import { everyLabelRoot, labelRoot } from '../../bier/roots.js';
import type { MvpnConfig } from '../../config/sections/mvpn.js';
import type { Config } from '../../config/types.js';
import type { Address, Family, Prefix } from '../../net/address.js';
import type { IdentityStatus } from '../identities/history.js';
import { isSsmGroup, rendezvousPointOf } from '../group-ranges.js';
import type { FixedRoots } from './outer-sources.js';
import { PrefixMap } from './prefix-map.js';

const MAX_VPN_NUMBER = 0xffff;
const RECEIVES_ONLY: IdentityStatus = { seed: 0, isAmbiguous: false };

/** An (S,G), or a (*,G) when `source` is absent. */
export interface Channel {
  readonly source?: Address;
  readonly group: Address;
}

/** Where sources are that this PE can send into the domain. */
export interface LocalPrefix {
  readonly prefix: Prefix;
  /** On one of the instance's own links, and not behind a customer router. */
  readonly isAttached: boolean;
  /** Set for a kernel route. A `remote` one hides a part of a shorter prefix. */
  readonly learnt?: 'announced' | 'unannounced' | 'remote';
}

/** All that the configuration says about one instance. */
export interface VpnSettings extends MvpnConfig, IdentityStatus {
  readonly instance: string;
  readonly isPublic: boolean;
  /** This PE: the originator and next hop of its routes, and its BFR-prefix. */
  readonly address: Address;
  readonly as: number;
  /** Names the instance in the VRF Route Import community. */
  readonly number: number;
  readonly subDomain: number;
  readonly bfrId: number;
  /**
   * Absent where the instance only receives. In the RFC 8296 encapsulations it stands for the label; see
   * bier/roots.ts.
   */
  readonly sourceAddress?: Address;
  /**
   * Set in the RFC 8296 encapsulations. `isPopped`: with PHP, packets arrive without the BIER header that names their
   * root.
   */
  readonly rfc8296?: { readonly labels?: Readonly<Record<Family, number>>; readonly isPopped: boolean };
  /** Other overlays bring traffic too, so a flow without an MVPN root stays open to them. */
  readonly sharesFlows: boolean;
  isSsm(group: Address): boolean;
  rendezvousPoint(group: Address): Address | undefined;
}

/**
 * Joins name a VPN by its number, so the number is derived from the instance's name and not from its place in the
 * file. The global table has 0 (RFC 7716 §2.2).
 */
function numberInstances(names: readonly string[], running: readonly VpnSettings[]): Map<string, number> {
  const numbers = new Map([
    ['public', 0],
    ...running.map(({ instance, number }) => [instance, number] as const),
  ]);
  const taken = new Set(numbers.values());
  for (const name of names.filter((name) => !numbers.has(name)).sort()) {
    let number = 1 + (createHash('sha256').update(name).digest().readUInt32BE() % MAX_VPN_NUMBER);
    while (taken.has(number)) number = 1 + (number % MAX_VPN_NUMBER);
    taken.add(number);
    numbers.set(name, number);
  }
  return numbers;
}

/** An instance is left out while the router has no BFR-id in its sub-domain. */
export function vpnSettings(
  { bier, bgp, instances }: Config,
  running: readonly VpnSettings[],
  statuses: ReadonlyMap<string, IdentityStatus>,
): VpnSettings[] {
  const numbers = numberInstances(
    instances.filter(({ mvpn }) => mvpn).map(({ name }) => name),
    running,
  );
  return instances.flatMap((instance) => {
    const { name, mvpn, subDomain, sourceAddress, labels, membership, pim } = instance;
    const own = bier.subDomains.find(({ id }) => id === subDomain);
    const number = numbers.get(name);
    if (!mvpn || !bgp || own?.bfrId === undefined || number === undefined) return [];
    const { bfrId, encapsulation, phpRequest } = own;
    const rfc8296 = isRfc8296(encapsulation) ? { labels, isPopped: phpRequest } : undefined;
    return {
      ...mvpn,
      ...(statuses.get(name) ?? RECEIVES_ONLY),
      instance: name,
      isPublic: name === 'public',
      address: bier.prefix,
      as: bgp.as,
      number,
      subDomain,
      bfrId,
      sourceAddress: rfc8296 ? labelRoot({ subDomain, label: labels?.[4], bfirId: bfrId }) : sourceAddress,
      rfc8296,
      sharesFlows: instance.staticRoots.length > 0 || instance.bmld.length > 0,
      isSsm: (group) => isSsmGroup(membership, group),
      rendezvousPoint: (group) => rendezvousPointOf(pim, group)?.address,
    };
  });
}

/**
 * Every address in a static root's prefix counts as fixed: once a VPN's routes were gone, its packets would match
 * that prefix.
 */
export function fixedRoots({ bier, instances }: Config, bfrPrefixes: readonly Address[]): FixedRoots {
  const hosts = new Map<Address, string | null>(bfrPrefixes.map((address) => [address, 'public']));
  const networks = new PrefixMap<string>();
  for (const { name, staticRoots } of instances) {
    for (const prefix of staticRoots) {
      if (prefix.length === 128) hosts.set(prefix.address, name);
      else networks.set(prefix, name);
    }
  }
  for (const { name, subDomain, labels, sharesLabels, mvpn, bmld } of instances) {
    // MVPN alone ties each flow to its root, so other roots may then give the label another meaning.
    const takesFromAnyRoot = !mvpn || bmld.length > 0;
    for (const label of Object.values((sharesLabels && labels) ?? {})) {
      if (takesFromAnyRoot) networks.set(everyLabelRoot(subDomain, label), name);
      else hosts.set(labelRoot({ subDomain, label, bfirId: 0 }), name);
    }
  }
  for (const { sourceAddress } of instances) if (sourceAddress !== undefined) hosts.set(sourceAddress, null);
  hosts.set(bier.prefix, null);
  return (address) => (hosts.has(address) ? hosts.get(address) : networks.longestMatch(address)?.value);
}
