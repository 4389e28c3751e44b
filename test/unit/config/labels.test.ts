import { expect, test } from 'vitest';
import { labelRoot } from '../../../src/bier/roots.js';
import { fixedRoots } from '../../../src/overlay/mvpn/settings.js';
import { expectProblem, parse, times } from '../../support/config.js';

const file = (subDomains, instances = [], prefix = '192.0.2.1') => `
bier: { prefix: ${prefix}, sub-domains: [${subDomains.join(', ')}] }
bgp: { as: 1, router-id: 192.0.2.1 }
instances: [${instances.join(', ')}]`;
const mpls = (keys = '', id = 1) => `{ id: ${id}, bfr-id: 1, encapsulation: mpls, ${keys} }`;
const bierv6 = (keys) => `{ id: 1, address: 2001:db8:b::1, ${keys} }`;
const vpn = (number) => `{ name: v${number}, mvpn: { rd: "1:${number}", route-targets: "1:${number}" } }`;
const IPV6 = '2001:db8::1';

test('each length has its own labels', () => {
  const { bier } = parse(file([mpls('bsl: [64, 4096], first-label: 16000')]));
  expect(bier.subDomains[0].lengths).toEqual([
    { bsl: 64, maxSi: 15, firstBiftId: 16000 },
    { bsl: 4096, maxSi: 0, firstBiftId: 16256 },
  ]);
});

test('the labels of MVPN are distinct, do not depend on the order, and differ between routers', () => {
  const labelsOf = (vpns, prefix?) =>
    parse(file([mpls()], vpns, prefix)).instances.map(({ labels }) => [labels[4], labels[6]]);
  const vpns = times(2000, (index) => vpn(index + 1));
  const labels = labelsOf(vpns);
  expect(new Set(labels.flat()).size).toBe(4000);
  expect(labelsOf(vpns.toReversed()).reverse()).toEqual(labels);
  expect(labelsOf([vpn(1)], '192.0.2.2')).not.toEqual(labelsOf([vpn(1)]));
});

test('MVPN may not take a label that another instance accepts from every root', () => {
  const ownersWith = (keys) => {
    const ownerOf = fixedRoots(parse(file([mpls()], [`{ name: red, label: 100, ${keys} }`])), []);
    const roots = [
      [100, 7],
      [101, 7],
      [102, 7],
      [100, 0],
    ];
    return roots.map(([label, bfirId]) => ownerOf(labelRoot({ subDomain: 1, label, bfirId })));
  };
  const mvpn = 'mvpn: { rd: "1:1", route-targets: "1:1" }';
  expect(ownersWith('')).toEqual(['red', 'red', undefined, 'red']);
  expect(ownersWith(`bmld: {}, ${mvpn}`)).toEqual(['red', 'red', undefined, 'red']);
  expect(ownersWith(mvpn)).toEqual([undefined, undefined, undefined, 'red']);
});

const withStaticRoot = (root, subDomains) =>
  file([bierv6(''), ...subDomains], [`{ name: red, sub-domain: 1, static-roots: [${root}] }`], IPV6);

test('a static root may be wide where it matches no label', () => {
  const rootsOf = (...args) => parse(withStaticRoot(...args)).instances[0].staticRoots;
  expect(rootsOf('"::/0"', [])).toEqual([{ address: '::', length: 0 }]);
  expect(rootsOf('"2000::/3"', [mpls('', 2)])).toEqual([{ address: '2000::', length: 3 }]);
});

const AT = 'bier.sub-domains';
test.each([
  [file([mpls('▸first-label: 3')]), `${AT}[0].first-label: label 3 is reserved; write 16 or more`],
  [
    file([mpls('▸first-label: 1048574')]),
    `${AT}[0].first-label: the last set would need label 1048577; write 1048572 or less`,
  ],
  [
    file([mpls('first-label: 100'), `▸${mpls('first-label: 103', 2)}`]),
    `${AT}[1]: labels 103-106 overlap 100-103 of ${AT}[0]; move one with first-label`,
  ],
  [
    file([mpls('php-request: true'), mpls('▸php-request: true', 2)]),
    `${AT}[1].php-request: sub-domain 1 asks too, and popped packets name no sub-domain; ask in one of them`,
  ],
  [
    file([bierv6('▸first-label: 100')], [], IPV6),
    `${AT}[0].first-label: bierv6 has no labels; remove this key`,
  ],
  [
    file([bierv6('bsl: [▸2048]')], [], IPV6),
    `${AT}[0].bsl[0]: 2048 bits do not fit in an IPv6 option; write one of 64, 128, 256, 512, 1024, or use mpls or ethernet`,
  ],
  [
    file([`▸${bierv6('')}`]),
    `${AT}[0]: bierv6 needs an IPv6 bier.prefix; write one, or use mpls or ethernet`,
  ],
  [
    file([bierv6('static-neighbors: [{ ▸address: 192.0.2.2, bfr-ids: 2 }]')], [], IPV6),
    `${AT}[0].static-neighbors[0].address: bierv6 runs over IPv6; write the neighbour's BIER address`,
  ],
  [
    file([mpls()], ['{ name: red, ▸bmld: {} }']),
    'instances[0].bmld: over mpls, routers know a VPN by its label, and this one has none; add label to instance red, the same on every router',
  ],
  [
    file([mpls()], ['{ name: red, label: 100 }', '{ name: blue, ▸label: 101 }']),
    'instances[1].label: 101 is already used at instances[0].label; a VPN takes its label and the next, so leave a gap',
  ],
  [
    withStaticRoot('"▸::/0"', [mpls('', 2)]),
    'instances[0].static-roots[0]: ::/0 would also match the labels of other VPNs; write a prefix outside 100::/64, as 2000::/3',
  ],
])('refuses %#', (marked, message) => expectProblem(marked, message));
