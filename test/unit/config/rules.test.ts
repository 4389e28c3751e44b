import { describe, expect, test, vi } from 'vitest';
import { expectProblem, parse, problemsOf, routerFile, times, withInstances } from '../../support/config.js';

// Passing the real limit on prefixes would take most of this file's time.
vi.mock('../../../src/bier/limits.js', async (original) => ({
  LIMITS: { ...(await original()).LIMITS, prefixes: 5000 },
}));

const subDomain = (keys) => routerFile({ subDomain: keys });
const neighbors = (...entries) => subDomain(`bfr-id: 1, static-neighbors: [${entries.join(', ')}]`);
const instance = (keys) => withInstances(`name: public, interfaces: a0, host-interface: h0, ${keys}`);
const SD = 'bier.sub-domains[0]';
const NEIGHBOR = `${SD}.static-neighbors`;
const ONE_ROLE = 'list an interface once: it has one role, in one instance';
const OWN_SOURCE = 'give each instance its own source-address (public defaults to bier.prefix)';
const NOT_PLAIN = 'but a BIER address drops all except BIER and ICMPv6; give the sub-domain another address';

function expectProblems(rows) {
  test.each(rows.map(([text, message]) => [message, text]))('%s', (message, text) =>
    expectProblem(text, message),
  );
}

describe('sub-domains', () => {
  expectProblems([
    [
      'bier: { prefix: 2001:db8::1, ▸sub-domains: [] }',
      'bier.sub-domains: is empty; add a sub-domain, with its id and address',
    ],
    [
      routerFile({ bier: '▸allowed-sources:' }),
      'bier.allowed-sources: is empty; list some prefixes, or remove the key to accept any source',
    ],
    [
      routerFile({ rest: '    - { ▸id: 1, address: 2001:db8:b::2 }' }),
      `bier.sub-domains[1].id: 1 is already used at ${SD}.id; give each sub-domain its own id`,
    ],
    [
      routerFile({ rest: '    - { id: 2, ▸address: 2001:DB8::1 }' }),
      `bier.sub-domains[1].address: 2001:db8::1 is also bier.prefix, ${NOT_PLAIN}`,
    ],
    [
      routerFile({
        rest: '    - { id: 2, ▸address: fd00::1 }\ninstances: { name: a, sub-domain: 1, source-address: fd00::1 }',
      }),
      `bier.sub-domains[1].address: fd00::1 is also instances[0].source-address, ${NOT_PLAIN}`,
    ],
    [subDomain('▸bsl: []'), `${SD}.bsl: is empty; give a length, or remove the key for 256`],
    [subDomain('bsl: [64, ▸64]'), `${SD}.bsl[1]: 64 is already used at ${SD}.bsl[0]; list each length once`],
    [
      subDomain('▸php-request: true'),
      `${SD}.php-request: only an egress router can ask for PHP; add bfr-id, or remove this key`,
    ],
    [
      subDomain('max-si: 0, ▸bfr-id: 257'),
      `${SD}.bfr-id: BFR-id 257 is in set 1 at bsl 256, beyond max-si 0; raise max-si to 1, or remove it`,
    ],
    [
      subDomain('bsl: [256, 64], ▸bfr-id: 16385'),
      `${SD}.bfr-id: BFR-id 16385 is in set 256 at bsl 64, but 255 is the last set; use a longer bsl, or BFR-ids up to 16384`,
    ],
    [
      neighbors('{ address: fd00::2, ▸bfr-ids: 1-3 }'),
      `${NEIGHBOR}[0].bfr-ids: 1 is this router's own BFR-id; leave it out of the neighbour's list`,
    ],
    [
      neighbors('{ address: fd00::2, bfr-ids: 2-3, ▸php: true }'),
      `${NEIGHBOR}[0].php: a PHP neighbour cannot forward to others; list only its own BFR-id, or remove php`,
    ],
    [
      neighbors('{ ▸address: 2001:db8:b::1, bfr-ids: 2 }'),
      `${NEIGHBOR}[0].address: 2001:db8:b::1 is this router's own (${SD}.address); write the neighbour's BIER address`,
    ],
    [
      neighbors('{ address: fd00::2, bfr-ids: 2 }', '{ ▸address: FD00:0::2, bfr-ids: 3 }'),
      `${NEIGHBOR}[1].address: fd00::2 is already used at ${NEIGHBOR}[0].address; list the neighbour once, with all its BFR-ids`,
    ],
  ]);

  test.each([
    ['bsl: [64, 1024]', [15, 0]],
    ['bfr-id: 1025', [4]],
    ['static-neighbors: { address: fd00::2, bfr-ids: 65535 }', [255]],
    ['max-si: 0, bfr-id: 256', [0]],
  ])('with %s the highest sets are %j', (keys, sets) => {
    expect(parse(subDomain(keys)).bier.subDomains[0].lengths.map(({ maxSi }) => maxSi)).toEqual(sets);
  });
});

