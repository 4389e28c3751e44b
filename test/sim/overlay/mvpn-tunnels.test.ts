import { describe, expect, test } from 'vitest';
import { addressOf, MvpnNetwork, outerSourceOf } from '../../support/sim/mvpn.js';

const [S, G, OTHER_GROUP, ASM_GROUP] = ['10.1.1.1', '232.1.1.1', '232.1.1.2', '239.1.1.1'];

/** PE 1 is the root. PE 2 wants the flow, PE 3 another one, and PE 4 none. */
function fourPes(keys) {
  const network = new MvpnNetwork();
  const [root, two, three] = [1, 2, 3, 4].map((id) => network.pe(id, { red: id === 1 ? keys : {} }));
  root.setSources('red', ['10.1.1.0/24']);
  three.join('red', S, OTHER_GROUP);
  network.run();
  two.join('red', S, G);
  network.run(100);

  /** Sends every millisecond, requires that each packet arrives once, and returns who else got the last. */
  function stream(ms, bytes = 10) {
    let outcome;
    for (let sent = 0; sent < ms; sent++) {
      network.run(1);
      outcome = root.send('red', S, G, bytes);
      if (outcome.delivered.join() !== '2 red')
        expect(outcome.delivered, `packet ${sent}`).toEqual(['2 red']);
    }
    return outcome.dropped;
  }
  return { network, root, stream };
}

test('an inclusive tunnel reaches every member, with no type 3', () => {
  const { network, stream } = fourPes({ tunnel: 'inclusive' });
  expect(stream(10_000)).toEqual([3, 4]);
  expect(network.routes('s-pmsi')).toEqual([]);
});

test('a wildcard tunnel reaches the leaves that want any flow of the root', () => {
  const { network, stream } = fourPes({ tunnel: 'wildcard', profile: 'rfc' });
  expect(stream(100)).toEqual([3]);
  expect(network.routes('s-pmsi').map(({ family, nlri }) => [family, nlri.source, nlri.group])).toEqual([
    ['ipv4-mvpn', undefined, undefined],
    ['ipv6-mvpn', undefined, undefined],
  ]);
  network.pes.get(3).leave('red', S, OTHER_GROUP);
  expect(stream(100)).toEqual([]);
});

describe.each([
  ['inclusive', [3, 4]],
  ['wildcard', [3]],
])('the switch from the %s tunnel loses nothing', (tunnel, bystanders) => {
  test('by threshold, and back after the hold-down time', () => {
    const { stream } = fourPes({ tunnel, 'switch-to-selective': { threshold: '1mbps', 'hold-down': '10s' } });
    // A packet every millisecond: 125 bytes make 1 Mbps.
    expect(stream(8000, 120)).toEqual(bystanders);
    expect(stream(2500, 130)).toEqual(bystanders);
    expect(stream(3000, 130)).toEqual([]);
    expect(stream(9000, 120)).toEqual([]);
    expect(stream(8000, 120)).toEqual(bystanders);
  });

  test('by reload, in both directions', () => {
    const { root, stream } = fourPes({ tunnel });
    root.configure({ red: {} });
    expect(stream(3100)).toEqual([]);
    root.configure({ red: { tunnel } });
    expect(stream(3100)).toEqual(bystanders);
  });
});

test('a wildcard route outlasts a reload, so that no flow is ever without a tunnel', () => {
  const { network, root, stream } = fourPes({ tunnel: 'wildcard', profile: 'rfc' });
  const hasWildcard = () => network.routes('s-pmsi').some(({ nlri }) => nlri.group === undefined);
  root.configure({ red: { profile: 'rfc' } });
  stream(2900);
  expect(hasWildcard()).toBe(true);
  expect(stream(200)).toEqual([]);
  expect(hasWildcard()).toBe(false);
});

test('the switch at once keeps the inclusive leaves for the switch delay', () => {
  const { network, stream } = fourPes({
    tunnel: 'inclusive',
    'switch-to-selective': {},
    'switch-delay': '2s',
  });
  expect(network.routes('s-pmsi')).toHaveLength(2);
  expect(stream(1800)).toEqual([3, 4]);
  expect(stream(300)).toEqual([]);
});

