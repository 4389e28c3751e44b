// Checks that BGP's listen address, and the interfaces of its neighbours, are on this machine. Pure.
import { ownAddresses } from '../../config/own-addresses.js';
import { isWildcard } from '../../config/sections/bgp-endpoints.js';
import type { Config } from '../../config/types.js';
import type { Interface, InterfaceAddress } from '../../linux/interfaces.js';
import { needsZone } from '../../net/zone.js';
import { type Finding, warning } from './finding.js';

const CHECK = 'bgp';

export function* checkBgp(
  config: Config,
  interfaces: readonly Interface[],
  addresses: readonly InterfaceAddress[],
): Generator<Finding> {
  const { listen, neighbors = [] } = config.bgp ?? {};
  const own = [...ownAddresses(config), ...addresses.map(({ address }) => address)];
  if (listen && !isWildcard(listen.address) && !own.includes(listen.address)) {
    yield warning(
      CHECK,
      `no interface has ${listen.address}, so no neighbour can call`,
      'correct bgp.listen.address',
    );
  }
  const byName = new Map(interfaces.map((each) => [each.name, each]));
  const withLinkLocal = new Set(
    addresses.flatMap(({ address, ifindex }) => (needsZone(address) ? ifindex : [])),
  );
  for (const name of new Set(neighbors.flatMap((neighbor) => neighbor.interface ?? []))) {
    const device = byName.get(name);
    if (!device) {
      yield warning(
        CHECK,
        `interface ${name} does not exist`,
        "make it, or correct the neighbour's interface",
      );
    } else if (device.up && !withLinkLocal.has(device.ifindex)) {
      const remedy = `turn IPv6 on there, or ip address add fe80::N/64 dev ${name}`;
      yield warning(CHECK, `${name} has no IPv6 link-local address, which its neighbour needs`, remedy);
    }
  }
}
