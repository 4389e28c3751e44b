// `underlay: ebgp`: every router runs FRR with unnumbered EBGP on its core links (RFC 7938, RFC 8950), and with
// EVPN if the lab has VNIs.
import { routerPrefix } from '../addresses.js';
import type { LabFile } from '../schema.js';
import { attachmentsOf, type LabRouter, type Topology } from '../topology.js';
import type { RouterUnderlay } from '../underlay.js';
import { ZEBRA_LINES } from './zebra.js';

const PRIVATE_AS_BASE = 65_000;

function addressFamily(name: string, lines: readonly string[]): string[] {
  const body = ['neighbor fabric activate', ...lines].map((line) => `  ${line}`);
  return [` address-family ${name}`, ...body, ' exit-address-family'];
}

export function ebgpUnderlay({ links }: Topology, file: LabFile): (router: LabRouter) => RouterUnderlay {
  const hasEvpn = links.some(({ vni }) => vni !== undefined);
  return ({ name, number }) => {
    const attachments = attachmentsOf(links, name);
    const peers = attachments.filter(({ link }) => link.inUnderlay).map(({ port }) => port.interface);
    const access = attachments
      .filter(({ link }) => link.instance === 'public')
      .map(({ port }) => port.interface);
    const isVtep = attachments.some(({ link }) => link.vni !== undefined);
    return {
      frr: [
        'frr defaults datacenter',
        ...ZEBRA_LINES,
        // BGP advertises nothing until this long after a new route map: 5 s by default.
        'bgp route-map delay-timer 1',
        ...['lo', ...access].flatMap((port, index) => [
          `route-map local permit ${index + 1}`,
          ` match interface ${port}`,
          'exit',
        ]),
        `router bgp ${file.routers.get(name)?.as ?? PRIVATE_AS_BASE + number}`,
        ` bgp router-id ${routerPrefix(number, 4)}`,
        ' no bgp default ipv4-unicast',
        ' bgp bestpath as-path multipath-relax',
        ' neighbor fabric peer-group',
        ' neighbor fabric remote-as external',
        ' neighbor fabric timers connect 1',
        ...addressFamily(`ipv${file.core} unicast`, ['redistribute connected route-map local']),
        ...(hasEvpn
          ? addressFamily('l2vpn evpn', isVtep ? ['advertise-all-vni', 'flooding disable'] : [])
          : []),
        // Last, since activating a family resets the sessions that exist.
        ...peers.map((port) => ` neighbor ${port} interface peer-group fabric`),
        'exit',
      ],
    };
  };
}
