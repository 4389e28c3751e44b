// The tables with which bpf/forward/isolation.h filters what an isolated port sends to the kernel.
import { u32 } from '../../linux/bpf-map.js';
import { addressBytes, addressFromBytes, hostPrefix, type Prefix, UNSPECIFIED } from '../../net/address.js';
import { abi } from '../abi.js';
import type { Layout } from './layout.js';
import { PrefixTable } from './prefix-table.js';
import type { Maps } from './definitions.js';
import type { BgpNeighbor, Isolation } from '../types.js';

/** As find_bgp_neighbor makes it. An unnumbered neighbour may have any interface identifier. */
function keyOf({ address, ifindex }: BgpNeighbor): Prefix {
  if (ifindex === undefined && address !== undefined) return hostPrefix(address);
  const bytes = addressBytes(address ?? UNSPECIFIED[6]);
  bytes.writeUInt32BE(0xfe800000, 0);
  bytes.writeUInt32BE(ifindex ?? 0, 4);
  return { address: addressFromBytes(bytes), length: address === undefined ? 64 : 128 };
}

export class IsolationMaps {
  private readonly localAddresses: PrefixTable;
  private readonly connectedRoutes: PrefixTable;
  private readonly bgpNeighbors: PrefixTable;
  private written: Isolation | undefined;

  constructor(
    maps: Maps,
    private readonly layout: Layout,
  ) {
    this.localAddresses = new PrefixTable(maps.local_addresses);
    this.connectedRoutes = new PrefixTable(maps.connected_routes);
    this.bgpNeighbors = new PrefixTable(maps.bgp_neighbors);
  }

  async write(isolation: Isolation): Promise<void> {
    if (isolation === this.written) return;
    const { ANY_INSTANCE, SERVES_LINK, SERVES_PIM, SERVES_BGP } = abi().constants;
    const services = { link: SERVES_LINK, pim: SERVES_PIM, bgp: SERVES_BGP };
    const indexOf = (name: string | undefined): number | undefined =>
      name === undefined ? ANY_INSTANCE : this.layout.instances.get(name)?.index;
    await this.localAddresses.write(
      isolation.localAddresses.flatMap(({ address, instance: name, serves }) => {
        const instance = indexOf(name);
        return instance === undefined
          ? []
          : { prefix: hostPrefix(address), instance, value: u32(services[serves]) };
      }),
    );
    await this.connectedRoutes.write(
      isolation.connectedRoutes.map(({ prefix, instance }) => {
        return { prefix, instance: ANY_INSTANCE, value: u32(indexOf(instance) ?? ANY_INSTANCE) };
      }),
    );
    await this.bgpNeighbors.write(
      isolation.bgpNeighbors.map((neighbor) => {
        const value = abi().structs.bgp_neighbor.encode({
          listen_address: neighbor.listen && addressBytes(neighbor.listen.address),
          listen_port: neighbor.listen?.port,
          remote_port: neighbor.port,
        });
        return { prefix: keyOf(neighbor), instance: ANY_INSTANCE, value };
      }),
    );
    this.written = isolation;
  }
}
