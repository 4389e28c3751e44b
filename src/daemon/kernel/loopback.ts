// The router's own addresses on `lo`. An address that the operator has put on any interface is left alone.
import { ownAddresses } from '../../config/own-addresses.js';
import type { Config } from '../../config/types.js';
import { addAddress, LOOPBACK_IFINDEX, setFlag } from '../../linux/interfaces.js';
import { hostPrefix } from '../../net/address.js';
import { hasCode, OperatorError } from '../../util/errors.js';
import type { Kernel } from './kernel.js';

export function addOwnAddresses({ netlink, monitor, journal }: Kernel, config: Config): void {
  const present = new Set(monitor.all().flatMap(({ addresses }) => addresses.map(({ address }) => address)));
  const missing = [...new Set(ownAddresses(config))].filter((address) => !present.has(address));
  if (missing.length === 0) return;
  const recorded = new Set(journal.list('address').map(({ address }) => address));
  journal.record(missing.flatMap((address) => (recorded.has(address) ? [] : { kind: 'address', address })));
  try {
    setFlag(netlink, LOOPBACK_IFINDEX, 'up', true);
    for (const address of missing) {
      // Other programs must not pick a BIER address as their source: the answers would be dropped.
      addAddress(netlink, LOOPBACK_IFINDEX, hostPrefix(address), {
        deprecated: address !== config.bier.prefix,
      });
    }
  } catch (error) {
    if (!hasCode(error, 'EACCES')) throw error;
    throw new OperatorError('IPv6 is disabled on lo; run sysctl -w net.ipv6.conf.lo.disable_ipv6=0');
  }
  monitor.refresh();
}

export function pruneOwnAddresses({ journal }: Kernel, config: Config): void {
  const wanted = new Set(ownAddresses(config));
  journal.revert(journal.list('address').filter(({ address }) => !wanted.has(address)));
}
