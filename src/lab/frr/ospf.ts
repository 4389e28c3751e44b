// `underlay: ospf`: every router runs FRR with one area, OSPFv2 in an IPv4 core and OSPFv3 in an IPv6 one.
import { routerPrefix } from '../addresses.js';
import type { LabFile } from '../schema.js';
import { attachmentsOf, type LabLink, type LabRouter, type Topology } from '../topology.js';
import type { RouterUnderlay } from '../underlay.js';
import { ZEBRA_LINES } from './zebra.js';

export const MAX_OSPF_COST = 0xffff;

/** With the standard's timers, a lab would take most of a minute to start. */
const VERSIONS = {
  4: {
    process: 'ospf',
    prefix: 'ip ospf',
    timers: ['timers throttle lsa all 100', 'timers lsa min-arrival 0'],
  },
  6: { process: 'ospf6', prefix: 'ipv6 ospf6', timers: ['timers lsa min-arrival 0'] },
} as const;

function settingsOf({ inUnderlay, isLan, metric }: LabLink): string[] {
  if (!inUnderlay) return ['passive'];
  const network = isLan ? 'broadcast' : 'point-to-point';
  return [`network ${network}`, `cost ${metric}`, 'hello-interval 1', 'dead-interval 10'];
}

export function ospfUnderlay(topology: Topology, file: LabFile): (router: LabRouter) => RouterUnderlay {
  const { process, prefix, timers } = VERSIONS[file.core];
  const links = topology.links.filter((link) => link.inUnderlay || link.instance === 'public');
  const section = (name: string, settings: readonly string[]): string[] => [
    `interface ${name}`,
    ...['area 0', ...settings].map((setting) => ` ${prefix} ${setting}`),
    'exit',
  ];
  return ({ name, number }) => ({
    frr: [
      ...ZEBRA_LINES,
      `router ${process}`,
      ` ${process} router-id ${routerPrefix(number, 4)}`,
      ...timers.map((line) => ` ${line}`),
      'exit',
      ...section('lo', ['passive']),
      ...attachmentsOf(links, name).flatMap(({ link, port }) => section(port.interface, settingsOf(link))),
    ],
  });
}
