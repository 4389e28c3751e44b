import { expect, test } from 'vitest';
import { formatPrefix } from '../../../src/net/address.js';
import { onLinkPrefixes } from '../../../src/net/link.js';

test.each([
  [{ address: '10.13.0.1', length: 24 }, ['10.13.0.0/24']],
  [{ address: '10.13.0.1', length: 32, peer: '10.13.9.2' }, ['10.13.9.2/32', '10.13.0.1/32']],
  [{ address: '10.13.0.1', length: 24, peer: '10.13.9.2' }, ['10.13.9.0/24', '10.13.0.1/32']],
  [{ address: 'fd00::1', length: 128, peer: 'fd09::2' }, ['fd09::2/128', 'fd00::1/128']],
  [{ address: 'fd00::1', length: 64, peer: 'fd00::2' }, ['fd00::/64']],
])('the on-link prefixes of %o are %o', (address, prefixes) => {
  expect(onLinkPrefixes([address]).map(formatPrefix)).toEqual(prefixes);
});
