import { describe, expect, test } from 'vitest';
import { formatDot } from '../../../src/cli/topology/dot.js';
import { carriedBy, isOnTree } from '../../../src/cli/topology/labels.js';
import { formatSvg } from '../../../src/cli/topology/svg.js';
import { formatText } from '../../../src/cli/topology/text.js';
import { buildTopology } from '../../../src/daemon/show/topology.js';
import { selectBierRoutes } from '../../../src/rib/birt.js';
import { staticBierRoutes } from '../../../src/underlay/static.js';
import { parse, routerFile, times } from '../../support/config.js';
import { chain, IsisNetwork, netOf } from '../../support/sim/isis.js';
import { AWKWARD_NAMES, readDot, readSvg } from '../../support/lab/monitoring.js';

function topologyOf({ isis, routing, settings }, bfrIds?) {
  const { routes } = selectBierRoutes(new Map([['isis', routing.underlay]])).tables[0];
  return buildTopology({
    bier: settings,
    subDomain: 1,
    domain: isis.domain(),
    igp: 'isis',
    routes,
    tree: bfrIds && { bfrIds },
  });
}

function treeOf({ nodes, links }) {
  const nameOf = (id) => nodes.find((node) => node.id === id).name.replace(/.*\.\w\w$/, 'LAN');
  return links
    .filter(isOnTree)
    .map((link) => `${nameOf(link.from)} ${nameOf(link.to)} ${carriedBy(link)}`)
    .sort();
}

test('a tree crosses its own LAN, a non-BIER router and equal-cost paths', () => {
  const network = new IsisNetwork();
  const [r1, r2, r3, r4, r5, r6] = times(6, (index) => network.router(index === 3 ? { subDomains: [] } : {}));
  for (const routers of [
    [r1, r2, r3],
    [r2, r4],
    [r3, r4],
    [r4, r5],
  ])
    network.link(routers);
  network.link([r1, r6], { ports: [{ metric: 5 }, { metric: 7 }] });
  network.start(30_000);

  const topology = topologyOf(r1, [2, 5, 99]);
  expect(treeOf(topology)).toEqual([
    'LAN r2 2 (5)',
    'LAN r3 (5)',
    'r1 LAN 2,5',
    'r2 r4 (5)',
    'r3 r4 (5)',
    'r4 r5 5',
  ]);
  expect(topology.tree.unreachable).toEqual([99]);
  expect(topology.nodes.map(({ kind, role }) => `${kind} ${role}`)).toEqual([
    'bier ingress',
    'bier undefined',
    'lan transit',
    'bier bud',
    'bier transit',
    'plain transit',
    'bier leaf',
  ]);
  expect(topology.links.filter((link) => !isOnTree(link))).toMatchObject([{ metric: 5, reverseMetric: 7 }]);
  expect(formatText(topology)).toMatch(/no route to 99\n[^]*\n {3}│ {2}└─ r4 +- +non-BIER +\(5\) +r3\n/);
});

test.each([1, 2, 3])(
  "on a random network, the tree has exactly the hops of the routers' own routes (%i)",
  (seed) => {
    const network = new IsisNetwork(seed);
    const pick = (count) => Math.floor(network.random() * count);
    const routers = times(14, (index) => network.router({ isis: { overload: index === 5 } }));
    for (const [index, router] of routers.entries()) {
      const peers = new Set(index === 0 ? [] : [pick(index), pick(index)]);
      for (const peer of peers)
        network.link([routers[peer], router], { ports: times(2, () => ({ metric: 1 + pick(2) })) });
    }
    network.start(30_000);

    const hops = (from, bfrId) =>
      (routers[from - 1].bierRoutes()[bfrId] ?? []).flatMap((to) => [
        `r${from} r${to} ${bfrId}`,
        ...hops(to, bfrId),
      ]);
    const bfrIds = times(13, (index) => index + 2);
    const { nodes, links } = topologyOf(routers[0], bfrIds);
    const nameOf = (id) => nodes.find((node) => node.id === id).name;
    const drawn = links.flatMap((link) =>
      [...link.bfrIds, ...link.equalCostBfrIds].map(
        (bfrId) => `${nameOf(link.from)} ${nameOf(link.to)} ${bfrId}`,
      ),
    );
    expect(drawn.length).toBeGreaterThan(bfrIds.length);
    expect(new Set(drawn)).toEqual(new Set(bfrIds.flatMap((bfrId) => hops(1, bfrId))));
  },
);

test('a BFR-id in another area is followed as far as the border router', () => {
  const { network, routers } = chain([
    { isis: { level: 2, net: netOf(1, 2) } },
    { isis: { level: '1-2' } },
    { isis: { level: 1 } },
  ]);
  network.start(30_000);
  const topology = topologyOf(routers[0], [3]);
  expect(treeOf(topology)).toEqual(['r1 r2 3']);
  expect(topology.nodes[1]).toMatchObject({ name: 'r2', towards: [3], role: 'transit' });
  expect(treeOf(topologyOf(routers[1], [1, 3]))).toEqual(['r2 r1 1', 'r2 r3 3']);
});

test('without IS-IS, the static neighbours are all that is known', () => {
  const neighbors =
    '{ address: 2001:db8:b::2, bfr-ids: [2, 5-9] }, { address: 2001:db8:b::3, bfr-ids: [3, 9] }';
  const { bier } = parse(routerFile({ subDomain: `bfr-id: 1, static-neighbors: [${neighbors}]` }));
  const { routes } = selectBierRoutes(new Map([['static', staticBierRoutes(bier)]])).tables[0];
  const topology = buildTopology({ bier, subDomain: 1, domain: [], routes, tree: { bfrIds: [2, 9] } });
  expect(treeOf(topology)).toEqual(['2001:db8::1 2001:db8:b::2 2 (9)', '2001:db8::1 2001:db8:b::3 (9)']);
  expect(readSvg(formatSvg(topology)).texts).toContain('towards 2,5-9');
});

describe('names from the network stay text', () => {
  const { network, routers } = chain(times(AWKWARD_NAMES.length + 1, () => ({})));
  network.start();
  AWKWARD_NAMES.forEach(([hostname], index) => {
    const { isis, settings } = routers[index + 1];
    isis.configure({ ...settings, hostname });
  });
  network.advance(30_000);
  const topologies = [topologyOf(routers[0]), topologyOf(routers[0], [routers.length])];
  const shown = AWKWARD_NAMES.map(([, text]) => text);

  test.each(topologies)('in a terminal', (topology) => {
    const lines = formatText(topology).split('\n').slice(3);
    expect(lines).toEqual(shown.map((text) => expect.stringContaining(text)));
    expect(lines.join('')).not.toMatch(/\p{C}/u);
  });

  test('in DOT, as Graphviz draws it', () => {
    expect(readDot(formatDot(topologies[1])).texts).toEqual(expect.arrayContaining(shown));
  });

  test('in SVG', () => {
    expect(readSvg(formatSvg(topologies[1]))).toEqual({
      tags: ['g', 'marker', 'path', 'rect', 'svg', 'text', 'title'],
      texts: expect.arrayContaining(shown),
    });
  });
});

test('SVG takes an empty domain, and refuses one that is too large to lay out', () => {
  expect(readSvg(formatSvg({ nodes: [], links: [] })).texts).toEqual(['No sub-domain']);
  expect(() => formatSvg({ nodes: times(501, () => ({})), links: [] })).toThrow('use --format dot');
});
