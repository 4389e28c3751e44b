// One sub-domain's list of routers, and how a router's own settings compare with its entry.
import { createHash } from 'node:crypto';
import { isRfc8296 } from '../../bier/header.js';
import type { ListedRouter, SubDomainConfig } from '../../config/types.js';
import { type Address, compareAddresses } from '../../net/address.js';
import type { Membership } from './messages.js';

export function describeRouter({ name, prefix }: ListedRouter): string {
  return name === undefined ? prefix : `${name} (${prefix})`;
}

export class RouterList {
  /** By prefix, so that a router has the same place in every copy of the list. */
  readonly routers: readonly ListedRouter[];
  readonly digest: number;
  private readonly places: ReadonlyMap<Address, number>;

  constructor(
    readonly subDomain: SubDomainConfig,
    readonly ownPrefix: Address,
  ) {
    this.routers = subDomain.routers.toSorted((a, b) => compareAddresses(a.prefix, b.prefix));
    this.places = new Map(this.routers.map(({ prefix }, place) => [prefix, place]));
    const entries = this.routers.map((each) => [
      each.prefix,
      each.bfrId,
      this.bierAddress(each),
      each.firstLabel,
    ]);
    this.digest = createHash('sha256').update(JSON.stringify(entries)).digest().readUInt32BE();
  }

  get others(): ListedRouter[] {
    return this.routers.filter(({ prefix }) => prefix !== this.ownPrefix);
  }

  placeOf(prefix: Address): number | undefined {
    return this.places.get(prefix);
  }

  find(prefix: Address): ListedRouter | undefined {
    return this.routers[this.places.get(prefix) ?? -1];
  }

  /** Absent over MPLS and Ethernet. */
  bierAddress({ address }: Pick<ListedRouter, 'address'>): Address | undefined {
    return isRfc8296(this.subDomain.encapsulation) ? undefined : address;
  }

  ownMembership(): Membership {
    const { id, encapsulation, lengths, phpRequest, tunnel } = this.subDomain;
    const own = this.find(this.ownPrefix);
    return {
      subDomain: id,
      encapsulation,
      bfrId: own?.bfrId,
      address: own && this.bierAddress(own),
      firstLabel: own?.firstLabel,
      lengths: lengths.map(({ bsl }) => bsl),
      php: phpRequest,
      tunnels: tunnel !== undefined,
      listDigest: this.digest,
    };
  }

  /** Why packets that follow this list would be wrong for the router. */
  mismatch(router: ListedRouter, its: Membership | undefined): string | undefined {
    if (!its) return `its sub-domain ${this.subDomain.id} has no list of routers`;
    const pairs = [
      ['encapsulation', its.encapsulation, this.subDomain.encapsulation],
      ['bfr-id', its.bfrId, router.bfrId],
      ['address', its.address, this.bierAddress(router)],
      ['first-label', its.firstLabel, router.firstLabel],
    ] as const;
    const [key, there, here] = pairs.find(([, a, b]) => a !== b) ?? [];
    return key && `its ${key} is ${there ?? 'not set'} in its own file, and ${here ?? 'not set'} in this one`;
  }
}
