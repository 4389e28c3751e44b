// MPLS and Ethernet, whose neighbours are adjacent or behind a tunnel, on IPv4 cores.
import { describe, expect, test } from 'vitest';
import { chain, IsisNetwork, netOf, pduOf } from '../../support/sim/isis.js';

const PLAIN = { subDomains: [] };

describe.each(['mpls', 'ethernet'])('over %s', (encapsulation) => {
  const router = (number, { subDomain = {}, ...options } = {}) => ({
    prefix: `192.0.2.${number}`,
    subDomain: { encapsulation, address: undefined, 'first-label': 1000 * number, ...subDomain },
    ...options,
  });
  const started = (...options) => {
    const result = chain(options.map((each, index) => router(index + 1, each)));
    result.network.start(5000);
    return result;
  };
  const tableOf = ({ routing }) => routing.underlay.tables[0];

  test.each([
    [{}, 135],
    [{ 'multi-topology': true }, 135],
    [{ topology: 3 }, 235],
  ])('with %j, TLV %d brings IPv4 routes and the labels of the next router', (isis, type) => {
    const { routers, links } = started({ isis }, { isis }, { isis });
    const nextHops = [{ interface: 'link1', address: '10.0.1.2' }];
    expect([...routers[0].routing.routes.keys()].sort()).toEqual([
      '10.0.2.0/24',
      '192.0.2.2/32',
      '192.0.2.3/32',
    ]);
    expect(routers[0].routing.routes.get('192.0.2.3/32')).toMatchObject({ metric: 20, nextHops });
    const neighbors = [{ address: '192.0.2.2', firstBiftId: 2000, links: nextHops }];
    expect(tableOf(routers[0]).routes).toMatchObject([2, 3].map((bfrId) => ({ bfrId, neighbors })));
    const types = links[0].sent.flatMap(({ frame }) => pduOf(frame).tlvs.map((tlv) => tlv.type));
    expect(new Set(types.filter((each) => [135, 235, 236, 237].includes(each)))).toEqual(new Set([type]));
  });

  test.each([
    ['lacks BIER', PLAIN, {}],
    ['asks for PHP', { subDomain: { 'php-request': true } }, { 2: [2] }],
    ['has another length', { subDomain: { bsl: 4096 } }, {}],
  ])('a router that %s blocks the way', (_, middle, routes) => {
    const [first] = started({}, middle, {}).routers;
    expect(first.bierRoutes()).toEqual(routes);
    expect(tableOf(first).blocked).toMatchObject([{ bfrId: 3, problem: 'it needs a tunnel through r2' }]);
  });

  test('of equal-cost paths, only those that start at a BIER router are used', () => {
    const network = new IsisNetwork();
    const [a, plain, b, c] = [{}, PLAIN, {}, {}].map((each, index) =>
      network.router(router(index + 1, each)),
    );
    network.link([a, plain]);
    network.link([plain, b]);
    network.link([a, b], { metric: 20 });
    network.link([b, c]);
    network.start(5000);
    expect(a.routing.routes.get('192.0.2.3/32').nextHops).toHaveLength(2);
    const neighbors = [{ address: '192.0.2.3', links: [{ interface: 'link3', address: '10.0.3.3' }] }];
    expect(tableOf(a).routes).toMatchObject([3, 4].map((bfrId) => ({ bfrId, neighbors })));
  });

  test('a BFER in another area is reached with the labels of the border router', () => {
    const areas = [
      [1, 1],
      [1, '1-2'],
      [2, '1-2'],
      [2, 1],
    ];
    const { routers } = started(
      ...areas.map(([area, level], index) => ({ isis: { net: netOf(index + 1, area), level } })),
    );
    expect(routers[0].bierRoutes()).toEqual({ 2: [2], 3: [2], 4: [2] });
    expect(routers[1].bierRoutes()).toEqual({ 1: [1], 3: [3], 4: [3] });
    expect(routers[0].routing.routes.has('0.0.0.0/0')).toBe(true);
  });

  test('a neighbour in another subnet carries no routes, and the reason is shown', () => {
    const { network, routers, links } = started({}, {});
    links[0].ports[1].set({ addresses: [{ address: '10.9.9.9', length: 24 }] });
    network.advance(5000);
    expect(routers[0].bierRoutes()).toEqual({});
    expect(routers[0].isis.neighbors()).toMatchObject([
      { reason: "it has no IPv4 address in this interface's subnet" },
    ]);
  });
});

describe('over MPLS with tunnel: udp', () => {
  const router = (number, { subDomain = {}, ...options } = {}) => ({
    prefix: `192.0.2.${number}`,
    subDomain: {
      encapsulation: 'mpls',
      tunnel: 'udp',
      address: undefined,
      'first-label': 1000 * number,
      ...subDomain,
    },
    ...options,
  });
  const started = (...options) => {
    const result = chain(options.map((each, index) => router(index + 1, each)));
    result.network.start(5000);
    return result.routers;
  };
  /** By BFR-id, the label of each neighbour and how it is reached. */
  const waysOf = ({ routing }) =>
    Object.fromEntries(
      routing.underlay.tables[0].routes.map(({ bfrId, neighbors }) => [
        bfrId,
        neighbors.map(
          ({ firstBiftId, isTunnelled, links }) =>
            `${firstBiftId} ${isTunnelled && !links ? 'udp' : links[0].interface}`,
        ),
      ]),
    );

  test.each([
    ['lacks BIER', PLAIN, {}],
    ['asks for PHP', { subDomain: { 'php-request': true } }, { 2: ['2000 link1'] }],
    ['has another length', { subDomain: { bsl: 4096 } }, {}],
  ])('a router that %s is crossed, as far as the next BIER router', (_, middle, ways) => {
    const [first] = started({}, middle, {}, {});
    expect(waysOf(first)).toEqual({ ...ways, 3: ['3000 udp'], 4: ['3000 udp'] });
    expect(first.routing.underlay.tables[0].blocked).toEqual([]);
  });

  test('equal-cost paths may mix a link and a tunnel', () => {
    const network = new IsisNetwork();
    const [a, plain, b, c] = [{}, PLAIN, {}, {}].map((each, index) =>
      network.router(router(index + 1, each)),
    );
    for (const ends of [
      [a, plain],
      [plain, c],
      [a, b],
      [b, c],
    ])
      network.link(ends);
    network.start(5000);
    expect(waysOf(a)).toEqual({ 3: ['3000 link3'], 4: ['3000 link3', '4000 udp'] });
  });

  test('a BFER behind a border router without BIER is the tunnel’s end', () => {
    const at = (number, area, level, more = {}) => ({ isis: { net: netOf(number, area), level }, ...more });
    const [first] = started(at(1, 1, 2), at(2, 2, '1-2', PLAIN), at(3, 2, 1));
    expect(waysOf(first)).toEqual({ 3: ['3000 udp'] });
  });
});
