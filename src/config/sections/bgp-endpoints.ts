// The ends of BGP's TCP connections: where this router listens, and where each neighbour is.
import { z } from 'zod';
import { type Address, familyOf, isLinkLocal, isMulticast, parseAddress } from '../../net/address.js';
import {
  LINK_LOCAL_PREFIX,
  needsZone,
  withoutZone,
  withZone,
  type ZonedAddress,
  zoneOf,
} from '../../net/zone.js';
import * as field from '../fields.js';
import { mismatch, reporter, validate } from '../issues.js';
import type { Path, Report } from '../problems.js';
import { writtenAs } from '../written-forms.js';

export const BGP_PORT = 179;

export interface BgpListen {
  /** `::` stands for every address of both families, and 0.0.0.0 for every IPv4 address. */
  readonly address: Address;
  readonly port: number;
}

export interface BgpEndpoint {
  /** Identifies the neighbour. An unnumbered one has `fe80::` in its zone, whatever its address turns out to be. */
  readonly address: ZonedAddress;
  /** Of a neighbour with an IPv6 link-local address, and of an unnumbered one. */
  readonly interface?: string;
  readonly port: number;
  /** If absent, the kernel chooses the source address. */
  readonly localAddress?: Address;
}

/** The `address` of the unnumbered neighbour on an interface. */
export function unnumberedOn(name: string | undefined): ZonedAddress {
  return withZone(LINK_LOCAL_PREFIX.address, name);
}

export function isUnnumbered({ address }: Pick<BgpEndpoint, 'address'>): boolean {
  return withoutZone(address) === LINK_LOCAL_PREFIX.address;
}

export function isWildcard(address: Address): boolean {
  return address === '::' || address === '0.0.0.0';
}

const port = field.integer(1, 65535).default(BGP_PORT);

const listenAddress = field.scalar(
  'an address of this router that is not link-local, or :: for all',
  (text) => {
    const parsed = parseAddress(text);
    const isValid = parsed !== undefined && !isMulticast(parsed) && !needsZone(parsed);
    return isValid && (isWildcard(parsed) || !/^(0\.|127\.|::)/.test(parsed)) ? parsed : undefined;
  },
);

const listenKeys = field.mapping({ address: listenAddress.default('::'), port });

/** Undefined for `none`. */
export const listenSection = writtenAs(
  { kind: 'named', item: listenKeys },
  z.transform((input: unknown, context): BgpListen | undefined => {
    const report = reporter(context);
    if (typeof input === 'string') {
      if (input.toLowerCase() !== 'none')
        report([], mismatch(input, 'none, or a mapping, as { port: 1179 }'));
      return undefined;
    }
    const result = validate(listenKeys, input ?? null);
    if (!result.problems) return result.value;
    for (const { path, message } of result.problems) report(path, message);
    return undefined;
  }),
).prefault({});

const zonedAddress = field.scalar('a unicast address, as 192.0.2.2, 2001:db8::2 or fe80::2%eth0', (text) => {
  const [address, zone] = [validate(field.neighborAddress, withoutZone(text)), zoneOf(text)];
  if (address.problems || isUnnumbered({ address: address.value })) return undefined;
  if (zone === undefined) return address.value;
  const isValid = needsZone(address.value) && !validate(field.interfaceName, zone).problems;
  return isValid ? withZone(address.value, zone.trim()) : undefined;
});

export const endpointKeys = {
  address: zonedAddress.optional(),
  interface: field.interfaceName.optional(),
  port,
  'local-address': field.neighborAddress.optional(),
};
type EndpointSection = z.output<z.ZodObject<typeof endpointKeys>>;

function resolveAddress(section: EndpointSection, path: Path, report: Report): ZonedAddress {
  const { address, interface: name } = section;
  if (address === undefined) {
    if (name === undefined)
      report([...path, 'address'], "is required; add the neighbour's, or its interface if it is unnumbered");
    return unnumberedOn(name);
  }
  const zone = zoneOf(address);
  if (!needsZone(address) && name !== undefined) {
    report([...path, 'interface'], `only an IPv6 link-local neighbour has one; remove this key, or address`);
  } else if (needsZone(address) && (zone ?? name) === undefined) {
    report([...path, 'address'], `${address} may be on any link; add the neighbour's interface`);
  } else if (zone !== undefined && name !== undefined && zone !== name) {
    report([...path, 'interface'], `the address is on ${zone}; name the interface once`);
  }
  return withZone(withoutZone(address), zone ?? name);
}

/** `isInternal`: an IBGP neighbour knows this router by its BFR-prefix, unless it listens on another address. */
export function resolveEndpoint(
  section: EndpointSection,
  own: { prefix: Address; listen: BgpListen | undefined; isInternal: boolean },
  path: Path,
  report: Report,
): BgpEndpoint {
  const address = resolveAddress(section, path, report);
  const usual = [own.listen?.address, own.isInternal ? own.prefix : undefined].find(
    (each) =>
      each !== undefined &&
      !isWildcard(each) &&
      familyOf(each) === familyOf(address) &&
      isLinkLocal(each) === isLinkLocal(address),
  );
  const localAddress = section['local-address'] ?? usual;
  if ([own.prefix, localAddress].includes(withoutZone(address))) {
    report([...path, 'address'], `${address} is this router's own address; write the neighbour's`);
  }
  if (localAddress !== undefined && familyOf(localAddress) !== familyOf(address)) {
    report([...path, 'local-address'], `the neighbour is IPv${familyOf(address)}; use one family for both`);
  } else if (localAddress !== undefined && needsZone(localAddress) !== needsZone(address)) {
    report(
      [...path, 'local-address'],
      'only one end is link-local; use link-local addresses for both, or neither',
    );
  }
  return { address, interface: zoneOf(address), port: section.port, localAddress };
}

/** Whether a neighbour's call can reach the listener. */
export function listensFor(listen: BgpListen | undefined, { address }: BgpEndpoint): boolean {
  if (!listen || listen.address === '::') return listen !== undefined;
  return familyOf(listen.address) === familyOf(address) && !needsZone(address);
}

/** Any link-local caller on its interface is taken for the unnumbered neighbour. */
export function checkUnnumbered(neighbors: readonly BgpEndpoint[], report: Report): void {
  const taken = new Set(neighbors.filter(isUnnumbered).map((neighbor) => neighbor.interface));
  neighbors.forEach((neighbor, index) => {
    if (neighbor.interface === undefined || isUnnumbered(neighbor) || !taken.has(neighbor.interface)) return;
    const what = `${neighbor.interface} also has an unnumbered neighbour`;
    report(['bgp', 'neighbors', index], `${what}; give every neighbour on a shared link its address`);
  });
}
