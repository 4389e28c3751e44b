import { describe, expect, test } from 'vitest';
import { addressOf, MvpnNetwork, outerSourceOf } from '../../support/sim/mvpn.js';

const [S, G] = ['10.1.1.1', '232.1.1.1'];
const SUBNETS = ['10.1.1.0/24', '2001:db8:f:1::/64'];

/** PE 1 has the sources of every instance. */
function threePes(instances, leafInstances = instances) {
  const network = new MvpnNetwork();
  const [root, two, three] = [1, 2, 3].map((id) => network.pe(id, id === 1 ? instances : leafInstances));
  for (const instance of Object.keys(instances)) root.setSources(instance, SUBNETS);
  network.run();
  return { network, root, two, three };
}

describe.each(['vendor', 'rfc'])('the %s profile', (profile) => {
  test.each([
    ['red', S, G],
    ['red', '2001:db8:f:1::2', 'ff3e::8000:1'],
    ['public', S, G],
    ['public', '2001:db8:f:1::2', 'ff3e::8000:1'],
  ])(
    '%s sends (%s, %s) to just the leaves that join, and keeps nothing afterwards',
    (instance, source, group) => {
      const { network, root, two, three } = threePes({ red: { profile }, public: { profile } });
      const send = () => root.send(instance, source, group);
      two.join(instance, source, group);
      network.run();
      expect(send()).toEqual({ delivered: [`2 ${instance}`], dropped: [] });

      three.join(instance, source, group);
      network.run();
      expect(send().delivered).toEqual([`2 ${instance}`, `3 ${instance}`]);

      // The reflector passes on one of the two equal joins, and has to replace it.
      two.leave(instance, source, group);
      for (let ms = 0; ms < 200; ms++) {
        network.run(1);
        expect(send().delivered).toEqual([`3 ${instance}`]);
      }
      expect(send().dropped).toEqual([]);

      three.leave(instance, source, group);
      network.run();
      expect([root, two, three].map((pe) => pe.flows.size)).toEqual([0, 0, 0]);
      expect([...network.routes('s-pmsi'), ...network.routes('source-tree-join')]).toEqual([]);
    },
  );
});

test.each([
  ['vendor', 'rfc'],
  ['rfc', 'vendor'],
])('a %s root serves %s leaves', (rootProfile, leafProfile) => {
  const { network, root, two } = threePes(
    { red: { profile: rootProfile } },
    { red: { profile: leafProfile } },
  );
  two.join('red', S, G);
  network.run();
  expect(root.send('red', S, G)).toEqual({ delivered: ['2 red'], dropped: [] });
});

test('two VPNs with the same (S,G) have their own leaves', () => {
  const { network, root, two, three } = threePes({ red: {}, blue: { 'source-attribute': 'msid' } });
  two.join('red', S, G);
  three.join('blue', S, G);
  network.run();
  expect(root.send('red', S, G)).toEqual({ delivered: ['2 red'], dropped: [] });
  expect(root.send('blue', S, G)).toEqual({ delivered: ['3 blue'], dropped: [] });
});

test('the routes carry what the RFCs and the white paper ask for', () => {
  const { network, two } = threePes({
    red: { 'code-points': { 'src-dt6': 77 } },
    blue: { 'source-attribute': 'msid', profile: 'rfc' },
  });
  two.join('red', S, G);
  network.run();
  const tunnel = (flags, bfrId) => ({
    flags,
    tunnelType: 11,
    label: 0,
    bier: { subDomain: 1, bfrId, prefix: addressOf(bfrId) },
  });
  const member = (family, rd) =>
    network.routes('intra-as-i-pmsi').find((route) => route.family === family && route.nlri.rd === rd)
      .attributes;
  const serviceSid = { address: outerSourceOf('red', 1), behavior: 0x45 };

  expect(member('ipv4-mvpn', '65000:101')).toMatchObject({ pmsiTunnel: tunnel(1, 1), serviceSid });
  expect(member('ipv6-mvpn', '65000:101').serviceSid.behavior).toBe(77);
  expect(member('ipv4-mvpn', '65000:201').pmsiTunnel).toBeUndefined();
  expect(member('ipv4-mvpn', '65000:201').msid).toEqual({
    address: outerSourceOf('blue', 1),
    structure: { prefixLength: 108, idLength: 20 },
  });

  const route = two.speaker
    .routes()
    .find((row) => row.family === 'ipv4-vpn' && row.route.startsWith('65000:101 '));
  expect(route).toMatchObject({
    sourceAs: 65000,
    routeImport: `[${addressOf(1)}]:${network.pes.get(1).numberOf('red')}`,
  });
  expect(network.routes('source-tree-join')).toMatchObject([
    {
      nlri: { rd: '65000:101', sourceAs: 65000, source: S, group: G },
      attributes: {
        nextHop: addressOf(2),
        routeTargets: [`[2001:db8::1]:${network.pes.get(1).numberOf('red')}`],
      },
    },
  ]);
  expect(network.routes('s-pmsi')).toMatchObject([
    { attributes: { routeTargets: ['65000:1'], pmsiTunnel: tunnel(1, 1), serviceSid } },
  ]);
  const [{ attributes }] = network.routes('leaf').filter(({ nlri }) => nlri.key.type === 's-pmsi');
  expect(attributes).toMatchObject({ communities: [0xffffff01], pmsiTunnel: tunnel(0, 2) });
  expect(attributes.routeTargets.toSorted()).toEqual(['65000:1', '[2001:db8::1]:0']);
});

