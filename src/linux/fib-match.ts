// Asks the kernel which routes addresses match, and corrects the answers that it gets wrong.
import { constants } from 'node:os';
import { type Address, addressBytes, familyOf, hostPrefix } from '../net/address.js';
import { SystemError } from './libc.js';
import { formatRequest, type Netlink } from './netlink.js';
import { type Doubt, doubtAbout, matchObjectRoutes } from './object-routes.js';
import { rt } from './route-codecs.js';
import { routeMessage } from './routes.js';

const { ENETUNREACH, EHOSTUNREACH, EACCES, EINVAL, EAGAIN, ENODEV, EMSGSIZE } = constants.errno;
/** No route; an unreachable, prohibit, blackhole or throw route; or a VRF that has just gone. */
const NO_ROUTE = [ENETUNREACH, EHOSTUNREACH, EACCES, EINVAL, EAGAIN, ENODEV];

export interface LookupOptions {
  /** The ifindex of the VRF to look in. */
  readonly vrf?: number;
  /** One of this machine's addresses, for rules that go by the source. */
  readonly source?: Address;
  /** Asks for the one path that a packet would take, in place of the route. */
  readonly isPlain?: boolean;
}

/** Encoded once, since that costs more than the lookup. */
export interface Lookup extends LookupOptions {
  readonly address: Address;
  readonly request: Buffer;
}

export function lookupOf(address: Address, options: LookupOptions = {}): Lookup {
  const { vrf, source, isPlain } = options;
  // Unless asked, IPv4 names the main table whichever has the route.
  const flags: rt.RouteFlags = {
    ...(!isPlain && { fibMatch: true }),
    ...(familyOf(address) === 4 && { lookupTable: true }),
  };
  const body = routeMessage(
    hostPrefix(address),
    { flags, srcLen: source === undefined ? 0 : hostPrefix(source).length },
    { ...(vrf !== undefined && { oif: vrf }), ...(source !== undefined && { src: addressBytes(source) }) },
  );
  return { ...options, address, request: formatRequest(rt.MessageType.GETROUTE, body, 0, 0) };
}

/** For each lookup, what `read` makes of its route's message. That is valid only during the call, which makes no request. */
export function matchRoutes<T>(
  netlink: Netlink,
  lookups: readonly Lookup[],
  read: (route: Buffer) => T,
): (T | undefined)[] {
  const found: (T | undefined)[] = [];
  const doubts = new Map<number, Doubt>();
  const tooWide = new Map<number, Lookup>();
  const requests = lookups.map(({ request }) => request);
  netlink.requestAll('look up routes', requests, (answer, index) => {
    const lookup = lookups[index];
    if (!lookup) return;
    if (answer === EMSGSIZE) tooWide.set(index, lookupOf(lookup.address, { ...lookup, isPlain: true }));
    else if (typeof answer === 'number' && !NO_ROUTE.includes(answer))
      throw new SystemError(`look up ${lookup.address}`, answer);
    const doubt = lookup.isPlain ? undefined : doubtAbout(answer, lookup);
    if (doubt) doubts.set(index, doubt);
    found.push(typeof answer === 'number' ? undefined : read(answer));
  });
  const corrected = matchObjectRoutes(netlink, [...doubts.values()]);
  [...doubts.keys()].forEach((index, place) => {
    const route = corrected[place];
    if (route) found[index] = read(route);
  });
  // The answer has no room for a route of more than about a hundred paths.
  for (const [index, lookup] of tooWide) found[index] = matchRoutes(netlink, [lookup], read)[0];
  return found;
}
