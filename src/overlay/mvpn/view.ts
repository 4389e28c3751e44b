// What `show mvpn` prints.
import { describeRoot } from '../../bier/roots.js';
import type { TunnelKind } from '../../config/sections/mvpn.js';
import type { Address, Family } from '../../net/address.js';
import { whyUnprotected } from './dual-root.js';
import type { FlowState } from './group.js';
import { outerSourceOf } from './imported-routes.js';
import type { Vrf } from './vrf.js';

export interface MemberView {
  readonly address: Address;
  readonly rd: string;
  readonly families: readonly Family[];
  /** Known if the member has an inclusive tunnel, or answers this PE's. */
  readonly bfrId?: number;
  readonly sourceAddress?: Address;
}

export interface MvpnFlowView {
  readonly source?: Address;
  readonly group: Address;
  /** `root` sends it to other PEs, `leaf` takes it from one, `local` does neither. */
  readonly role: 'root' | 'leaf' | 'local';
  readonly tunnel?: TunnelKind;
  readonly upstream?: Address;
  /** The outer source that it is accepted from. */
  readonly root?: Address;
  /** With `dual-root`: the second PE and its outer source, and which of the two the flow is taken from now. */
  readonly standbyUpstream?: Address;
  readonly standbyRoot?: Address;
  readonly activeUpstream?: Address;
  readonly activeRoot?: Address;
  /** Why there is no standby, although `dual-root` is set. */
  readonly unprotected?: string;
  readonly bfrIds: readonly number[];
  /** This PE announces the source as active. */
  readonly sourceActive: boolean;
  readonly problem?: string;
}

export interface MvpnView {
  readonly instance: string;
  readonly rd: string;
  readonly importTargets: readonly string[];
  readonly exportTargets: readonly string[];
  readonly profile: string;
  readonly sourceAddress?: Address;
  /** Why the instance sends nothing, or not to every leaf, and until when. */
  readonly problem?: string;
  readonly members: readonly MemberView[];
  readonly flows: readonly MvpnFlowView[];
}

const inWords = (root: Address | undefined): string | undefined => root && describeRoot(root);

function describeMembers(vrfs: readonly Vrf[]): MemberView[] {
  const members = new Map<string, MemberView>();
  for (const { family, imported, own, settings } of vrfs) {
    for (const { nlri, attributes } of imported.members()) {
      const { originator: address, rd } = nlri;
      const tunnel = attributes.pmsiTunnel ?? imported.answer(own.inclusiveKey(), address)?.pmsiTunnel;
      const families = [...(members.get(`${address} ${rd}`)?.families ?? []), family];
      const sourceAddress =
        members.get(`${address} ${rd}`)?.sourceAddress ?? inWords(outerSourceOf(attributes, settings));
      members.set(`${address} ${rd}`, { address, rd, families, bfrId: tunnel?.bier?.bfrId, sourceAddress });
    }
  }
  return [...members.values()].sort((a, b) => a.address.localeCompare(b.address, 'en', { numeric: true }));
}

function describeRoots(vrf: Vrf, flow: FlowState): Partial<MvpnFlowView> {
  const { reception } = flow;
  if (!reception || !vrf.settings.dualRoot) return {};
  const root = vrf.activeRoot(flow);
  const active =
    root === undefined ? undefined : [reception, reception.standby].find((each) => each?.root === root);
  return {
    standbyUpstream: reception.standby?.pe,
    standbyRoot: inWords(reception.standby?.root),
    activeUpstream: active?.pe,
    activeRoot: inWords(active?.root),
    unprotected: whyUnprotected(reception),
  };
}

function describeFlow(vrf: Vrf, flow: FlowState): MvpnFlowView {
  const { source, group, reception, transmission, isAnnounced, problem } = flow;
  const isLeaf = reception?.pe !== undefined || reception?.problem !== undefined;
  return {
    source,
    group,
    role: transmission ? 'root' : isLeaf ? 'leaf' : 'local',
    tunnel: transmission?.tunnel ?? reception?.tunnel,
    upstream: reception?.pe,
    root: inWords(reception?.root),
    ...describeRoots(vrf, flow),
    bfrIds: transmission?.bfrIds ?? [],
    sourceActive: isAnnounced,
    problem,
  };
}

export function describeVpn(ipv4: Vrf, ipv6: Vrf): MvpnView {
  const { instance, rd, importTargets, exportTargets, profile, sourceAddress } = ipv4.settings;
  const members = describeMembers([ipv4, ipv6]);
  const flows = [ipv4, ipv6].flatMap((vrf) => Array.from(vrf.flows(), (flow) => describeFlow(vrf, flow)));
  return {
    instance,
    rd,
    importTargets,
    exportTargets,
    profile,
    sourceAddress: inWords(sourceAddress),
    members,
    flows,
  };
}
