import { expect, test } from 'vitest';
import { checkBgp } from '../../../src/daemon/doctor/bgp.js';
import { expectProblem, parse, routerFile } from '../../support/config.js';

const file = (keys, subDomain?) =>
  routerFile({ subDomain, rest: `bgp: { as: 1, router-id: 192.0.2.1, ${keys} }` });

test('it listens on port 179 of every address, unless told otherwise', () => {
  const listens = ['', 'listen: none', 'listen: { port: 1179 }', 'listen: { address: 192.0.2.1 }'];
  expect(listens.map((keys) => parse(file(keys)).bgp.listen)).toEqual([
    { address: '::', port: 179 },
    undefined,
    { address: '::', port: 1179 },
    { address: '192.0.2.1', port: 179 },
  ]);
});

test('calls come from the listen address, except to link-local neighbours', () => {
  const neighbors = [
    'address: 2001:db8::2',
    'address: FE80:0::1%a',
    'address: fe80::1, interface: b',
    'interface: c',
    'address: 169.254.0.1',
  ];
  const list = neighbors.map((keys) => `{ as: 1, ${keys} }`).join();
  expect(parse(file(`listen: { address: 2001:db8::9 }, neighbors: [${list}]`)).bgp.neighbors).toMatchObject([
    { address: '2001:db8::2', localAddress: '2001:db8::9' },
    { address: 'fe80::1%a', interface: 'a', localAddress: undefined },
    { address: 'fe80::1%b', interface: 'b', localAddress: undefined },
    { address: 'fe80::%c', interface: 'c', localAddress: undefined },
    { address: '169.254.0.1', interface: undefined, localAddress: undefined },
  ]);
});

test.each([
  ['▸listen: 1179', 'bgp.listen: "1179" is not valid here; write none, or a mapping, as { port: 1179 }'],
  ['listen: { ▸port: 0 }', 'bgp.listen.port: "0" is out of range; write a whole number from 1 to 65535'],
  [
    'neighbors: [▸{ as: 2 }]',
    "bgp.neighbors[0].address: is required; add the neighbour's, or its interface if it is unnumbered",
  ],
  [
    'neighbors: [{ as: 2, ▸address: fe80::1 }]',
    "bgp.neighbors[0].address: fe80::1 may be on any link; add the neighbour's interface",
  ],
  [
    'neighbors: [{ as: 2, address: fe80::1%a, ▸interface: b }]',
    'bgp.neighbors[0].interface: the address is on a; name the interface once',
  ],
  [
    'neighbors: [{ as: 2, address: 10.0.0.1, ▸interface: b }]',
    'bgp.neighbors[0].interface: only an IPv6 link-local neighbour has one; remove this key, or address',
  ],
  [
    'neighbors: [{ as: 2, interface: a }, { as: 3, ▸interface: a }]',
    'bgp.neighbors[1].interface: fe80::%a is already used at bgp.neighbors[0].interface; list each neighbour once',
  ],
  [
    'neighbors: [{ as: 2, interface: a }, ▸{ as: 3, address: fe80::1%a }]',
    'bgp.neighbors[1]: a also has an unnumbered neighbour; give every neighbour on a shared link its address',
  ],
  [
    'neighbors: [{ as: 2, interface: a, ▸local-address: 2001:db8::5 }]',
    'bgp.neighbors[0].local-address: only one end is link-local; use link-local addresses for both, or neither',
  ],
  [
    'listen: none, neighbors: [{ as: 2, interface: a, ▸passive: true }]',
    'bgp.neighbors[0].passive: the neighbour has to call, but bgp.listen is none; remove this key, or change bgp.listen',
  ],
])('%s is refused', (keys, message) => expectProblem(file(keys), message));

test('doctor names a listen address and interfaces that the machine lacks', () => {
  const list = ['a', 'b', 'c'].map((name) => `{ as: 2, interface: ${name} }`).join();
  const config = parse(file(`listen: { address: 192.0.2.7 }, neighbors: [${list}]`));
  const interfaces = ['a', 'b'].map((name, ifindex) => ({ name, ifindex, up: true }));
  expect(
    [...checkBgp(config, interfaces, [{ ifindex: 0, address: 'fe80::1' }])].map(({ message }) => message),
  ).toEqual([
    'no interface has 192.0.2.7, so no neighbour can call',
    'b has no IPv6 link-local address, which its neighbour needs',
    'interface c does not exist',
  ]);
});
