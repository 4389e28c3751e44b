import type { Address } from '../net/address.js';
import type { Config } from './types.js';

/** The BFR-prefix, the BIER addresses and the outer sources. An address may be more than one of them. */
export function ownAddresses({ bier, instances }: Config): Address[] {
  return [
    bier.prefix,
    ...bier.subDomains.flatMap(({ address }) => address ?? []),
    ...instances.flatMap(({ sourceAddress }) => sourceAddress ?? []),
  ];
}
