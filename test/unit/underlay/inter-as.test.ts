import { describe, expect, test } from 'vitest';
import { hostPrefix } from '../../../src/net/address.js';
import { ownRoutes, rewriter } from '../../../src/underlay/bgp/announced.js';
import { receivedRoutes } from '../../../src/underlay/bgp/received.js';
import { exportablePrefixes } from '../../../src/rib/redistribution.js';
import { goesIntoIgp, routesFromIgp } from '../../../src/underlay/bgp/redistribution.js';
import { expectProblem, parse, routerFile } from '../../support/config.js';

const ISIS = 'isis: { net: 49.0001.0000.0000.0001.00, interfaces: [{ name: core0 }] }';
const fileWith = (keys, more = '') =>
  routerFile({ rest: `bgp: { as: 1, router-id: 192.0.2.1, ${keys} }\n${more}` });
const { bier } = parse(routerFile());
const UNROUTED = '2001:db8:b::f';
const [EXTERNAL, INTERNAL] = [{ external: true }, { external: false }];
const block = (more = {}) => ({ type: 'non-mpls', maxSi: 3, bslCode: 3, firstBiftId: 0x30100, ...more });
const entry = (bfrId, more = {}) => ({ subDomain: 1, bfrId, encapsulations: [block()], ...more });
const with41 = (...subDomains) => ({ peer: EXTERNAL, attributes: { bier: { subDomains } } });
const with67 = (address, ranges, peer = EXTERNAL, maxSi = 3) => ({
  peer,
  attributes: { gBier: [{ subDomain: 1, bfrId: 0, lengths: [{ bslCode: 3, maxSi }], address, ranges }] },
});

function receive(paths, reserved = new Map()) {
  const { underlay, foreign, warnings } = receivedRoutes({
    bier,
    paths: new Map(paths.map((path, index) => [`2001:db8::${index + 2}`, path])),
    reserved,
    costTo: (address) => (address === UNROUTED ? undefined : 10),
  });
  const describe = ({ address, firstBiftId }) => [address, firstBiftId].filter(Boolean).join(' ');
  return {
    routes: Object.fromEntries(
      underlay.tables[0].routes.map(({ bfrId, neighbors }) => [bfrId, neighbors.map(describe).join()]),
    ),
    foreign: foreign.get(1),
    warnings: warnings.map(({ message, fields }) => fields.reason ?? message),
  };
}

describe('attribute 41', () => {
  test('the neighbour is the innermost BIER next hop, or else the prefix', () => {
    const inner = block({ nextHop: '2001:db8:b::a', firstBiftId: 77 });
    const paths = [
      with41(entry(2)),
      with41(entry(3, { nextHop: '2001:db8:b::b' })),
      with41(entry(4, { nextHop: '2001:db8:b::b', encapsulations: [inner] })),
    ];
    expect(receive(paths).routes).toEqual({ 2: '2001:db8::2', 3: '2001:db8:b::b', 4: '2001:db8:b::a 77' });
  });

  const blocks = (...encapsulations) => [with41(entry(2, { encapsulations }))];
  test.each([
    ['a sub-domain is repeated', [with41(entry(2), entry(3))]],
    ['a BitString length is repeated', blocks(block(), block({ firstBiftId: 9 }))],
    ['its BIFT-ids overlap', blocks(block(), block({ bslCode: 4, firstBiftId: 0x30103 }))],
    ['it lacks this bsl or an IPv6 address', blocks(block({ firstBiftId: 0xffffe }))],
    ['it lacks this bsl or an IPv6 address', blocks(block({ type: 'mpls' }))],
    ['it lacks this bsl or an IPv6 address', blocks(block({ nextHop: '192.0.2.1' }))],
    ['it is beyond max-si, here or there', [with41(entry(2000))]],
    ['duplicate BFR-id', [with41(entry(2)), with41(entry(2))]],
    ['duplicate BFR-id', [with41(entry(1))]],
  ])('no route, because: %s (%#)', (reason, paths) => {
    expect(receive(paths)).toEqual({ routes: {}, foreign: [], warnings: [reason] });
  });

  test('a border router stands in for what it can serve, and a reflector for nothing', () => {
    const other = block({ bslCode: 4, firstBiftId: 500 });
    const path = with41(
      entry(2, { encapsulations: [block({ firstBiftId: 9 }), other] }),
      entry(2, { subDomain: 5 }),
    );
    const nlri = { type: 'prefix', prefix: hostPrefix('2001:db8::2') };
    expect(rewriter(bier, true)(path, INTERNAL, nlri).bier.subDomains).toEqual([
      entry(2, { nextHop: '2001:db8:b::1', encapsulations: [block(), { ...other, nextHop: '2001:db8::2' }] }),
      entry(2, { subDomain: 5 }),
    ]);
    expect(rewriter(bier, true)({ ...path, peer: INTERNAL }, INTERNAL, nlri)).toEqual({});
  });
});

