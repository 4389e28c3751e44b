import { expect, test, vi } from 'vitest';
import { KernelRoutes, ROUTE_OWNERS } from '../../../src/rib/kernel-routes.js';
import { formatPrefix } from '../../../src/net/address.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

// The context's `netlink` is a list, which stands for the kernel and gets a line for each request.
vi.mock('../../../src/linux/netlink.js', () => ({ watchEvents: () => undefined }));
vi.mock('../../../src/linux/routes.js', () => {
  const note = (verb) => (requests, key) => requests.push(`${verb} ${formatPrefix(key.prefix)}`);
  return { addRoute: note('add'), replaceRoute: note('replace'), deleteRoute: note('delete') };
});

function routesVia(gateways) {
  return new Map(
    Object.entries(gateways).map(([text, gateway]) => {
      const [address, length] = text.split('/');
      const nextHops = [{ interface: 'east', address: gateway }];
      return [text, { prefix: { address, length: Number(length) }, nextHops }];
    }),
  );
}

test('the way to an urgent address is written at once, and the other changes follow', () => {
  const [clock, requests] = [new VirtualClock(), []];
  const context = {
    clock,
    netlink: requests,
    claimRoutes: () => undefined,
    restart: { isPending: () => false },
    interfaces: () => [{ name: 'east', ifindex: 2, up: true }],
    onInterfacesChanged: () => undefined,
  };
  const routes = new KernelRoutes(context, ROUTE_OWNERS.isis);
  const before = [
    '2001:db8:b::2/128',
    '2001:db8:b::/64',
    '2001:db8::/32',
    '2001:db8::3/128',
    '2001:db8::4/128',
  ];
  routes.set(routesVia(Object.fromEntries(before.map((prefix) => [prefix, 'fe80::1']))));
  clock.advance(100);
  expect(requests.splice(0)).toEqual(before.map((prefix) => `add ${prefix}`));

  const after = { '2001:db8::/32': 'fe80::2', '2001:db8:b::/64': 'fe80::2', '2001:db8::3/128': 'fe80::1' };
  routes.set(routesVia(after), ['2001:db8:b::2']);
  expect(requests.splice(0)).toEqual(['delete 2001:db8:b::2/128', 'replace 2001:db8:b::/64']);
  clock.advance(10);
  expect([requests, routes.isSettled]).toEqual([[], false]);
  routes.proceed();
  clock.advance(1);
  expect(requests).toEqual(['replace 2001:db8::/32', 'delete 2001:db8::4/128']);
  expect(routes.isSettled).toBe(true);
});
