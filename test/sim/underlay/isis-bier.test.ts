import { describe, expect, test } from 'vitest';
import { Directory } from '../../../src/oam/directory.js';
import { addressBytes, hostPrefix } from '../../../src/net/address.js';
import { seal } from '../../../src/underlay/isis/packet/authentication.js';
import { encodeBierInfo } from '../../../src/underlay/isis/packet/bier-info.js';
import { PLAIN_BIER_INFO } from '../../../src/underlay/link-state/bier-info.js';
import { encodeNeighbor, encodePrefix } from '../../../src/underlay/isis/packet/lsp-content.js';
import { bierAddress, chain, IsisNetwork, netOf, pduOf, systemId } from '../../support/sim/isis.js';

const PLAIN = () => ({ subDomains: [] });

function started(options) {
  const result = chain(options);
  result.network.start(5000);
  return result;
}

test.each([
  ['runs BIER', {}, { 2: [2], 1000: [2] }],
  ['has no BFR-id', { subDomain: { 'bfr-id': undefined } }, { 1000: [2] }],
  ['lacks BIER', PLAIN(), { 1000: [3] }],
  ['asks for PHP', { subDomain: { 'php-request': true } }, { 2: [2], 1000: [3] }],
  ['has another sub-domain', { subDomain: { id: 2 } }, { 1000: [3] }],
  ['has another length', { subDomain: { bsl: 64 } }, { 1000: [3] }],
  ['has another encapsulation', { subDomain: { encapsulation: 'g-bier' } }, { 1000: [3] }],
  ['has too few sets', { subDomain: { 'max-si': 0 } }, { 2: [2], 1000: [3] }],
  [
    'has other code points',
    { isis: { 'code-points': { 'end-bier': 33, encapsulation: 66 } } },
    { 1000: [3] },
  ],
  ['is overloaded', { isis: { overload: true } }, { 2: [2] }],
])('past a router that %s', (_, middle, routes) => {
  const { routers } = started([{}, middle, { subDomain: { 'bfr-id': 1000 } }]);
  expect(routers[0].bierRoutes()).toEqual(routes);
});

test.each([
  [{ 'code-points': { 'end-bier': 33, encapsulation: 66 } }, 236],
  [{ 'multi-topology': true }, 237],
])('routers that agree on %j route, with TLV %i', (isis, type) => {
  const { routers, links } = started([{ isis }, { isis }]);
  expect(routers[0].bierRoutes()).toEqual({ 2: [2] });
  const types = links[0].sent.flatMap(({ frame }) => pduOf(frame).tlvs.map((tlv) => tlv.type));
  expect(new Set(types.filter((each) => each === 236 || each === 237))).toEqual(new Set([type]));
});

test('each sub-domain and length has its own routes', () => {
  const both = (number) => ({
    subDomains: [
      { id: 1, 'bfr-id': number, bsl: [64, 256] },
      { id: 2, 'bfr-id': 100 + number, encapsulation: 'g-bier', address: `2001:db8:c::${number}` },
    ],
  });
  const { routers } = started([both(1), {}, both(3)]);
  expect([0, 1, 2].map((table) => routers[0].bierRoutes(table))).toEqual([
    { 3: [3] },
    { 2: [2], 3: [2] },
    { 103: [3] },
  ]);
});

test('equal-cost paths give several neighbours, or several next hops to one', () => {
  const network = new IsisNetwork();
  const [a, b, plain, d] = [{}, {}, PLAIN(), {}].map((options) => network.router(options));
  for (const ends of [
    [a, b],
    [a, b],
    [a, plain],
    [b, d],
    [plain, d],
  ])
    network.link(ends);
  network.start();
  expect(a.bierRoutes()).toEqual({ 2: [2], 4: [2, 4] });
  const interfaces = (number) =>
    a.routing.routes.get(`${bierAddress(number)}/128`).nextHops.map((hop) => hop.interface);
  expect([interfaces(2), interfaces(4)]).toEqual([
    ['link1', 'link2'],
    ['link1', 'link2', 'link3'],
  ]);
});

