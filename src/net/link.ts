import {
  type Address,
  familyOf,
  formatPrefix,
  hostPrefix,
  type Mac,
  networkOf,
  type Prefix,
} from './address.js';

/** An interface's address, with the length of its subnet. */
export interface LinkAddress extends Prefix {
  /** The far end of a point-to-point address, as in `ip address add A peer B/32`. */
  readonly peer?: Address;
}

/**
 * The on-link prefixes of these addresses, link-local ones included. The length of a point-to-point address
 * applies to its peer. Linux then gives the local address no subnet in IPv4, and a subnet of the same length
 * in IPv6.
 */
export function onLinkPrefixes(addresses: readonly LinkAddress[]): Prefix[] {
  const prefixes = addresses.flatMap(({ address, length, peer }) => {
    if (peer === undefined) return { address, length };
    return [{ address: peer, length }, familyOf(address) === 4 ? hostPrefix(address) : { address, length }];
  });
  return [...new Map(prefixes.map(networkOf).map((prefix) => [formatPrefix(prefix), prefix])).values()];
}

export interface LinkState {
  /** The interface exists, is enabled and has carrier. */
  readonly up: boolean;
  readonly mtu: number;
  readonly mac: Mac;
  /** Usable addresses of both families, link-local ones included. `onLinkPrefixes` gives their subnets. */
  readonly addresses: readonly LinkAddress[];
}

export interface LinkListener {
  /** A whole Ethernet frame from another station. The listener may keep the buffer. */
  frame(frame: Buffer): void;
  stateChanged(): void;
}

/** An Ethernet interface as one protocol sees it. */
export interface Link {
  readonly name: string;
  readonly state: LinkState;
  /** Sends a whole Ethernet frame, best effort. */
  send(frame: Buffer): void;
  /** Replaces the listener; undefined stops listening. */
  listen(listener: LinkListener | undefined): void;
}
