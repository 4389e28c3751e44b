// The BIER attributes that this router sends: on its own routes, and on those that it passes on.
import type { Attributes, BierSubDomain, GBierSubDomain } from '../../bgp/attributes.js';
import { type Rewrite, type Route, unicastRoute } from '../../bgp/client.js';
import { bslCode } from '../../bier/bitstring.js';
import { overIpv6, staticBiftId } from '../../bier/header.js';
import type { BierRoute } from '../../bier/routes.js';
import { type BfrIdRange, mergeRanges } from '../../config/bfr-ids.js';
import type { BgpBierConfig } from '../../config/sections/bgp-bier.js';
import type { BierConfig, SubDomainConfig } from '../../config/types.js';
import { type Address, hostPrefix } from '../../net/address.js';
import { defectOf } from './received.js';

type Ipv6SubDomain = SubDomainConfig & { readonly address: Address };

/** By sub-domain. */
export interface Reach {
  /** The BFERs of this AS. */
  readonly interior: ReadonlyMap<number, readonly BierRoute[]>;
  /** The BFR-ids behind this router's external peers. */
  readonly foreign: ReadonlyMap<number, readonly BfrIdRange[]>;
}

export function rangesOf(bfrIds: readonly number[]): BfrIdRange[] {
  return mergeRanges(bfrIds.map((bfrId) => [bfrId, bfrId]));
}

/** Says that a BFR-id is reached through this router. The BIER next hop is where packets are addressed. */
function throughSelf({ id, address, lengths }: Ipv6SubDomain, bfrId: number): BierSubDomain {
  const encapsulations = lengths.map(({ bsl, maxSi }) => {
    return { type: 'non-mpls' as const, maxSi, bslCode: bslCode(bsl), firstBiftId: staticBiftId(id, bsl, 0) };
  });
  return { subDomain: id, bfrId, nextHop: address, encapsulations };
}

function withRanges(subDomain: Ipv6SubDomain, ranges: readonly BfrIdRange[] = []): GBierSubDomain {
  const { id, bfrId = 0, address } = subDomain;
  const lengths = subDomain.lengths.map(({ bsl, maxSi }) => ({ bslCode: bslCode(bsl), maxSi }));
  return { subDomain: id, bfrId, lengths, address, ranges };
}

/** The BFR-prefix with its attributes, the BIER addresses, and in attribute 41 a route for each interior BFER. */
export function ownRoutes(bier: BierConfig, config: BgpBierConfig, { interior, foreign }: Reach): Route[] {
  const using = (code: number): Ipv6SubDomain[] =>
    overIpv6(bier.subDomains).filter(({ id }) => config.attributes.get(id) === code);
  const gBier = (rangesFor: (id: number) => readonly BfrIdRange[] | undefined): Attributes => {
    const entries = using(67).map((subDomain) => withRanges(subDomain, rangesFor(subDomain.id)));
    return entries.length > 0 ? { gBier: entries } : {};
  };
  const subDomains = using(41).map((subDomain) => throughSelf(subDomain, subDomain.bfrId ?? 0));
  const self: Route = {
    ...unicastRoute(hostPrefix(bier.prefix), {
      ...(subDomains.length > 0 && { bier: { subDomains } }),
      ...gBier((id) => config.ranges.get(id) ?? rangesOf((interior.get(id) ?? []).map(({ bfrId }) => bfrId))),
    }),
    internal: gBier((id) => (config.distribute === 'ibgp' ? foreign.get(id) : [])),
  };

  const bfers = new Map<Address, BierSubDomain[]>();
  for (const subDomain of using(41)) {
    for (const { prefix, bfrId } of interior.get(subDomain.id) ?? []) {
      if (prefix !== undefined)
        bfers.set(prefix, [...(bfers.get(prefix) ?? []), throughSelf(subDomain, bfrId)]);
    }
  }
  const proxied = Array.from(bfers, ([prefix, entries]): Route => ({
    ...unicastRoute(hostPrefix(prefix), { bier: { subDomains: entries } }),
    // Inside the AS it must not hide what the BFER says itself.
    internal: { bier: undefined, origin: 'incomplete' },
  }));
  const addresses = overIpv6(bier.subDomains).map(({ address }) => unicastRoute(hostPrefix(address), {}));
  return [...addresses, ...proxied, self];
}

/** RFC 9793 §4: this router's entries replace those that it can serve, and the others keep their next hop. */
function passOn(entry: BierSubDomain, subDomain: Ipv6SubDomain, prefix: Address): BierSubDomain {
  const own = throughSelf(subDomain, entry.bfrId);
  const encapsulations = entry.encapsulations.map((block) => {
    const served = own.encapsulations.find(
      (each) => each.type === block.type && each.bslCode === block.bslCode,
    );
    return served ?? { ...block, nextHop: block.nextHop ?? entry.nextHop ?? prefix };
  });
  return { ...entry, nextHop: own.nextHop, encapsulations };
}

/** `isBorder` says that peers have a route to this router's BIER addresses. A reflector stays off the path. */
export function rewriter({ subDomains }: BierConfig, isBorder: boolean): Rewrite {
  return ({ attributes: { bier, gBier, asPath }, peer }, to, nlri) => {
    // Inside an AS, ranges are the BFR-ids of the others, which must not hear them back.
    const hasForeignRanges = to.external && !asPath?.length && gBier?.some(({ ranges }) => ranges.length > 0);
    const changes: Attributes = hasForeignRanges ? { gBier: undefined } : {};
    const crossesBorder = isBorder && (to.external || peer?.external);
    if (!bier || !crossesBorder || nlri.type !== 'prefix' || defectOf(bier.subDomains)) return changes;
    const entries = bier.subDomains.map((entry) => {
      const subDomain = overIpv6(subDomains).find(({ id }) => id === entry.subDomain);
      return subDomain ? passOn(entry, subDomain, nlri.prefix.address) : entry;
    });
    return { ...changes, bier: { ...bier, subDomains: entries } };
  };
}
