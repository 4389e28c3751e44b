import { familyOf } from '../../net/address.js';
import { internetChecksum, upperLayerChecksum } from '../../net/checksum.js';
import { PIM_PROTOCOL, type Endpoints } from './messages.js';

/** RFC 7761 §4.9: only IPv6 has a pseudo-header. It is 0 over bytes that hold a correct checksum. */
export function pimChecksum(bytes: Buffer, { source, destination }: Endpoints): number {
  return familyOf(source) === 4
    ? internetChecksum(bytes)
    : upperLayerChecksum(source, destination, PIM_PROTOCOL, bytes);
}
