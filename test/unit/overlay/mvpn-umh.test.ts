import { expect, test } from 'vitest';
import { parsePrefix } from '../../../src/net/address.js';
import { UmhRoutes } from '../../../src/overlay/mvpn/umh.js';

test('a longer route from another AS does not take a source of public from its PE, or from this site', () => {
  const routes = new UmhRoutes();
  const learn = (prefix, ...paths) =>
    routes.update(
      'ipv4-unicast',
      { type: 'prefix', prefix: parsePrefix(prefix) },
      paths.map((attributes) => ({ attributes })),
    );
  learn('10.0.4.0/24', { nextHop: '2001:db8::1', routeImport: { address: '2001:db8::1', number: 0 } });
  learn('10.0.4.2/32', { nextHop: '2001:db8::9', asPath: [{ type: 'sequence', numbers: [65099] }] });
  expect(routes.candidates('10.0.4.2')).toMatchObject({ length: 24, routes: [{ pe: '2001:db8::1' }] });
  learn('10.0.4.0/24');
  expect(routes.candidates('10.0.4.2')).toMatchObject({ length: 0, routes: [{ pe: '2001:db8::9' }] });
  learn('10.0.4.2/32');
  expect(routes.candidates('10.0.4.2')).toBeUndefined();
});