test.each([
  ['0.0.0.0/0', S, G, 'ipv4'],
  ['::/0', '2001:db8:f:1::2', 'ff3e::8000:1', 'ipv6'],
])(
  'the RPF route %s of public is no unicast route, unless the operator says so',
  (prefix, source, group, ip) => {
    const { network, root, two } = threePes({ public: {} });
    const families = () =>
      two.speaker.routes().flatMap(({ route, family }) => (route === prefix ? family : []));
    root.setSources('public', [prefix], false);
    two.join('public', source, group);
    network.run();
    expect([families(), root.send('public', source, group).delivered]).toEqual([
      [`${ip}-multicast`],
      ['2 public'],
    ]);
    root.configure({ public: { 'source-family': 'unicast' } });
    network.run();
    expect(families()).toEqual([`${ip}-unicast`]);
  },
);

describe('upstream selection', () => {
  function twoRoots(keys, instance = 'red') {
    const network = new MvpnNetwork();
    const [one, two, leaf] = [1, 2, 3].map((id) => network.pe(id, { [instance]: keys }));
    for (const root of [one, two]) root.setSources(instance, SUBNETS);
    const senders = (group) =>
      [one, two].filter((root) => root.send(instance, S, group).delivered.length).map(({ id }) => id);
    return { network, one, two, leaf, senders };
  }

  // The bytes of 10.1.1.1 and 232.1.1.1 XOR to 226.
  test.each([
    ['best', G, 1],
    ['highest', G, 2],
    ['hash', G, 1],
    ['hash', '232.1.1.2', 2],
  ])('%s takes %s from PE %d', (method, group, expected) => {
    const { network, leaf, senders } = twoRoots({ 'upstream-selection': method });
    leaf.join('red', S, group);
    network.run();
    expect(senders(group)).toEqual([expected]);
  });

  test('leaves that choose different roots are both served, although their joins are one route', () => {
    const network = new MvpnNetwork();
    // The reflector passes on one root's route to the source, so leaf 4 learns the other's directly.
    const direct = (id) => [{ address: addressOf(id), as: 65000, families: ['ipv4-unicast'] }];
    network.moreNeighbors = { 2: direct(4), 4: direct(2) };
    const methods = { 1: 'best', 2: 'best', 3: 'best', 4: 'highest' };
    const [one, two, ...leaves] = [1, 2, 3, 4].map((id) =>
      network.pe(id, { public: { 'upstream-selection': methods[id] } }),
    );
    for (const root of [one, two]) root.setSources('public', SUBNETS);
    for (const leaf of leaves) leaf.join('public', S, G);
    network.run();
    expect([one, two].map((root) => root.send('public', S, G))).toEqual([
      { delivered: ['3 public'], dropped: [] },
      { delivered: ['4 public'], dropped: [] },
    ]);
  });

  test('a longer prefix wins, and then a multicast route', () => {
    const { network, one, two, leaf, senders } = twoRoots({});
    leaf.join('red', S, G);
    two.setSources('red', ['10.1.1.0/25']);
    network.run();
    expect(senders(G)).toEqual([2]);
    one.setSources('red', ['10.1.1.0/25']);
    network.run();
    expect(senders(G)).toEqual([1]);
    two.configure({ red: { 'source-family': 'multicast' } });
    network.run();
    expect(senders(G)).toEqual([2]);
  });

  test.each(['red', 'public'])(
    '%s moves to the other root when the chosen one is cut off, and back',
    (instance) => {
      const { network, leaf, senders } = twoRoots({}, instance);
      leaf.join(instance, S, G);
      network.run();
      expect(senders(G)).toEqual([1]);
      network.bgp.setCost(addressOf(1), undefined);
      network.run();
      expect(senders(G)).toEqual([2]);
      network.bgp.setCost(addressOf(1), 10);
      network.run();
      expect(senders(G)).toEqual([1]);
    },
  );

  test('a leaf refuses the inclusive tunnel of a root that it has not chosen, from the first moment', () => {
    const { network, one, two, leaf } = twoRoots({ tunnel: 'inclusive' });
    network.pe(4, { red: { 'upstream-selection': 'highest' } }).join('red', S, G);
    network.run();
    leaf.join('red', S, G);
    expect(two.send('red', S, G).delivered).toEqual(['4 red']);
    network.run();
    expect(one.send('red', S, G)).toEqual({ delivered: ['3 red'], dropped: [2, 4] });
    expect(two.send('red', S, G)).toEqual({ delivered: ['4 red'], dropped: [1, 3] });
  });

  test('a source at the own site needs no join', () => {
    const { network, two } = twoRoots({});
    two.join('red', S, G);
    network.run();
    expect(network.routes('source-tree-join')).toEqual([]);
    expect(two.problem('red', S, G)).toBeUndefined();
    expect(two.receive(outerSourceOf('red', 1), S, G)).toBeUndefined();
  });
});

