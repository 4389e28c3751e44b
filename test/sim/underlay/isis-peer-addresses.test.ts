import { expect, test } from 'vitest';
import { chain } from '../../support/sim/isis.js';

test('routers on unnumbered links route through their peers', () => {
  const prefixOf = (number) => `192.0.2.${number}`;
  const subDomain = { encapsulation: 'mpls', address: undefined, 'first-label': 1000 };
  const { network, routers, links } = chain(
    [1, 2, 3].map((number) => ({ prefix: prefixOf(number), subDomain })),
  );
  for (const { ports } of links) {
    ports.forEach((port, end) => {
      const [address, peer] = [port, ports[1 - end]].map(({ router }) => prefixOf(router.number));
      port.set({ addresses: [{ address, peer, length: 32 }] });
    });
  }
  network.start(5000);
  const routes = Array.from(routers[0].routing.routes, ([prefix, { nextHops }]) => [
    prefix,
    nextHops[0].address,
  ]);
  expect(Object.fromEntries(routes)).toEqual({ '192.0.2.2/32': '192.0.2.2', '192.0.2.3/32': '192.0.2.2' });
  expect(routers[0].bierRoutes()).toEqual({ 2: [2], 3: [2] });
});
