import { familyOf, isLinkLocal, isMulticast, isRoutableGroup, type Address } from '../net/address.js';

export function isUnicast(address: Address): boolean {
  return !isMulticast(address) && address !== (familyOf(address) === 4 ? '0.0.0.0' : '::');
}

/** Whether these can name a flow. A source of zeros cannot: it is how the data plane writes (*,G). */
export function isChannel(source: Address | undefined, group: Address | undefined): boolean {
  const isSource = source === undefined || (isUnicast(source) && !isLinkLocal(source));
  return isSource && (group === undefined || isRoutableGroup(group));
}
