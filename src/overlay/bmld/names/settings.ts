// What the configuration says of each instance's name on the wire. Pure.
import { PUBLIC } from '../../../bier/flows.js';
import { isRfc8296 } from '../../../bier/header.js';
import { everyLabelRoot } from '../../../bier/roots.js';
import type { BmldConfig } from '../../../config/sections/bmld.js';
import { hasRoutingProtocol } from '../../../config/protocols.js';
import type { Config, InstanceConfig } from '../../../config/types.js';
import type { Address, Prefix } from '../../../net/address.js';
import type { NamedSelector, Selector } from './messages.js';

/** How long to wait for a silent router, before assuming that it does not support VPN names. */
export const SHORT_TIMEOUT_MS = 1000;
/** The same with BMLD. Such a router soon reveals itself by its other messages, so this timeout seldom expires. */
const LONG_TIMEOUT_MS = 5000;

export interface VpnSettings extends NamedSelector {
  readonly instance: string;
  readonly subDomain: number;
  /** Changes when the leaves have to agree anew. */
  readonly key: string;
  /** The routers that the name is announced to, besides those of the static flows; `all` for every reachable router. */
  readonly nodes: ReadonlySet<number> | 'all';
  readonly staticBfrIds: ReadonlySet<number>;
  readonly isAnnounced: boolean;
  /** Whether static flows wait for the leaf's answer. */
  readonly holdsFlows: boolean;
  readonly timeoutMs: number;
  /** The configured roots that have to name the VPN after a cold start. */
  readonly guardedRoots: readonly Prefix[];
}

export interface NameSettings {
  readonly prefix: Address;
  /** The sub-domains in which this router has a BFR-id. */
  readonly subDomains: ReadonlyMap<number, { readonly bfrId: number; readonly isPopped: boolean }>;
  /** Whether routes may come later than the start. */
  readonly hasRoutingProtocol: boolean;
  /** By instance. */
  readonly vpns: ReadonlyMap<string, VpnSettings>;
}

function nodesOf(bmld: readonly BmldConfig[]): VpnSettings['nodes'] {
  const lists = bmld.map(({ isQuerier, nodes, queriers }) =>
    isQuerier ? nodes && [...nodes, ...(queriers ?? [])] : (queriers ?? nodes),
  );
  return lists.includes(undefined) ? 'all' : new Set(lists.flatMap((list) => list ?? []));
}

function vpnSettings({ bier, instances }: Config, instance: InstanceConfig): VpnSettings {
  const { name, vpnName: vpn = name, subDomain, sourceAddress, labels, bmld, mvpn } = instance;
  const own = bier.subDomains.find(({ id }) => id === subDomain);
  const isOverIpv6 = own !== undefined && !isRfc8296(own.encapsulation);
  const selector: Selector = (isOverIpv6 ? sourceAddress : labels?.[4]) ?? null;
  // Thousands of flows share a few lists.
  const staticBfrIds = new Set([...new Set(instance.staticFlows.map(({ bfrIds }) => bfrIds))].flat());
  const isPlainPublic = name === PUBLIC && (selector === null || selector === bier.prefix);
  const holdsFlows = bmld.length > 0 || !isPlainPublic;
  const sharedLabels = instance.sharesLabels ? Object.values(labels ?? {}) : [];
  const roots = [...instance.staticRoots, ...sharedLabels.map((label) => everyLabelRoot(subDomain, label))];
  return {
    instance: name,
    vpn,
    subDomain,
    selector,
    key: [bier.prefix, subDomain, own?.bfrId, selector, vpn].join(' '),
    nodes: nodesOf(bmld),
    staticBfrIds,
    isAnnounced: bmld.length > 0 || (staticBfrIds.size > 0 && (holdsFlows || instances.length > 1)),
    holdsFlows,
    timeoutMs: bmld.length > 0 && name !== PUBLIC ? LONG_TIMEOUT_MS : SHORT_TIMEOUT_MS,
    // The roots of `public` and of MVPN need not name anything.
    guardedRoots: name === PUBLIC || mvpn ? [] : roots,
  };
}

export function nameSettings(config: Config): NameSettings {
  const subDomains = config.bier.subDomains.flatMap(({ id, bfrId, encapsulation, phpRequest }) =>
    bfrId === undefined ? [] : [[id, { bfrId, isPopped: phpRequest && isRfc8296(encapsulation) }] as const],
  );
  return {
    prefix: config.bier.prefix,
    subDomains: new Map(subDomains),
    hasRoutingProtocol: hasRoutingProtocol(config),
    vpns: new Map(config.instances.map((instance) => [instance.name, vpnSettings(config, instance)])),
  };
}