describe('attribute 67', () => {
  const [A, B] = ['2001:db8:b::a', '2001:db8:b::b'];

  test("a BFER's own route goes first, then external peers, and equal borders share", () => {
    const paths = [with67(A, [[1, 4]]), with67(B, [[4, 4]]), with67(B, [[3, 5]], INTERNAL), with41(entry(2))];
    expect(receive(paths)).toMatchObject({ routes: { 2: '2001:db8::5', 3: A, 4: `${A},${B}`, 5: B } });
    expect(receive(paths).foreign.sort()).toEqual([2, 3, 4]);
  });

  test('a border without a route to it comes last, and draws no traffic here', () => {
    const paths = [with67(UNROUTED, [[2, 3]]), with67(B, [[3, 3]], INTERNAL)];
    expect(receive(paths)).toMatchObject({ routes: { 2: UNROUTED, 3: B }, foreign: [] });
  });

  test("ranges end with the neighbour's last set, and leave out this AS's own", () => {
    const { routes } = receive([with67(A, [[250, 65535]], EXTERNAL, 0)], new Map([[1, [[1, 254]]]]));
    expect(routes).toEqual({ 255: A, 256: A });
  });

  test('other ASes hear the configured ranges, and this one the foreign ones', () => {
    const keys = 'bier: { attribute: 67, ranges: [{ sub-domain: 1, bfr-ids: [1-64] }] }';
    const reach = { interior: new Map([[1, [{ bfrId: 2 }]]]), foreign: new Map([[1, [[100, 101]]]]) };
    expect(ownRoutes(bier, parse(fileWith(keys)).bgp.bier, reach).at(-1)).toMatchObject({
      attributes: { gBier: [{ bfrId: 1, ranges: [[1, 64]] }] },
      internal: { gBier: [{ ranges: [[100, 101]] }] },
    });
  });
});

describe('redistribution', () => {
  const filter = [{ action: 'accept' }];
  const learnt = (index, peer) => ({
    nlri: { type: 'prefix', prefix: hostPrefix(`2001:db8:1::${index}`) },
    paths: peer ? [{ peer, attributes: {} }] : [],
  });

  test('nothing goes back to where it came from', () => {
    const config = parse(fileWith('redistribute: { from-isis: [{ prefixes: [2001:db8:1::/48] }] }', ISIS));
    const routes = [false, true].map((external, index) => ({
      ...learnt(index + 1).nlri,
      metric: 5,
      external,
    }));
    expect(routesFromIgp(exportablePrefixes(config, routes), config.bgp.redistribute.from)).toMatchObject([
      { nlri: learnt(1).nlri, attributes: { med: 5 } },
    ]);
    expect([INTERNAL, EXTERNAL].map((peer) => goesIntoIgp(learnt(1, peer), filter))).toEqual([false, true]);
  });
});

test.each([
  [
    'redistribute: { ▸to-isis: [{}] }',
    'bgp.redistribute.to-isis: IS-IS is not configured; add an isis section, or remove this key',
  ],
  [
    'bier: { ▸distribute: isis }',
    'bgp.bier.distribute: IS-IS is not configured; add an isis section, or write ibgp',
  ],
  [
    'bier: { ranges: [▸{ sub-domain: 1, bfr-ids: 2 }] }',
    'bgp.bier.ranges[0]: attribute 41 has no ranges; set attribute to 67',
  ],
  [
    'bier: { ranges: [{ ▸sub-domain: 9, bfr-ids: 2 }] }',
    'bgp.bier.ranges[0].sub-domain: 9 is not in bier.sub-domains; add it there',
  ],
  [
    'neighbors: [{ ▸address: 2001:db8::1, as: 1 }]',
    "bgp.neighbors[0].address: 2001:db8::1 is this router's own address; write the neighbour's",
  ],
  [
    'neighbors: [{ address: 192.0.2.2, as: 2, ▸route-reflector-client: true }]',
    'bgp.neighbors[0].route-reflector-client: only a neighbour in AS 1 can be a client; remove this key',
  ],
])('the configuration %s is refused', (keys, message) => expectProblem(fileWith(keys), message));