describe('instances', () => {
  const flow = 'static-flows: { group: 232.1.1.1, bfr-ids: 300 }';
  const second = '    - { id: 2, address: fd00::1 }\n';
  expectProblems([
    [
      withInstances('name: public', 'bsl: 256, ▸name: public'),
      'instances[1].name: public is already used at instances[0].name; give each instance its own name',
    ],
    [instance('▸sub-domain: 2'), 'instances[0].sub-domain: there is no sub-domain 2; write one of 1'],
    [
      routerFile({ rest: `${second}instances: [▸{ name: a }]` }),
      'instances[0].sub-domain: is required with several sub-domains; write one of 1, 2',
    ],
    [
      instance('▸bsl: 64'),
      "instances[0].bsl: sub-domain 1 has no length 64; add it to the sub-domain's bsl, or write 256",
    ],
    [
      routerFile({ bier: 'interfaces: e0', rest: 'instances: [{ name: a, interfaces: [▸e0] }]' }),
      `instances[0].interfaces[0]: e0 is already used at bier.interfaces[0]; ${ONE_ROLE}`,
    ],
    [
      withInstances('name: a, interfaces: e0', 'name: b, ▸host-interface: e0'),
      `instances[1].host-interface: e0 is already used at instances[0].interfaces[0]; ${ONE_ROLE}`,
    ],
    [
      withInstances('name: public', 'name: b, ▸source-address: 2001:db8::1'),
      `instances[1].source-address: 2001:db8::1 is already used at instances[0].source-address; ${OWN_SOURCE}`,
    ],
    [
      withInstances('name: a, static-roots: fd00::/64', 'name: b, static-roots: [▸FD00::/64]'),
      'instances[1].static-roots[0]: fd00::/64 is already used at instances[0].static-roots[0]; an outer source selects one instance, so list it once',
    ],
    [
      withInstances('name: public', 'name: b, static-roots: [▸2001:db8::1]'),
      'instances[1].static-roots[0]: 2001:db8::1 is the source address of instance public; remove it from these roots',
    ],
    [
      withInstances(`name: red, ▸${flow}`),
      'instances[0].static-flows: egress routers know a VPN by its outer source, and this one has none; add source-address to instance red',
    ],
    [
      routerFile({ subDomain: '', rest: `instances: [{ name: public, ▸${flow} }]` }),
      'instances[0].static-flows: an ingress router needs a BFR-id; add bfr-id to sub-domain 1',
    ],
    [
      instance('static-flows: [{ ▸source: 10.0.0.1, group: ff3e::1, bfr-ids: 2 }]'),
      'instances[0].static-flows[0].source: 10.0.0.1 is IPv4 but the group is IPv6; use one family for both',
    ],
    [
      instance('static-flows: [{ group: ff3e::1, bfr-ids: 2 }, ▸{ group: FF3E::1, bfr-ids: 3 }]'),
      'instances[0].static-flows[1]: (*, ff3e::1) is already used at instances[0].static-flows[0]; list the flow once, with all its BFR-ids',
    ],
    [
      instance('static-joins: [{ ▸source: fd00::1, group: 232.1.1.1, interface: h0 }]'),
      'instances[0].static-joins[0].source: fd00::1 is IPv6 but the group is IPv4; use one family for both',
    ],
    [
      instance('static-joins: [{ group: 232.1.1.1, ▸interface: a1 }]'),
      'instances[0].static-joins[0].interface: "a1" is not in instance public; name one of its interfaces or its host-interface',
    ],
    [
      instance('static-joins: [&j { group: 232.1.1.1, interface: a0 }, ▸*j]'),
      'instances[0].static-joins[1]: (*, 232.1.1.1) on a0 is already used at instances[0].static-joins[0]; remove one of the two',
    ],
    [
      instance('source-routes: [{ prefix: 10.0.0.0/8, ▸interface: h0 }]'),
      'instances[0].source-routes[0].interface: "h0" is not among the interfaces of instance public; name the one that leads to the customer router',
    ],
    [
      instance('source-routes: [{ ▸prefix: 232.0.0.0/8, interface: a0 }]'),
      'instances[0].source-routes[0].prefix: 232.0.0.0/8 holds groups; write the prefix of their sources',
    ],
    [
      instance('source-routes: [{ prefix: 10.0.0.0/8, interface: a0, ▸next-hop: fe80::1 }]'),
      'instances[0].source-routes[0].next-hop: fe80::1 is IPv6 but the prefix is IPv4; use one family for both',
    ],
    [
      instance('source-routes: [{ prefix: ::/0, interface: a0 }, { ▸prefix: ::/0, interface: a0 }]'),
      'instances[0].source-routes[1].prefix: ::/0 is already used at instances[0].source-routes[0].prefix; give each prefix one route',
    ],
    [
      routerFile({
        subDomain: 'bfr-id: 1, max-si: 0',
        rest: `instances: { name: public, ${flow.replace('bfr', '▸bfr')} }`,
      }),
      'instances[0].static-flows[0].bfr-ids: BFR-id 300 is in set 1 at bsl 256, beyond max-si 0; raise max-si to 1, or remove it',
    ],
  ]);

  test('two VPNs may use the same groups and source prefixes', () => {
    const vpn = (n) =>
      `name: v${n}, interfaces: a${n}, source-address: fd00::${n}, ${flow}, source-routes: { prefix: 0.0.0.0/0, interface: a${n} }`;
    expect(parse(withInstances(vpn(1), vpn(2))).instances.map(({ sourceRoutes }) => sourceRoutes)).toEqual([
      [{ prefix: { address: '0.0.0.0', length: 0 }, interface: 'a1' }],
      [{ prefix: { address: '0.0.0.0', length: 0 }, interface: 'a2' }],
    ]);
  });
});

