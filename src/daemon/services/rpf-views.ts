import { type Address, formatPrefix } from '../../net/address.js';
import { ROUTE_OWNERS } from '../../rib/kernel-routes.js';
import type { RpfEntry } from '../../rib/rpf.js';
import type { Floor } from '../../rib/rpf-mirror.js';

export interface RpfRow {
  readonly instance: string;
  readonly prefix: string;
  /** Absent if the sources are behind no access port, although a shorter route leads to one. */
  readonly interface?: string;
  readonly nextHop?: Address;
  /** `standby`: another router is the link's designated forwarder, or the election is not over. */
  readonly state: 'accepted' | 'standby' | 'remote';
  readonly origin: 'connected' | 'source-routes' | 'kernel' | 'mvpn';
  /** These three are those of a kernel route. */
  readonly table?: number;
  readonly protocol?: string;
  readonly metric?: number;
}

/** As `ip route` names them. */
const PROTOCOLS: Readonly<Record<number, string>> = {
  2: 'kernel',
  3: 'boot',
  4: 'static',
  9: 'ra',
  11: 'zebra',
  12: 'bird',
  16: 'dhcp',
  18: 'keepalived',
  42: 'babel',
  186: 'bgp',
  187: 'isis',
  188: 'ospf',
  189: 'rip',
  192: 'eigrp',
  ...Object.fromEntries(
    Object.entries(ROUTE_OWNERS).map(([name, { protocol }]) => [protocol, `bierd-${name}`]),
  ),
};

const protocolName = (protocol: number): string => PROTOCOLS[protocol] ?? String(protocol);

export function rpfRow(route: RpfEntry): RpfRow {
  const { instance, prefix, port, nextHop, forwards, kernel } = route;
  const configured = route.isConnected ? 'connected' : 'source-routes';
  return {
    instance,
    prefix: formatPrefix(prefix),
    interface: port,
    nextHop,
    state: port === undefined ? 'remote' : forwards ? 'accepted' : 'standby',
    origin: kernel ? 'kernel' : route.hasRemoteRoot ? 'mvpn' : configured,
    ...(kernel && { ...kernel, protocol: protocolName(kernel.protocol) }),
  };
}

export function describeFloor({ level, protocol }: Floor): string {
  const which = ['the default route', 'all but the host routes'][level - 1] ?? 'all routes';
  return `${which} of protocol ${protocolName(protocol)}`;
}