describe('with another implementation', () => {
  const FOREIGN = addressOf(5);
  const RD = '65000:105';
  const bier = (flags, subDomain = 1) => ({
    flags,
    tunnelType: 11,
    label: 0,
    bier: { subDomain, bfrId: 5, prefix: FOREIGN },
  });
  const member = { type: 'intra-as-i-pmsi', rd: RD, originator: FOREIGN };
  const selective = (source, group) => ({ type: 's-pmsi', rd: RD, source, group, originator: FOREIGN });
  const sid = { serviceSid: { address: outerSourceOf('red', 5), behavior: 0xffff } };

  function withForeign(keys = {}) {
    const network = new MvpnNetwork();
    const pe = network.pe(1, { red: keys });
    const client = network.foreign(5);
    const announce = (nlri, attributes = {}, family = 'ipv4-mvpn') => {
      client.originate({
        family,
        nlri,
        attributes: { nextHop: FOREIGN, routeTargets: ['65000:1'], ...attributes },
      });
      network.run();
    };
    const answers = () =>
      network
        .routes('leaf')
        .filter(({ nlri }) => nlri.originator === addressOf(1))
        .map(({ nlri: { key }, attributes }) => {
          const name = key.type === 's-pmsi' ? `${key.source ?? '*'} ${key.group ?? '*'}` : 'inclusive';
          return attributes.pmsiTunnel.flags ? `${name} per-flow` : name;
        })
        .sort();
    return { network, pe, announce, answers };
  }

  function foreignRoot(keys?) {
    const parts = withForeign(keys);
    const source = { type: 'vpn', rd: RD, prefix: { address: '10.1.1.0', length: 24 }, label: 16 };
    parts.announce(source, { routeImport: { address: FOREIGN, number: 7 }, sourceAs: 64999 }, 'ipv4-vpn');
    parts.pe.join('red', S, G);
    parts.announce(member, sid);
    return parts;
  }

  test("a join copies the unicast route's RD, AS and VRF number", () => {
    const { network, pe } = foreignRoot();
    expect(network.routes('source-tree-join')).toMatchObject([
      { nlri: { rd: RD, sourceAs: 64999 }, attributes: { routeTargets: [`[${FOREIGN}]:7`] } },
    ]);
    expect(pe.problem('red', S, G)).toBe(`no tunnel: ${FOREIGN} announces none for this flow`);
  });

  test('a leaf answers the most specific route, with the outer source of the type 1', () => {
    const { pe, announce, answers } = foreignRoot();
    pe.join('red', S, ASM_GROUP);
    announce(selective(), { pmsiTunnel: bier(1) });
    expect(answers()).toEqual(['* *']);
    expect(pe.receive(outerSourceOf('red', 5), S, G)).toBe('red');
    announce(selective(undefined, G), { pmsiTunnel: bier(1) });
    expect(answers()).toEqual(['* *']);
    announce(selective(S), { pmsiTunnel: bier(1) });
    expect(answers()).toEqual(['* *', `${S} *`]);
    announce(selective(undefined, ASM_GROUP), { pmsiTunnel: bier(1) });
    announce(selective(S, G), { pmsiTunnel: bier(1) });
    expect(answers()).toEqual([`* ${ASM_GROUP}`, `${S} ${G}`]);
  });

  test('a leaf tracks per flow when asked, also for a route without a tunnel', () => {
    const { announce, answers } = foreignRoot();
    announce(selective(), { pmsiTunnel: bier(0x21) });
    expect(answers()).toEqual(['* * per-flow', `${S} ${G} per-flow`]);
    announce(selective(), { pmsiTunnel: bier(1) });
    announce(selective(S, G), { pmsiTunnel: { flags: 1, tunnelType: 0, label: 0 } });
    expect(answers()).toEqual(['* *', `${S} ${G}`]);
  });

  test.each([
    ['vendor', ['inclusive']],
    ['rfc', []],
  ])('in the %s profile, the answers to a type 1 that asks for none are %j', (profile, expected) => {
    const { announce, answers } = withForeign({ profile });
    announce(member, { ...sid, pmsiTunnel: bier(0) });
    expect(answers()).toEqual(expected);
  });

  test.each([
    ['uses sub-domain 2', sid, bier(1, 2)],
    ['does not use BIER', sid, { flags: 1, tunnelType: 6, label: 0 }],
    ['announces no outer source', {}, bier(1)],
  ])('a leaf asks nothing of a root that %s', (reason, outerSource, pmsiTunnel) => {
    const { pe, announce, answers } = foreignRoot();
    announce(member, outerSource);
    announce(selective(S, G), { pmsiTunnel });
    expect(pe.problem('red', S, G)).toBe(`no tunnel: ${FOREIGN} ${reason}`);
    expect(answers()).toEqual([]);
    expect(pe.receive(outerSourceOf('red', 5), S, G)).toBeUndefined();
  });

  function foreignLeaf(keys?) {
    const parts = withForeign(keys);
    parts.pe.setSources('red', ['10.1.1.0/24']);
    parts.announce(member);
    const number = parts.pe.numberOf('red');
    const join = (source, vrf = number) => {
      const nlri = { type: 'source-tree-join', rd: '65000:101', sourceAs: 1, source, group: G };
      parts.announce(nlri, { routeTargets: [`[${addressOf(1)}]:${vrf}`] });
    };
    const key = { type: 's-pmsi', rd: '65000:101', source: S, group: G, originator: addressOf(1) };
    const answer = (attributes) => parts.announce({ type: 'leaf', key, originator: FOREIGN }, attributes);
    return { ...parts, join, answer };
  }

  test.each([
    ['the target that names the root', { routeTargets: [`[${addressOf(1)}]:0`], pmsiTunnel: bier(0) }, [5]],
    ["the VPN's target", { pmsiTunnel: bier(0) }, [5]],
    ['another target', { routeTargets: ['65000:2'], pmsiTunnel: bier(0) }, []],
    ['another sub-domain', { pmsiTunnel: bier(0, 2) }, []],
    ['no tunnel attribute', {}, []],
  ])('an answer with %s gives the BFR-ids %j', (_, attributes, bfrIds) => {
    const { pe, join, answer } = foreignLeaf();
    join(S);
    expect(pe.problem('red', S, G)).toBe('no leaf');
    answer(attributes);
    expect(pe.flow('red', S, G).bfrIds).toEqual(bfrIds);
    expect(pe.problem('red', S, G)).toBe(bfrIds.length ? undefined : 'no leaf');
  });

  test('a root ignores a join for another VRF, or for a source that is not its own', () => {
    const { pe, join } = foreignLeaf();
    join(S, 1);
    join('10.9.9.9');
    expect(pe.flows.size).toBe(0);
  });

  test('routes for what cannot be a flow are counted, and make none', () => {
    const { pe, announce, join } = foreignLeaf();
    pe.setSources('red', ['0.0.0.0/0']);
    pe.join('red', undefined, ASM_GROUP);
    // The data plane writes (*,G) with a source of zeros.
    announce({ type: 'source-active', rd: RD, source: '0.0.0.0', group: ASM_GROUP });
    join('0.0.0.0');
    join(G);
    for (const group of ['10.9.9.9', '224.0.0.13']) {
      const nlri = { type: 'source-tree-join', rd: '65000:101', sourceAs: 1, source: S, group };
      announce(nlri, { routeTargets: [`[${addressOf(1)}]:${pe.numberOf('red')}`] });
    }
    expect([...pe.flows.values()]).toMatchObject([{ source: undefined, group: ASM_GROUP }]);
    expect(pe.mvpn.counters['mvpn-bad-address']).toBe(5);
  });

  test('a member that does not answer the inclusive tunnel is found by a type 3', () => {
    const { network, pe, join, answer } = foreignLeaf({ tunnel: 'inclusive' });
    network.pe(2, { red: {} });
    join(S);
    expect(network.routes('s-pmsi')).toEqual([]);
    network.run(5000);
    expect(network.routes('s-pmsi')).toHaveLength(1);
    answer({ pmsiTunnel: bier(0) });
    expect(pe.flow('red', S, G).bfrIds).toEqual([2, 5]);
  });
});