test("a router's addresses are routed, and its prefix and BIER address made known", () => {
  const instances = [{ name: 'red', 'source-address': '2001:db8:a::2' }];
  const { network, routers, links } = started([{}, { instances }]);
  const { addresses } = links[0].ports[1].state;
  links[0].ports[1].set({ addresses: [...addresses, { address: '2001:db8:f::2', length: 64 }] });
  network.advance(1000);
  expect([...routers[0].routing.routes.keys()]).toEqual([
    '2001:db8::2/128',
    '2001:db8:b::2/128',
    '2001:db8:a::2/128',
    '2001:db8:f::/64',
  ]);
  expect(routers[0].routing.underlay).toMatchObject({
    bfrPrefixes: ['2001:db8::2'],
    bierAddresses: ['2001:db8:b::2'],
  });
});

describe('a duplicate BFR-id', () => {
  const duplicates = (router) => router.warnings.filter(({ message }) => message === 'duplicate BFR-id');

  test('gets no route, is logged with both names, and leaves its routers in transit', () => {
    const { network, routers } = started([
      {},
      { subDomain: { 'bfr-id': 7 } },
      { subDomain: { 'bfr-id': 7 } },
      {},
    ]);
    expect(routers[0].bierRoutes()).toEqual({ 4: [2] });
    for (const router of routers)
      expect(duplicates(router)).toMatchObject([{ bfrId: 7, routers: ['r2', 'r3'] }]);
    routers[2].reconfigure({ subDomain: {} });
    network.advance(1000);
    expect(routers[0].bierRoutes()).toEqual({ 3: [2], 4: [2], 7: [2] });
  });

  test('is not advertised while another router is known to have it', () => {
    const { network, routers } = started([{}, {}, {}]);
    routers[1].reconfigure({ subDomain: { 'bfr-id': 3 } });
    network.advance(2000);
    expect(routers[0].routing.underlay.tables[0].routes).toMatchObject([{ bfrId: 3, name: 'r3' }]);
    expect(duplicates(routers[1])).toMatchObject([{ routers: ['r2', 'r3'] }]);
    routers[2].crash();
    network.advance(33_000);
    expect(routers[0].routing.underlay.tables[0].routes).toMatchObject([{ bfrId: 3, name: 'r2' }]);
  });

  test.each([1, 2])('stays with its holder when router %i of the two restarts', (which) => {
    const { network, routers } = started([{}, {}, {}]);
    routers[1].reconfigure({ subDomain: { 'bfr-id': 3 } });
    network.advance(2000);
    routers[which].crash();
    routers[which].start(routers[which].checkpoint);
    network.advance(5000);
    expect(routers[which].isis.summary().settled).toBe(true);
    expect(routers[0].routing.underlay.tables[0].routes).toMatchObject([{ bfrId: 3, name: 'r3' }]);
  });

  test('is not left to the other router by a restart, if both advertised it', () => {
    const { network, routers } = started([{}, { subDomain: { 'bfr-id': 3 } }, {}]);
    routers[2].crash();
    routers[2].start(routers[2].checkpoint);
    network.advance(5000);
    expect(routers[2].isis.summary().settled).toBe(true);
    expect(routers[0].bierRoutes()).toEqual({});
  });
});

test("BFR-id ranges lead to their border router, but a router's own BFR-id wins", () => {
  const { network, routers } = started([{}, {}, {}]);
  const ranges = [[1, 4], ...Array.from({ length: 60 }, (_, index) => [100 + 2 * index, 100 + 2 * index])];
  routers[2].isis.setExternal({ prefixes: [], ranges: new Map([[1, ranges]]) });
  network.advance(1000);
  const ranged = Object.fromEntries(ranges.slice(1).map(([bfrId]) => [bfrId, [3]]));
  expect(routers[1].bierRoutes()).toEqual({ 1: [1], 3: [3], 4: [3], ...ranged });
});

test('a range in level 1 goes before a nearer one in level 2, on every router alike', () => {
  const network = new IsisNetwork();
  const [far, outer, inner, near] = [2, 2, '1-2', '1-2'].map((level) => network.router({ isis: { level } }));
  network.link([far, outer], { metric: 40 });
  network.link([outer, inner]);
  network.link([inner, near], { ports: [{ level: 2 }] });
  network.link([inner, near], { metric: 100, ports: [{ level: 1 }] });
  network.start(0);
  for (const { isis } of [far, near]) isis.setExternal({ prefixes: [], ranges: new Map([[1, [[9, 9]]]]) });
  network.advance(5000);
  // By metric alone, these two would send the packet to each other.
  expect([outer.bierRoutes()[9], inner.bierRoutes()[9]]).toEqual([[3], [4]]);
});

