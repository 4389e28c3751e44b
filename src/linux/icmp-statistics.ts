import { readFileSync } from 'node:fs';
import { hasCode } from '../util/errors.js';

/** The Router Advertisements that have left an interface through the IPv6 stack, which a packet socket bypasses. */
export function advertisementsSent(name: string): number {
  try {
    const statistics = readFileSync(`/proc/thread-self/net/dev_snmp6/${name}`, 'utf8');
    return Number(/^Icmp6OutRouterAdvertisements\s+(\d+)/m.exec(statistics)?.[1] ?? 0);
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return 0;
    throw error;
  }
}