describe('a reload', () => {
  test('that changes nothing about a VPN sends no route and writes no flow', () => {
    const { network, root, two } = threePes({ red: {}, blue: {} });
    two.join('red', S, G);
    network.run();
    const before = [root.flowWrites, two.flowWrites];
    let messages = 0;
    network.bgp.onWrite = () => messages++;
    for (const pe of [root, two]) pe.configure({ blue: {}, red: {} });
    network.run();
    expect([messages, root.flowWrites, two.flowWrites]).toEqual([0, ...before]);
  });

  test('applies a new target to routes that came before, and a new RD to running flows', () => {
    const { network, root, two } = threePes({ red: {} }, { red: { 'route-targets': '65000:7' } });
    two.join('red', S, G);
    network.run();
    expect(two.problem('red', S, G)).toBe('no route to the source');
    two.configure({ red: {} });
    network.run();
    expect(root.send('red', S, G).delivered).toEqual(['2 red']);
    root.configure({ red: { rd: '192.0.2.1:5' } });
    network.run();
    expect(root.send('red', S, G).delivered).toEqual(['2 red']);
    expect(network.routes('s-pmsi').map(({ nlri }) => nlri.rd)).toEqual(['192.0.2.1:5']);
  });

  test('that removes a VPN takes its routes, flows and roots away', () => {
    const { network, root, two } = threePes({ red: {} });
    two.join('red', S, G);
    network.run();
    root.configure({});
    network.run();
    expect([root.flows.size, root.roots.size]).toEqual([0, 0]);
    expect([...two.roots.keys()]).toEqual([outerSourceOf('red', 3)]);
    expect(two.problem('red', S, G)).toBe('no route to the source');
  });
});

test('a VPN without a source address receives, and offers no source', () => {
  const { network, root, two } = threePes({ red: {} }, { red: { rest: { 'source-address': undefined } } });
  two.setSources('red', ['10.2.2.0/24']);
  two.join('red', S, G);
  root.join('red', '10.2.2.2', G);
  network.run();
  expect(root.send('red', S, G).delivered).toEqual(['2 red']);
  expect(root.problem('red', '10.2.2.2', G)).toBe('no route to the source');
});

test('a flow without an MVPN root stays open in an instance that has other roots', () => {
  const { network, two } = threePes({ public: { rest: { 'static-roots': '2001:db8:5::/64' } } });
  two.join('public', '10.9.9.9', G);
  two.join('public', S, G);
  network.run();
  expect([two.flow('public', '10.9.9.9', G).root, two.flow('public', S, G).root]).toEqual([
    undefined,
    addressOf(1),
  ]);
});

test('among many flows, a join touches only its own', () => {
  const { network, root, two, three } = threePes({ red: {} });
  const groups = Array.from({ length: 600 }, (_, index) => `232.2.${index >> 8}.${index & 255}`);
  for (const group of groups) two.join('red', S, group);
  network.run(5000);
  expect(groups.filter((group) => root.send('red', S, group).delivered.length !== 1)).toEqual([]);

  const planned = new Set();
  const { setRows } = root.table;
  root.table.setRows = (...args) => (planned.add(args[2]), setRows.apply(root.table, args));
  three.join('red', S, groups[7]);
  three.setSources('red', ['10.3.3.0/24']);
  network.pe(4, { red: {} });
  network.run();
  expect([...planned]).toEqual([groups[7]]);
  expect(root.flow('red', S, groups[7]).bfrIds).toEqual([2, 3]);
});

test('flows that take many turns to plan follow changes that come meanwhile', () => {
  const { network, root, two, three } = threePes({ red: {} });
  network.clock.msPerReading = 0.5;
  const groups = Array.from({ length: 600 }, (_, index) => `232.2.${index >> 8}.${index & 255}`);
  for (const group of groups) two.join('red', S, group);
  network.run(20_000);
  const other = network.pe(4, { red: {} });
  for (const [index, group] of groups.entries()) {
    if (index % 100 === 0) other.setSources('red', index % 200 === 0 ? [] : [`${S}/32`]);
    if (index % 2 === 0) two.leave('red', S, group);
    three.join('red', S, group);
    network.run(2);
  }
  network.run(20_000);
  const expected = groups.map((_, index) => (index % 2 === 0 ? ['3 red'] : ['2 red', '3 red']));
  expect(groups.map((group) => other.send('red', S, group).delivered)).toEqual(expected);
  expect(root.flows.size).toBe(0);
});

test('a join is served again when its source returns before the leaf has withdrawn it', () => {
  const { network, root, two } = threePes({ red: { tunnel: 'inclusive' } });
  two.join('red', S, G);
  network.run();
  for (const prefixes of [[], SUBNETS]) {
    root.setSources('red', prefixes);
    network.run(0);
  }
  network.run(5000);
  expect(root.send('red', S, G).delivered).toEqual(['2 red']);
});
