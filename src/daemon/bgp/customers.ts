// A neighbour behind a VPN's access port is that VPN's customer, whatever its AS.
import { FAMILIES } from '../../bgp/families.js';
import { ACCEPT_ALL, type Filter } from '../../config/sections/bgp-filter.js';
import type { BgpNeighborConfig } from '../../config/sections/bgp.js';
import type { Config } from '../../config/types.js';
import type { Address } from '../../net/address.js';

/** RFC 8212: a customer has no default policy, even if it is in this router's AS. */
function stated(filter: Filter | undefined): Filter | undefined {
  return filter === ACCEPT_ALL ? undefined : filter;
}

export class Customers {
  /** By neighbour. An entry outlasts the route to it, so that a returning customer is not briefly taken for a core peer. */
  private ports = new Map<Address, string | undefined>();

  constructor(private readonly portTo: (address: Address) => string | undefined) {}

  /** Whether the route to a neighbour has moved to another port since `place`. */
  get hasMoved(): boolean {
    return [...this.ports].some(([address, port]) => (this.portTo(address) ?? port) !== port);
  }

  /** The configuration, with the customers outside the domain. */
  place(config: Config): Config {
    const { bgp, instances } = config;
    if (!bgp) return config;
    const before = this.ports;
    this.ports = new Map(
      bgp.neighbors.map(({ address, interface: name }) => [
        address,
        name ?? this.portTo(address) ?? before.get(address),
      ]),
    );
    const vpns = instances.filter(({ name }) => name !== 'public');
    const vpnOf = new Map(vpns.flatMap((vpn) => vpn.interfaces.map((port) => [port, vpn] as const)));
    const neighbors = bgp.neighbors.map((neighbor): BgpNeighborConfig => {
      const vpn = vpnOf.get(this.ports.get(neighbor.address) ?? '');
      if (!vpn || neighbor.isDomainStated) return neighbor;
      return {
        ...neighbor,
        bierDomain: false,
        families: neighbor.families.filter((family) => FAMILIES[family].kind === 'prefix'),
        import: stated(neighbor.import),
        export: stated(neighbor.export),
        vpn: vpn.isolatesUnicast ? vpn.name : undefined,
      };
    });
    return { ...config, bgp: { ...bgp, neighbors } };
  }
}