test('a BFR-prefix that two routers have as their own is logged with both names', () => {
  const { network, routers } = started([{}, {}, {}]);
  const { prefix } = routers[1].settings;
  routers[2].isis.configure({ ...routers[2].settings, prefix });
  network.advance(2000);
  for (const { warnings } of routers) {
    expect(warnings).toEqual([{ message: 'duplicate BFR-prefix', prefix, routers: ['r2', 'r3'] }]);
  }
});

describe('two areas joined at level 2', () => {
  const areas = (more = {}) =>
    started(
      [
        [1, 1],
        [1, '1-2'],
        [3, 2],
        [2, '1-2'],
        [2, 1],
      ].map(([area, level], index) => ({
        isis: { net: netOf(index + 1, area), level, ...more },
        instances: [{ name: 'red', 'source-address': `2001:db8:a::${index + 1}` }],
      })),
    );

  test('BIER is leaked both ways, and other prefixes up only', () => {
    const { network, routers } = areas();
    expect(routers[0].bierRoutes()).toEqual({ 2: [2], 3: [2], 4: [2], 5: [2] });
    expect(routers[2].bierRoutes()).toEqual({ 1: [2], 2: [2], 4: [4], 5: [4] });
    expect(routers[1].bierRoutes()).toEqual({ 1: [1], 3: [3], 4: [3], 5: [3] });
    const has = (router, prefix) => router.routing.routes.has(prefix);
    expect([
      has(routers[0], '::/0'),
      has(routers[0], '2001:db8:a::5/128'),
      has(routers[1], '2001:db8:a::5/128'),
    ]).toEqual([true, false, true]);
    expect(routers.flatMap(({ warnings }) => warnings)).toEqual([]);

    routers[4].crash();
    network.advance(36_000);
    expect(routers[0].bierRoutes()).toEqual({ 2: [2], 3: [2], 4: [2] });
  });

  test('ping and trace do not name a leaked BFR-prefix after its border router', () => {
    const namesAt = ({ isis }) => {
      const directory = new Directory(isis.domain(), 1);
      return [1, 2, 3, 4, 5].map((bfrId) => directory.bfer(bfrId).name);
    };
    const { routers } = areas();
    expect(namesAt(routers[1])).toEqual(['r1', 'r2', 'r3', 'r4', undefined]);
    expect(namesAt(routers[2])).toEqual([undefined, 'r2', 'r3', 'r4', undefined]);
  });

  test.each([
    ['all', true, ['2', '3', '4', '5']],
    ['none', false, ['2']],
  ])('leak-into-level-1: %s', (policy, hasSource, bfrIds) => {
    const [first] = areas({ 'leak-into-level-1': policy }).routers;
    expect([first.routing.routes.has('2001:db8:a::5/128'), Object.keys(first.bierRoutes())]).toEqual([
      hasSource,
      bfrIds,
    ]);
  });

  test('what two border routers leak is no duplicate, and does not circle between them', () => {
    const network = new IsisNetwork();
    const [inner, left, right, outer] = [
      [1, 1],
      [1, '1-2'],
      [1, '1-2'],
      [2, 2],
    ].map(([area, level], index) => network.router({ isis: { net: netOf(index + 1, area), level } }));
    for (const border of [left, right]) for (const other of [inner, outer]) network.link([border, other]);
    network.start(5000);
    expect([inner.bierRoutes()[4], outer.bierRoutes()[1]]).toEqual([
      [2, 3],
      [2, 3],
    ]);
    outer.crash();
    network.advance(36_000);
    expect(inner.bierRoutes()).toEqual({ 2: [2], 3: [3] });
  });
});

