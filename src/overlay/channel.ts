import { familyOf, isLinkLocal, isMulticast, isRoutableGroup, type Address } from '../net/address.js';

export function isUnicast(address: Address): boolean {
  return !isMulticast(address) && address !== (familyOf(address) === 4 ? '0.0.0.0' : '::');
}

/** Whether a source and group can name a flow. An all-zero source cannot: the data plane uses it for (*,G). */
export function isChannel(source: Address | undefined, group: Address | undefined): boolean {
  const isSource = source === undefined || (isUnicast(source) && !isLinkLocal(source));
  return isSource && (group === undefined || isRoutableGroup(group));
}
