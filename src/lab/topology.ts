// A lab's nodes and links with every default worked out. Plain data: a running lab keeps it as JSON.
import { isRfc8296, type Encapsulation } from '../bier/header.js';
import { familyOf, type Address, type Family, type Mac, type Prefix } from '../net/address.js';

/** One node's end of a link. */
export interface LabPort {
  readonly node: string;
  readonly interface: string;
  readonly mac: Mac;
  readonly addresses: readonly Prefix[];
}

export interface LabLink {
  /** Its place in the file, from 1. */
  readonly number: number;
  readonly name: string;
  /** The key that makes it other than an ordinary Ethernet. */
  readonly kind?: 'wireguard' | 'pod' | 'vni';
  readonly vni?: number;
  readonly isLan: boolean;
  /** Built with a bridge in the middle, where its frames can be captured. */
  readonly isBridged: boolean;
  /** The instance of an access link. A core link has none, and neither has one with a VNI. */
  readonly instance?: string;
  /** A core link that the underlay routes over. */
  readonly inUnderlay: boolean;
  readonly metric: number;
  readonly mtu: number;
  readonly ports: readonly LabPort[];
}

/** Several routes to one destination are equal-cost paths. */
export interface KernelRoute {
  readonly to: Prefix;
  readonly via?: Address;
  readonly interface: string;
}

export interface LabSubDomain {
  readonly id: number;
  readonly bfrId?: number;
  readonly encapsulation: Encapsulation;
  /** Over MPLS and Ethernet, the BFR-prefix. */
  readonly address: Address;
  readonly firstLabel?: number;
  readonly phpRequest: boolean;
  readonly tunnel?: 'udp';
}

export interface LabInstance {
  readonly name: string;
  readonly subDomain: number;
  /** The outer source. Without one, `public` sends from the BFR-prefix. */
  readonly source?: Address;
  /** The label of a VPN over MPLS or Ethernet, unless MVPN signals one. */
  readonly label?: number;
  readonly hostInterface?: string;
}

export interface LabRouter {
  readonly name: string;
  /** Its place in the file, from 1. */
  readonly number: number;
  readonly prefix: Address;
  /** False if the user starts whatever runs here. */
  readonly isManaged: boolean;
  /** The lab's default sub-domain comes first. A non-BIER router has none. */
  readonly subDomains: readonly LabSubDomain[];
  readonly instances: readonly LabInstance[];
  /** Its VPNs, with their outer sources. */
  readonly vpns: readonly { readonly name: string; readonly source: Address }[];
}

export interface LabHost {
  readonly name: string;
  readonly forwarding: boolean;
}

export interface Topology {
  readonly routers: readonly LabRouter[];
  readonly hosts: readonly LabHost[];
  readonly links: readonly LabLink[];
}

export interface Attachment {
  readonly link: LabLink;
  readonly port: LabPort;
}

export function nodeNames({ routers, hosts }: Topology): string[] {
  return [...routers, ...hosts].map((node) => node.name);
}

/** A node's links, in the file's order. */
export function attachmentsOf(links: readonly LabLink[], node: string): Attachment[] {
  return links.flatMap((link) =>
    link.ports.filter((port) => port.node === node).map((port) => ({ link, port })),
  );
}

export function addressOf(port: LabPort, family: Family): Address | undefined {
  return port.addresses.find(({ address }) => familyOf(address) === family)?.address;
}

/** Where a node's WireGuard peers reach it: the first address of its other links. */
export function endpointOf(links: readonly LabLink[], node: string): Address | undefined {
  const carriers = attachmentsOf(links, node).filter(({ link }) => link.kind !== 'wireguard');
  return carriers.flatMap(({ port }) => port.addresses)[0]?.address;
}

export function isBierRouter(router: LabRouter): boolean {
  return router.subDomains.length > 0;
}

/**
 * Whether a copy for `target` gets through `node`. An RFC 8296 encapsulation does not pass a PHP router, and
 * passes a non-BIER router only in a tunnel.
 */
export function getsThrough(
  members: ReadonlyMap<string, LabSubDomain>,
  node: string,
  target: string,
): boolean {
  const last = members.get(target);
  if (node === target || !last || !isRfc8296(last.encapsulation)) return true;
  const member = members.get(node);
  return member ? !member.phpRequest : last.tunnel !== undefined;
}

/** The routers of a sub-domain, by name. */
export function membersOf({ routers }: Topology, subDomain: number): Map<string, LabSubDomain> {
  return new Map(
    routers.flatMap(({ name, subDomains }) =>
      subDomains.filter(({ id }) => id === subDomain).map((member) => [name, member] as const),
    ),
  );
}
