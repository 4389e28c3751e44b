import { readdirSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { parseConfig } from '../../../src/config/load.js';
import { packageFile } from '../../../src/util/package-file.js';
import { loadLab, parseLab } from '../../../src/lab/plan.js';
import { formatPrefix } from '../../../src/net/address.js';

const plan = (text) => parseLab(text, 'lab.yaml');

function configOf({ daemons }, name) {
  return parseConfig(Buffer.from(daemons.find(({ router }) => router === name).config), name);
}

const neighborsOf = (lab, name, index = 0) =>
  configOf(lab, name).bier.subDomains[index].staticNeighbors.map(({ address, bfrIds }) => [address, bfrIds]);

test.each(readdirSync(packageFile('examples/labs')))(
  'examples/labs/%s gives valid configurations',
  (file) => {
    const lab = loadLab(packageFile(`examples/labs/${file}`));
    expect(lab.daemons.length).toBeGreaterThan(0);
    for (const { router } of lab.daemons) {
      expect(configOf(lab, router).bier.prefix).toBe(lab.routers.find(({ name }) => name === router).prefix);
    }
  },
);

test('names and addresses follow the documented rules', () => {
  const routers = Array.from({ length: 12 }, (_, index) => `r${index + 1}`);
  const lab = plan(`
routers: [${routers}]
hosts: [h]
links: [[r1, r12], [r12, r1], [${routers}], { nodes: [r12, h], instance: red }]
`);
  const ports = lab.links.flatMap((link) => link.ports).filter(({ node }) => ['r12', 'h'].includes(node));
  expect(ports.map((port) => [port.interface, port.mac, ...port.addresses.map(formatPrefix)])).toEqual([
    ['to-r1', '02:00:00:00:01:02', '2001:db8:f:1::2/64'],
    ['link2', '02:00:00:00:02:01', '2001:db8:f:2::1/64'],
    ['lan3', '02:00:00:00:03:0c', '2001:db8:f:3::12/64'],
    ['to-h', '02:00:00:00:04:01', '10.0.4.1/24', '2001:db8:f:4::1/64'],
    ['to-r12', '02:00:00:00:04:02', '10.0.4.2/24', '2001:db8:f:4::2/64'],
  ]);
  expect(lab.name).toBe('lab');
  expect(configOf(lab, 'r12')).toMatchObject({
    bier: {
      prefix: '2001:db8::12',
      interfaces: ['to-r1', 'link2', 'lan3'],
      subDomains: [{ id: 1, bfrId: 12, address: '2001:db8:b::12' }],
    },
    instances: [{ name: 'public' }, { name: 'red', interfaces: ['to-h'], sourceAddress: '2001:db8:a:1::12' }],
  });
  expect(configOf(lab, 'r1')).toMatchObject({ bier: { subDomains: [{ bfrId: undefined }] }, instances: [] });
});

describe('the static underlay', () => {
  const square = (metric, more = '') => `
underlay: static
routers: { a: { bfr-id: 1 }, b: { ${more} }, c: , d: { bfr-id: 4 }, island: { bfr-id: 5 } }
links: [[a, b], [b, d], [a, c], { nodes: [c, d], metric: ${metric} }, { nodes: [d, island], underlay: false }]
`;

  test('lists every equal-cost neighbour, and nothing out of reach', () => {
    expect(neighborsOf(plan(square(10)), 'a')).toEqual([
      ['2001:db8:b::2', [4]],
      ['2001:db8:b::3', [4]],
    ]);
  });

  test('follows the metrics', () => {
    expect(neighborsOf(plan(square(9)), 'a')).toEqual([['2001:db8:b::3', [4]]]);
  });

  test('skips a router without BIER', () => {
    expect(neighborsOf(plan(square(11, 'bier: false')), 'a')).toEqual([['2001:db8:b::4', [4]]]);
  });

  test('over MPLS, skips it only with a tunnel', () => {
    const text = `encapsulation: mpls${square(11, 'bier: false')}`;
    expect(neighborsOf(plan(text), 'a')).toEqual([]);
    expect(neighborsOf(plan(`tunnel: udp\n${text}`), 'a')).toEqual([['2001:db8::4', [4]]]);
  });

  test('covers a sub-domain that fragments add to some routers', () => {
    const member = (bfrId) => `{ config: { bier: { sub-domains: [{ id: 7, bfr-id: ${bfrId} }] } } }`;
    const lab = plan(
      `{ underlay: static, routers: { a: ${member(8)}, b: , c: ${member(9)} }, links: [[a, b], [b, c]] }`,
    );
    expect(neighborsOf(lab, 'a', 1)).toEqual([['2001:db8:b:1007::3', [9]]]);
  });
});

test("a router's fragment goes over the lab's, and the lab's adds no instance", () => {
  const lab = plan(`
config:
  bier: { ttl: 9, sub-domains: { id: 1, max-si: 2 } }
  instances: [{ name: red, host-interface: red0 }]
routers:
  a: { config: { bier: { ttl: 8 }, instances: [{ name: red, source-address: 2001:db8:99::1 }] } }
  b: { bfr-id: 2 }
hosts: [h]
links: [[a, b], { nodes: [a, h], instance: red }]
`);
  expect(configOf(lab, 'a')).toMatchObject({
    bier: { ttl: 8, subDomains: [{ bfrId: 1, lengths: [{ bsl: 256, maxSi: 2 }] }] },
    instances: [
      { name: 'public' },
      { name: 'red', interfaces: ['to-h'], hostInterface: 'red0', sourceAddress: '2001:db8:99::1' },
    ],
  });
  expect(configOf(lab, 'b')).toMatchObject({ bier: { ttl: 9 }, instances: [{ name: 'public' }] });
});

test('flows with one (S,G) are joined, and a local receiver needs no bit', () => {
  const lab = plan(`
routers: [a, b, c]
hosts: [s, x, y, z]
links: [[a, b], [a, c], [a, s], [a, x], [b, y], [c, z]]
flows:
  - { sender: s, group: 232.1.1.1, receivers: [x, y] }
  - { sender: s, group: 232.1.1.1, receivers: [y, z] }
`);
  const channel = { source: '10.0.3.2', group: '232.1.1.1' };
  expect(configOf(lab, 'a').instances[0]).toMatchObject({
    staticFlows: [{ ...channel, bfrIds: [2, 3] }],
    staticJoins: [{ ...channel, interface: 'to-x' }],
  });
  expect(configOf(lab, 'b').instances[0].staticJoins).toEqual([{ ...channel, interface: 'to-y' }]);
});

test("a flow has the BFR-ids of its instance's sub-domain, and its outer source as the root", () => {
  const second = (keys) => `bier: { sub-domains: { id: 2, ${keys} } }`;
  const text = (egress) => `
config: { instances: { name: public, sub-domain: 2 } }
routers:
  a: { config: { ${second('bfr-id: 11')}, instances: { name: public, source-address: 2001:db8:77::1 } } }
  b: { config: { ${second(egress)} } }
hosts: [s, x]
links: [[a, b], [a, s], [b, x]]
flows: { sender: s, group: 232.1.1.1, receivers: x }
`;
  const lab = plan(text('bfr-id: 12'));
  expect(configOf(lab, 'a').instances[0].staticFlows).toMatchObject([{ bfrIds: [12] }]);
  expect(configOf(lab, 'b').instances[0].staticRoots).toEqual([{ address: '2001:db8:77::1', length: 128 }]);
  expect(() => plan(text(''))).toThrow(/receivers\[0\]: b has no BFR-id in the sender's sub-domain, 2/);
});

const TWO = 'routers: [a, b]\nhosts: [h, i]\n';
const KERNEL = `${TWO}underlay: kernel\n`;
const EVPN = `${TWO}underlay: ebgp\ncore: ipv4\nencapsulation: mpls\n`;
test.each([
  ['bsl: 64', /^lab.yaml:1:1: routers: the lab is empty/],
  ['router: [a]', /^lab.yaml:1:1: router: unknown key; did you mean "routers"/],
  ['name: ../etc\nrouters: [a]', /^lab.yaml:1:1: name: "..\/etc" is not valid/],
  ['routers: [a, "b; reboot"]', /^lab.yaml:1:\d+: routers\[1\]: "b; reboot" is not valid/],
  [
    `routers: [${Array.from({ length: 257 }, (_, index) => `r${index}`)}]`,
    /routers: there are more than 256/,
  ],
  ['routers: [a, a]', /^lab.yaml:1:14: routers\[1\]: "a" is listed twice/],
  ['routers: [a]\nhosts: [a]', /^lab.yaml:2:1: hosts.a: a is also a router/],
  ['routers:\n  a: { bfr-id: 1 }\n  b: { bfr-id: 1 }', /^lab.yaml:3:8: routers.b.bfr-id: 1 is already used/],
  ['routers:\n  a: { bier: false, bfr-id: 1 }', /^lab.yaml:2:21: routers.a.bfr-id: needs BIER/],
  ['routers: [left, right]\nlinks:\n  - [left, rihgt]', /^lab.yaml:3:5: .*did you mean "right"/],
  [`${TWO}links: [[a]]`, /^lab.yaml:3:9: links\[0\]: a link joins 2 to 254/],
  [`${TWO}links: [[a, a]]`, /a is on this link twice/],
  [`${TWO}links: [{ nodes: [a, b], name: lo }]`, /links\[0\].name: "lo" is kept/],
  [`${TWO}links: [{ nodes: [a, b], name: h }]`, /links\[0\].name: .* is also a node's/],
  [`${TWO}links: [{ nodes: [a, b], mtu: 1000 }]`, /links\[0\].mtu: "1000" is out of range/],
  [`${TWO}links: [{ nodes: [a, h, i], subnets: 10.9.0.0/30 }]`, /10.9.0.0\/30 has no address 3/],
  [`${TWO}links: [{ nodes: [a, h], addresses: { h: 10.9.0.1 } }]`, /with its prefix length/],
  [`${TWO}links: [{ nodes: [a, h], addresses: { h: 10.0.1.1/24 } }]`, /10.0.1.1 is already used/],
  [`${TWO}links: [{ nodes: [a, h], addresses: { i: 10.0.1.9/24 } }]`, /addresses.i: "i" is not known here/],
  ['routers: { a: { routes: { to: 10.0.0.0/8, via: 10.1.1.1 } } }', /via: 10.1.1.1 is not a neighbour of a/],
  [
    `${TWO}flows: { sender: a, group: 232.1.1.1, receivers: h }`,
    /sender: "a" is not known here; name one of the hosts/,
  ],
  [
    `${TWO}links: [[a, h], { nodes: [b, i], instance: red }]\nflows: { sender: h, group: 232.1.1.1, receivers: i }`,
    /^lab.yaml:4:39: .*i has no link to a BIER router in the sender's instance, public/,
  ],
  [
    `${TWO}config:\n  bier:\n    tll: 3`,
    /^lab.yaml:5:5: config.bier.tll: unknown key; did you mean "ttl"\?$/,
  ],
  [`${TWO}config: { instances: [{ name: red }] }`, /config.instances\[0\]: no router has this instance/],
  [
    'routers:\n  a:\n    config:\n      instances:\n        - { name: red, bsl: 64 }',
    /^lab.yaml:5:24: routers.a.config.instances\[0\].bsl: sub-domain 1 has no length 64/,
  ],
  [
    'bsl: 64\nrouters:\n  a: { bfr-id: 20000 }',
    /^lab.yaml:3:3: routers.a: in its configuration, .* is in set 312/,
  ],
  [`${TWO}tunnel: udp`, /^lab.yaml:3:1: tunnel: UDP carries only MPLS/],
  ['routers: { a: { as: 65001 } }', /routers.a.as: needs "underlay: ebgp"/],
  ['routers: { a: { frr: { router: ospf } } }', /routers.a.frr: .*lines of FRR's configuration/],
  [`${TWO}underlay: ospf\nlinks: [{ nodes: [a, b], metric: 65536 }]`, /metric: OSPF's costs end at 65535/],
  ['underlay: ebgp\nrouters: [a, b, c]\nlinks: [[a, b, c]]', /links\[0\]: unnumbered BGP has one peer/],
  [`${TWO}links: [{ nodes: [a, b], wireguard: true }]`, /wireguard: needs "underlay: kernel"/],
  [`${KERNEL}links: [{ nodes: [a, b], wireguard: true }]`, /wireguard: needs an endpoint for a/],
  [`${KERNEL}links: [[a, b], { nodes: [a, b], wireguard: true, capture: true }]`, /has no frames to capture/],
  [`${KERNEL}links: [[a, b], { nodes: [a, b], wireguard: true, subnets: [] }]`, /needs an address for a/],
  [`${TWO}links: [{ nodes: [a, b], pod: true }]`, /pod: is a bare veth between a router and a host/],
  [`${TWO}links: [{ nodes: [a, h], pod: true }, [b, h]]`, /pod: must be the only link of h/],
  [`${TWO}links: [{ nodes: [a, h], pod: true }]`, /pod: needs a default route in a/],
  [`${TWO}links: [{ nodes: [a, h], pod: true, vni: 1 }]`, /vni: does not go with pod/],
  [`${TWO}links: [{ nodes: [a, h], vni: 1 }]`, /vni: needs "underlay: ebgp" and "core: ipv4"/],
  [`${EVPN}links: [{ nodes: [a, b, h], vni: 1 }]`, /vni: joins hosts to one router/],
  [`${EVPN}links: [{ nodes: [a, h], vni: 1 }]`, /vni: needs bierd in a, with a host-interface/],
  [`${EVPN}links: [{ nodes: [a, h], vni: 1, instance: red }]`, /instance: does not go with vni/],
])('bad file %# is refused with its place and the remedy', (text, message) => {
  expect(() => plan(text)).toThrow(message);
});
