// `host-routes`: programs that name no interface send and join by the kernel's route to the group. These routes lead
// them to a host interface, and go with it.
import type { Config } from '../../config/types.js';
import { deleteGroupRoute, replaceGroupRoute } from '../../linux/routes.js';
import { familyOf, type Prefix } from '../../net/address.js';
import { hasCode } from '../../util/errors.js';
import type { Kernel } from './kernel.js';

const ALL_GROUPS: readonly Prefix[] = [
  { address: '224.0.0.0', length: 4 },
  { address: 'ff00::', length: 8 },
];

/** Call it after the router's own addresses are in place. */
export function setHostRoutes({ netlink, monitor }: Kernel, { bier, instances }: Config): void {
  for (const { hostInterface = '', hostRoutes } of instances) {
    const device = monitor.get(hostInterface);
    if (!device?.up) continue;
    for (const groups of ALL_GROUPS) {
      // The interface has no address, and the kernel would take that of any other.
      const source = familyOf(bier.prefix) === familyOf(groups.address) ? bier.prefix : undefined;
      try {
        if (hostRoutes) replaceGroupRoute(netlink, groups, device.ifindex, source);
        else deleteGroupRoute(netlink, groups, device.ifindex);
      } catch (error) {
        // IPv6 is off, the prefix is still tentative, or the interface has just gone. An event follows any change.
        if (!hasCode(error, 'EACCES', 'EOPNOTSUPP', 'ENOTSUP', 'EINVAL', 'ENODEV', 'ENETDOWN')) throw error;
      }
    }
  }
}