describe('limits', () => {
  const address = (n) => `fd00::1:${n}`;
  const joins = (count) => times(count, (n) => `{ group: 232.1.1.${n}, interface: a0 }`).join();
  const wideFlows = (count) => times(count, (n) => `{ group: ff3e::${n}, bfr-ids: ${n + 2}-65535 }`).join();

  test.each([
    [
      1024,
      'bier.interfaces[1024]: there are more than 1024 interfaces; remove some',
      (count) => routerFile({ bier: `interfaces: [${times(count, (n) => `e${n}`)}]` }),
    ],
    [
      4096,
      'instances[4096]: there are more than 4096 instances; remove some',
      (count) => withInstances(...times(count, (n) => `name: v${n}`)),
    ],
    [
      4096,
      `${NEIGHBOR}[4096]: there are more than 4096 neighbours; remove some`,
      (count) => neighbors(...times(count, (n) => `{ address: ${address(n)}, bfr-ids: ${n + 2} }`)),
    ],
    [
      16,
      `${NEIGHBOR}[16].bfr-ids: BFR-id 2 has more than 16 equal-cost paths; list it under fewer neighbours`,
      (count) => neighbors(...times(count, (n) => `{ address: ${address(n)}, bfr-ids: 2 }`)),
    ],
    [
      3,
      'instances[0].static-joins[3]: there are more than 3 flows; raise dataplane.max-flows, or remove some',
      (count) => `${instance(`static-joins: [${joins(count)}]`)}dataplane: { max-flows: 3 }`,
    ],
  ])('%i fit, and one more gets: %s', (limit, message, file) => {
    expect(() => parse(file(limit))).not.toThrow();
    expect(problemsOf(() => parse(file(limit + 1)))).toEqual([expect.stringContaining(`: ${message}`)]);
  });

  test('every table of prefixes is bounded', () => {
    const prefixes = times(5001, address);
    const text = routerFile({
      bier: `allowed-sources: &all [${prefixes}]\n  address-blocks: *all`,
      rest: `instances: { name: a, interfaces: a0, static-roots: *all, source-routes: [${prefixes.map((prefix) => `{ prefix: ${prefix}, interface: a0 }`)}] }`,
    });
    expect(
      problemsOf(() => parse(text))
        .map((line) => line.replace(/^\S+ /, ''))
        .sort(),
    ).toEqual([
      'bier.address-blocks[4999]: there are more than 5000 address blocks and BIER addresses; remove some',
      'bier.allowed-sources[5000]: there are more than 5000 allowed sources; remove some',
      'instances[0].source-routes[5000]: there are more than 5000 source routes; remove some',
      'instances[0].static-roots[5000]: there are more than 5000 roots; remove some',
    ]);
  });

  test('short ranges cannot fill the memory', () => {
    expect(problemsOf(() => parse(instance(`static-flows: [${wideFlows(600)}]`)))).toEqual([
      expect.stringContaining('the distinct lists hold more than 32000000 BFR-ids together; shorten them'),
    ]);
  });
});
