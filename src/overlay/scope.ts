// Routable groups that stay on their link unless the instance lists them in `routed-groups`. Devices use them for
// discovery, and trust whatever answers as part of their own network.
import { type Address, type Prefix, prefixContains } from '../net/address.js';

const IPV4_DISCOVERY: ReadonlySet<Address> = new Set([
  '224.0.1.22', // SLP (RFC 2165)
  '224.0.1.24', // WINS replication
  '224.0.1.35', // SLP directory agents
  '224.0.1.60', // HP printers
  '224.0.1.187', // CoAP (RFC 7252 §12.8)
  '239.255.255.250', // SSDP and WS-Discovery
  '239.255.255.253', // SLPv2 (RFC 2608 §6.1)
]);

/** In any scope: all routers, SSDP, mDNS, CoAP, SLP (RFC 3111), and DHCP servers (RFC 8415 §7.1). */
const IPV6_DISCOVERY = /^ff0.::(2|c|fb|fd|116|123|1:3|1:1[0-3]..)$/;
/** RFC 7346. */
const REALM_LOCAL = /^ff.3:/;

export function staysOnLink(group: Address, allowed: readonly Prefix[]): boolean {
  const isLocal = IPV4_DISCOVERY.has(group) || IPV6_DISCOVERY.test(group) || REALM_LOCAL.test(group);
  return isLocal && !allowed.some((prefix) => prefixContains(prefix, group));
}
