// Namespaces, veths, bridges, addresses and routes. No interface is ever made outside the lab's namespaces.
import { existsSync } from 'node:fs';
import { setOffload } from '../linux/ethtool.js';
import { inNamespace } from '../linux/namespace.js';
import { writeSysctl } from '../linux/sysctl.js';
import { formatPrefix, hostPrefix } from '../net/address.js';
import { BRIDGES, namespaceName, namespacePath } from './places.js';
import type { LabPlan } from './plan.js';
import { nodeEndSysctls } from './pods.js';
import { inParallel } from './tasks.js';
import { ip } from './tools.js';
import { attachmentsOf, nodeNames, type KernelRoute, type LabLink, type LabPort } from './topology.js';
import { addWireGuardDevices, connectWireGuardPeers } from './wireguard.js';

/** One end of a veth. */
interface End {
  readonly node: string;
  readonly interface: string;
  readonly mac?: string;
}

/** The far end of a port of a bridged link, in the BRIDGES namespace. */
export function bridgePort(link: LabLink, port: LabPort): End {
  return { node: BRIDGES, interface: `port${link.number}.${link.ports.indexOf(port) + 1}` };
}

function vethsOf(link: LabLink): (readonly End[])[] {
  if (link.kind === 'wireguard') return [];
  return link.isBridged ? link.ports.map((port) => [port, bridgePort(link, port)]) : [link.ports];
}

function sysctlsOf(plan: LabPlan, node: string): Record<string, number> {
  if (node === BRIDGES) {
    return {
      'ipv6/conf/default/disable_ipv6': 1,
      'bridge/bridge-nf-call-iptables': 0,
      'bridge/bridge-nf-call-ip6tables': 0,
    };
  }
  const forwards = Number(plan.hosts.find(({ name }) => name === node)?.forwarding ?? true);
  // A new namespace may inherit these from the machine.
  return {
    'ipv4/ip_forward': forwards,
    'ipv4/conf/all/rp_filter': 0,
    'ipv4/conf/default/rp_filter': 0,
    'ipv6/conf/all/disable_ipv6': 0,
    'ipv6/conf/all/forwarding': forwards,
    'ipv6/conf/all/accept_dad': 0,
    'ipv6/conf/default/accept_dad': 0,
    'ipv6/conf/default/accept_ra': 0,
    'ipv6/conf/all/keep_addr_on_down': 1,
    // Hashed by addresses and flow label, which carries the BIER entropy.
    'ipv6/fib_multipath_hash_policy': 0,
    // Hashed by ports too: over IPv4 the entropy is in a tunnel's source port.
    'ipv4/fib_multipath_hash_policy': 1,
  };
}

function writeSysctls(lab: string, node: string, sysctls: readonly [string, number][]): void {
  inNamespace(namespacePath(lab, node), () => {
    for (const [key, value] of sysctls) {
      if (existsSync(`/proc/sys/net/${key}`)) writeSysctl(`net/${key}`, value);
    }
  });
}

function vethCommands({ name: lab, links }: LabPlan): string[] {
  // The kernel delays link events by up to a second on a veth whose two ends have the same index.
  let index = 100;
  const describe = ({ node, interface: name, mac }: End, mtu: number): string =>
    `name ${name} index ${++index} netns ${namespaceName(lab, node)} mtu ${mtu}${mac ? ` address ${mac}` : ''}`;
  return links.flatMap((link) =>
    vethsOf(link).map(
      (ends) => `link add ${ends.map((end) => describe(end, link.mtu)).join(' type veth peer ')}`,
    ),
  );
}

function bridgeCommands(links: readonly LabLink[]): string[] {
  return links.flatMap((link) => [
    // With snooping, the bridge would decide who gets a group, and tests of the routers would prove nothing.
    `link add name bridge${link.number} up type bridge mcast_snooping 0`,
    ...link.ports.map(
      (port) => `link set dev ${bridgePort(link, port).interface} master bridge${link.number} up`,
    ),
  ]);
}

export function routeCommand({ to, via, interface: name }: KernelRoute): string {
  return `route append ${formatPrefix(to)}${via === undefined ? '' : ` via ${via}`} dev ${name} proto static`;
}

function nodeCommands(plan: LabPlan, node: string): string[] {
  const hasDaemon = plan.daemons.some(({ router }) => router === node);
  const hasFrr = plan.frr.some(({ router }) => router === node);
  const attachments = attachmentsOf(plan.links, node);
  const onLinks = attachments.flatMap(({ port }) => port.addresses.map(({ address }) => address));
  // bierd makes its own addresses local, but FRR's loopback is there whether bierd runs or not.
  const loopbacks = plan.routers.filter(
    ({ name, prefix }) => name === node && (hasFrr || !hasDaemon) && !onLinks.includes(prefix),
  );
  return [
    'link set dev lo up',
    ...loopbacks.map(({ prefix }) => `address add ${formatPrefix(hostPrefix(prefix))} dev lo`),
    ...attachments.flatMap(({ link, port }) => [
      `link set dev ${port.interface} mtu ${link.mtu} up`,
      ...port.addresses.map((address) => `address add ${formatPrefix(address)} dev ${port.interface}`),
    ]),
    ...plan.routes.filter((route) => route.node === node).map((route) => routeCommand(route)),
  ];
}

export async function buildNetwork(plan: LabPlan, signal?: AbortSignal): Promise<void> {
  const bridged = plan.links.filter((link) => link.isBridged);
  const nodes = [...(bridged.length > 0 ? [BRIDGES] : []), ...nodeNames(plan)];
  await ip(nodes.map((node) => `netns add ${namespaceName(plan.name, node)}`));
  for (const node of nodes) writeSysctls(plan.name, node, Object.entries(sysctlsOf(plan, node)));
  await ip(vethCommands(plan));
  const tunnels = plan.links.filter(({ kind }) => kind === 'wireguard');
  for (const link of tunnels) await addWireGuardDevices(plan.name, link, signal);
  for (const port of plan.links.flatMap(({ kind, ports }) => (kind === 'pod' ? ports : []))) {
    if (plan.routers.some(({ name }) => name === port.node))
      writeSysctls(plan.name, port.node, nodeEndSysctls(port));
  }

  // A veth accepts XDP redirects only with GRO on. Without GRO every router would choose tc. A pod's
  // veth keeps the kernel's defaults, as in a cluster.
  for (const end of plan.links.flatMap((link) => (link.kind === 'pod' ? [] : vethsOf(link))).flat()) {
    inNamespace(namespacePath(plan.name, end.node), () => setOffload(end.interface, 'gro', true));
  }
  await inParallel(nodes, async (node) => {
    signal?.throwIfAborted();
    const commands = node === BRIDGES ? bridgeCommands(bridged) : nodeCommands(plan, node);
    await ip(commands, namespacePath(plan.name, node));
  });
  for (const link of tunnels) await connectWireGuardPeers(plan, link);
}
