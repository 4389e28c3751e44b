import { expect, test } from 'vitest';
import { expectProblem, parse, problemsOf, times } from '../../support/config.js';

const OWN = '{ prefix: 2001:db8::1, bfr-id: 1, address: 2001:db8:b::1 }';
const file = (entries, keys = '', prefix = '2001:db8::1') => `bier:
  prefix: ${prefix}
  sub-domains:
    - id: 1
      ${keys}
      routers:
${entries.map((entry) => `        - ${entry}`).join('\n')}
instances: [{ name: public, bmld: {} }]`;
const AT = 'bier.sub-domains[0]';

test("the router's own entry gives its BFR-id, address and labels, and the sets cover the list", () => {
  const far = '{ prefix: 2001:db8::2, bfr-id: 2000, address: 2001:db8:b::2 }';
  expect(parse(file([far, OWN])).bier.subDomains[0]).toMatchObject({
    bfrId: 1,
    address: '2001:db8:b::1',
    lengths: [{ bsl: 256, maxSi: 7 }],
  });
  const overMpls = file(
    ['{ prefix: 10.0.0.1, bfr-id: 3, first-label: 500 }'],
    'encapsulation: mpls',
    '10.0.0.1',
  );
  expect(parse(overMpls).bier.subDomains[0]).toMatchObject({ bfrId: 3, lengths: [{ firstBiftId: 500 }] });
});

test('only an IPv4 prefix allows an MTU below 1280', () => {
  const withMtu = (text, mtu) => text.replace('bier:\n', `bier:\n  mtu: ${mtu}\n`);
  const overIpv4 = file(['{ prefix: 10.0.0.1, bfr-id: 1 }'], 'encapsulation: mpls', '10.0.0.1');
  expect(parse(withMtu(overIpv4, 1000)).bier.mtu).toBe(1000);
  expect(() => parse(withMtu(overIpv4, 999))).toThrow('bier.mtu');
  expect(() => parse(withMtu(file([OWN]), 1279))).toThrow('no IPv6 link is narrower than 1280');
});

test('the sub-domain may repeat the own entry', () => {
  expect(parse(file([OWN], 'bfr-id: 1')).bier.subDomains[0].bfrId).toBe(1);
});

test.each([
  [
    [OWN, '{ ▸prefix: 2001:DB8:0::1, address: 2001:db8:b::2 }'],
    `routers[1].prefix: 2001:db8::1 is already used at ${AT}.routers[0].prefix; list each router once, and give each its own prefix and address`,
  ],
  [
    [OWN, '{ prefix: 2001:db8::2, ▸bfr-id: 1, address: 2001:db8:b::2 }'],
    `routers[1].bfr-id: 1 is already used at ${AT}.routers[0].bfr-id; give each router its own bfr-id, or none if it only forwards`,
  ],
  [
    [OWN, '{ prefix: 2001:db8::2, ▸address: 2001:db8:b::1 }'],
    `routers[1].address: 2001:db8:b::1 is already used at ${AT}.routers[0].address; list each router once, and give each its own prefix and address`,
  ],
  [
    [OWN, '▸{ prefix: 2001:db8::2 }'],
    "routers[1].address: is required over bierv6; add the router's BIER address, or use mpls with tunnel: udp, which needs none",
  ],
  [
    [OWN, '{ ▸prefix: 192.0.2.2, address: 2001:db8:b::2 }'],
    "routers[1].prefix: bier.prefix is IPv6; write the listed router's IPv6 prefix",
  ],
])('a bad list is refused at its line: %j', (entries, message) => {
  expectProblem(file(entries), `${AT}.${message}`);
});

test('a list without this router is refused, with that one problem', () => {
  expectProblem(
    file([OWN], '', '2001:db8::7').replace('routers:', '▸routers:'),
    `${AT}.routers: this router, 2001:db8::7, is not in the list; add its entry here and in the other routers' files, or correct bier.prefix`,
  );
});

test.each([
  [
    '▸bfr-id: 2',
    "bfr-id: this router's entry in routers has 1, and the others go by that; write bfr-id in the entry alone",
  ],
  ['▸tunnel: udp', 'tunnel: bierv6 is its own tunnel; write encapsulation: mpls, or remove this key'],
])('%s is refused', (keys, message) => {
  expectProblem(file([OWN], keys), `${AT}.${message}`);
});

test('2,048 routers fit', () => {
  const list = (count) => times(count, (index) => `{ prefix: 2001:db8::${index + 1}, bfr-id: ${index + 1} }`);
  expect(parse(file(list(2048), 'encapsulation: mpls')).bier.subDomains[0].routers).toHaveLength(2048);
  expect(problemsOf(() => parse(file(list(2049), 'encapsulation: mpls')))).toEqual([
    expect.stringContaining('routers[2048]: there are more than 2048 routers'),
  ]);
});