describe("another vendor's BIER Info", () => {
  const range = (first, more = {}) => ({ bsl: 256, maxSi: 3, first, ...more });
  const flags = (value) => [{ type: 4, value: Buffer.of(value) }];

  /** Replaces the LSP of the router at a port with one that lists these neighbours and prefixes. */
  function impersonate(port, { level = 2, neighbors, prefixes, more = [] }) {
    const entries = [
      ...neighbors.map((number) => encodeNeighbor({ topology: 0, id: `${systemId(number)}.00`, metric: 10 })),
      ...prefixes.map(encodePrefix),
    ];
    const tlvs = entries.map(({ type, header, bytes }) => ({ type, value: Buffer.concat([header, bytes]) }));
    const id = `${systemId(port.router.number)}.00-00`;
    const header = { kind: 'lsp', level, id, sequence: 99, lifetime: 99, checksum: 0, flags: 3 };
    // It would answer the acknowledgement with an LSP of its own.
    port.listen(undefined);
    port.sendPdu(seal({ ...header, tlvs: [...tlvs, ...more] }, []));
    port.router.network.advance(1000);
  }

  // Without attribute flags. r2 lists 2001:db8::2 as its address, and has that prefix at metric 10.
  test.each([
    ['that it lists is its own', 2, 2, 10, 2],
    ['at metric 0 is its own', 2, 7, 0, 7],
    ['in level 1 is its own', 1, 7, 20, 7],
    ['that is as cheap as its own may still be leaked', 2, 7, 10, 3],
  ])('on a prefix %s', (_, level, number, metric, neighbor) => {
    const { routers, links } = started([{}, PLAIN(), {}].map((each) => ({ ...each, isis: { level } })));
    const info = { subDomain: 1, bfrId: 9, ipv6: [range(0)], endBier: [bierAddress(number)] };
    const subTlvs = encodeBierInfo({ ...PLAIN_BIER_INFO, ...info }, routers[0].settings.codePoints);
    const host = (last) => ({ topology: 0, prefix: hostPrefix(`2001:db8::${last}`) });
    impersonate(links[0].ports[1], {
      level,
      neighbors: [1, 3],
      prefixes: [
        { ...host(number), metric, subTlvs },
        { ...host(2), metric: 10, subTlvs: [] },
      ],
      more: [{ type: 232, value: addressBytes('2001:db8::2') }],
    });
    expect(routers[0].bierRoutes()).toEqual({ 3: [neighbor], 9: [number] });
  });

  /** r1's view once r2's neighbour r3 is replaced by a foreign router with BFR-id 9. */
  function routeFor({ info = {}, length = 128, before = [], isis = {}, topology = 0, raw = undefined }) {
    const { routers, links } = started([{ isis }, PLAIN(), PLAIN()]);
    const full = {
      ...PLAIN_BIER_INFO,
      subDomain: 1,
      bfrId: 9,
      ipv6: [range(0)],
      endBier: [bierAddress(3)],
      ...info,
    };
    const subTlvs = [...before, ...(raw ?? encodeBierInfo(full, routers[0].settings.codePoints))];
    const prefixes = [{ topology, prefix: { address: '2001:db8::3', length }, metric: 0, subTlvs }];
    impersonate(links[1].ports[1], { neighbors: [2], prefixes });
    const [{ routing, warnings }] = routers;
    return { neighbor: routing.underlay.tables[0].routes[0]?.neighbors[0], reason: warnings[0]?.reason };
  }

  test.each([
    ['with the N flag', { before: flags(0x20) }, {}],
    [
      'with the R flag, if allowed',
      { before: flags(0x60), isis: { 'accept-readvertised-bier': true } },
      { name: undefined },
    ],
    ['with MPLS beside BIERv6', { info: { mpls: [range(16000)] } }, {}],
    ['with BIFT-ids of its own', { info: { ipv6: [range(5000)] } }, { firstBiftId: 5000 }],
    ['with a PHP request', { info: { phpRequest: true } }, { php: true }],
  ])('is used %s', (_, variant, neighbor) => {
    expect(routeFor(variant)).toEqual({
      neighbor: {
        address: bierAddress(3),
        prefix: '2001:db8::3',
        php: false,
        name: systemId(3),
        ...neighbor,
      },
    });
  });

  test.each([
    ['the prefix is not a host prefix', { length: 127 }],
    ['the prefix lacks the N flag', { before: flags(0) }],
    ['the prefix has the R flag; to use it, set isis.accept-readvertised-bier', { before: flags(0x60) }],
    ['it is in topology 2, and here in 0', { topology: 2 }],
    ['its BAR or IPA is not 0', { info: { bierAlgorithm: 1 } }],
    ['its BAR or IPA is not 0', { info: { igpAlgorithm: 128 } }],
    ['a BitString length is repeated', { info: { ipv6: [range(0), range(5000)] } }],
    ['a BitString length is repeated', { info: { mpls: [range(16), range(5000)] } }],
    ['a range passes 20 bits', { info: { ipv6: [range(0xffffd)] } }],
    ['its label ranges overlap', { info: { mpls: [range(100), range(103, { bsl: 64 })] } }],
    ['its BIFT-id ranges overlap', { info: { ipv6: [range(100), range(103, { bsl: 64 })] } }],
    ['the BIER address is repeated', { info: { endBier: [bierAddress(3), bierAddress(4)] } }],
    ['it has an IPv6 encapsulation but no BIER address', { info: { endBier: [] } }],
    [expect.stringContaining('it is malformed'), { raw: [{ type: 32, value: Buffer.of(0, 0, 1, 0) }] }],
  ])('is ignored because %s', (reason, variant) => {
    expect(routeFor(variant)).toEqual({ reason });
  });

  test('over MPLS, one BFR-id on prefixes of both families is no duplicate', () => {
    const { routers, links } = started([{ subDomain: { encapsulation: 'mpls' } }, PLAIN()]);
    const info = { ...PLAIN_BIER_INFO, subDomain: 1, bfrId: 9, mpls: [range(16)] };
    const subTlvs = encodeBierInfo(info, routers[0].settings.codePoints);
    const prefixes = ['192.0.2.2', '2001:db8::2'].map((address) => ({
      topology: 0,
      prefix: hostPrefix(address),
      metric: 0,
      subTlvs,
    }));
    impersonate(links[0].ports[1], { neighbors: [1], prefixes });
    expect(routers[0].routing.underlay.tables[0].routes).toMatchObject([{ bfrId: 9, prefix: '2001:db8::2' }]);
  });

  test.each([
    ['mpls', { mpls: [range(16)], ethernet: [range(16)] }, { firstBiftId: 16, php: false }, undefined],
    ['mpls', { mpls: [range(3), range(3, { bsl: 64 })] }, { firstBiftId: 3, php: true }, undefined],
    ['mpls', { mpls: [range(15)] }, undefined, 'a label is reserved'],
    ['mpls', { ethernet: [range(16)] }, undefined, 'it lacks this encapsulation or bsl'],
    ['ethernet', { ethernet: [range(3)] }, { firstBiftId: 3, php: false }, undefined],
    ['ethernet', { ethernet: [range(0xffffd)] }, undefined, 'a range passes 20 bits'],
    ['ethernet', { ethernet: [range(16), range(5000)] }, undefined, 'a BitString length is repeated'],
    ...[['ethernet'], ['mpls', { firstBiftId: 16, php: false }]].map(([encapsulation, neighbor]) => [
      encapsulation,
      { mpls: [range(16)], ethernet: [range(100), range(103, { bsl: 64 })] },
      neighbor,
      'its non-MPLS BIFT-id ranges overlap',
    ]),
  ])('over %s, %j', (encapsulation, info, expected, reason) => {
    const { routers, links } = started([{ subDomain: { encapsulation } }, PLAIN()]);
    const [{ settings, warnings }] = routers;
    const subTlvs = encodeBierInfo(
      { ...PLAIN_BIER_INFO, subDomain: 1, bfrId: 9, ...info },
      settings.codePoints,
    );
    const prefixes = [{ topology: 0, prefix: hostPrefix('2001:db8::2'), metric: 0, subTlvs }];
    impersonate(links[0].ports[1], { neighbors: [1], prefixes });
    const neighbor = routers[0].routing.underlay.tables[0].routes[0]?.neighbors[0];
    expect(neighbor && { firstBiftId: neighbor.firstBiftId, php: neighbor.php }).toEqual(expected);
    expect(warnings[0]?.reason).toBe(reason);
  });
});
