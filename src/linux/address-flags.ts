import { existsSync, readFileSync } from 'node:fs';
import { type Address, addressFromBytes } from '../net/address.js';

const TABLE = '/proc/thread-self/net/if_inet6';
/** IFA_F_TEMPORARY, IFA_F_DADFAILED and IFA_F_DEPRECATED. */
const UNSTABLE = 0x01 | 0x08 | 0x20;

/** The IPv6 addresses by which no other machine should know this one. */
export function unstableAddresses(): Set<Address> {
  const rows = existsSync(TABLE) ? readFileSync(TABLE, 'utf8').split('\n') : [];
  return new Set(
    rows.flatMap((row) => {
      const [hex = '', , , , flags = '0'] = row.split(/\s+/);
      return parseInt(flags, 16) & UNSTABLE ? addressFromBytes(Buffer.from(hex, 'hex')) : [];
    }),
  );
}
