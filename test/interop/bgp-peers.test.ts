// Two bierd routers in different ASes that hear of each other only through another BGP implementation.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { bestPath, expectEstablished, installedRoutes } from '../support/lab/bgp.js';
import { startBird } from '../support/lab/bird.js';
import { Frr } from '../support/lab/frr.js';
import { expectDelivery } from '../support/lab/traffic.js';
import { sharedLab } from '../support/lab/lab.js';
import { expectNoLoss, killAndStart } from '../support/lab/restart.js';

const [LEFT, RIGHT] = ['2001:db8:f:1::1', '2001:db8:f:2::1'];
const PEER_AS = 4200000002;

// The peer's kernel has fixed routes: only its BGP is under test.
const LAB = `
underlay: none
routers:
  left:
    config:
      bgp:
        as: 65001
        router-id: 192.0.2.1
        bier: { attribute: 41 }
        networks: [198.51.100.0/24]
        neighbors: [{ address: 2001:db8:f:1::2, as: ${PEER_AS}, bier-domain: true, password: secret, passive: true }]
  right:
    config:
      bgp:
        as: ${PEER_AS}
        router-id: 192.0.2.3
        bier: { attribute: 67 }
        neighbors: [{ address: 2001:db8:f:2::2, as: ${PEER_AS}, local-address: ${RIGHT}, password: secret }]
  peer:
    bier: false
    daemon: false
    routes: [{ to: 2001:db8:b::1, via: ${LEFT} }, { to: 2001:db8:b::2, via: ${RIGHT} }]
hosts: [west, east]
links: [[left, peer], [right, peer], [left, west], [right, east]]
flows:
  - { sender: west, group: 232.1.1.1, receivers: [east] }
  - { sender: east, group: 232.1.1.2, receivers: [west] }
`;

function writeFile(lab, name, text) {
  const path = join(lab.paths('peer').directory, name);
  writeFileSync(path, text);
  return path;
}

// Each starts with 203.0.113.0/24 and 2001:db8:99::/48 of its own, and gives a way to list its IPv4 routes.

async function startGoBgp(lab) {
  const families = ['ipv4-unicast', 'ipv6-unicast', 'l3vpn-ipv4-unicast', 'l3vpn-ipv6-unicast'].map(
    (name) => ({ config: { 'afi-safi-name': name } }),
  );
  const neighbor = (address, as) => ({
    config: { 'neighbor-address': address, 'peer-as': as, 'auth-password': 'secret' },
    timers: { config: { 'connect-retry': 1 } },
    'afi-safis': families,
  });
  const config = {
    global: {
      config: { as: PEER_AS, 'router-id': '192.0.2.2' },
      'apply-policy': { config: { 'export-policy-list': ['self'], 'default-export-policy': 'accept-route' } },
    },
    neighbors: [neighbor(LEFT, 65001), neighbor(RIGHT, PEER_AS)],
    'policy-definitions': [
      { name: 'self', statements: [{ actions: { 'bgp-actions': { 'set-next-hop': 'self' } } }] },
    ],
  };
  const file = writeFile(lab, 'gobgp.json', JSON.stringify(config));
  lab.spawn('peer', 'gobgpd', [
    '-t',
    'json',
    '-f',
    file,
    '--pprof-disable',
    '--api-hosts',
    '127.0.0.1:50051',
  ]);
  const gobgp = (line) => lab.run('peer', 'gobgp', line.split(' '));
  await expect.poll(() => gobgp('neighbor')).toContain(RIGHT);
  await gobgp('global rib add 203.0.113.0/24 nexthop 2001:db8:f:1::2');
  await gobgp('global rib add -a ipv6 2001:db8:99::/48');
  return {
    routes: () => gobgp('global rib'),
    async checkMore() {
      await gobgp('global rib add -a vpnv6 2001:db8:98::/48 label 17 rd 65000:9 rt 65000:100');
      await expect
        .poll(() => bestPath(lab, 'right', '65000:9 2001:db8:98::/48'))
        .toMatchObject({ label: 17, routeTargets: ['65000:100'] });
      await lab.reload('left', ({ instances }) => {
        instances[0].interfaces = [];
        delete instances[0]['static-joins'];
        const mvpn = { rd: '65001:1', 'route-targets': ['65000:100'] };
        instances.push({ name: 'red', interfaces: ['to-west'], 'source-address': '2001:db8:a::1', mvpn });
      });
      await expect
        .poll(() => lab.show('right', 'bgp routes'))
        .toContainEqual(
          expect.objectContaining({
            route: '65001:1 10.0.3.0/24',
            sourceAs: 65001,
            routeImport: expect.stringContaining('[2001:db8::1]'),
          }),
        );
    },
  };
}

async function startBirdPeer(lab) {
  const session = (name, address, as) => `
protocol bgp ${name} {
  local as ${PEER_AS}; neighbor ${address} as ${as}; password "secret"; direct; connect delay time 1;
  ipv4 { import all; export all; next hop self; extended next hop; };
  ipv6 { import all; export all; next hop self; };
}`;
  const birdc = startBird(
    lab,
    'peer',
    `router id 192.0.2.2;
protocol static { ipv4; route 203.0.113.0/24 blackhole; }
protocol static { ipv6; route 2001:db8:99::/48 blackhole; }
${session('left', LEFT, 65001)}
${session('right', RIGHT, PEER_AS)}`,
  );
  return { routes: () => birdc('show route') };
}

async function startFrr(lab) {
  const both = (...lines) =>
    [LEFT, RIGHT].flatMap((address) => lines.map((line) => `neighbor ${address} ${line}`));
  const bgpd = [
    `router bgp ${PEER_AS}`,
    'bgp router-id 192.0.2.2',
    'no bgp ebgp-requires-policy',
    'no bgp network import-check',
    `neighbor ${LEFT} remote-as 65001`,
    `neighbor ${RIGHT} remote-as ${PEER_AS}`,
    ...both('password secret', 'capability extended-nexthop', 'timers connect 1'),
    ...[
      'address-family ipv4 unicast',
      'network 203.0.113.0/24',
      ...both('next-hop-self'),
      'exit-address-family',
    ],
    ...['address-family ipv6 unicast', 'network 2001:db8:99::/48', ...both('activate', 'next-hop-self')],
  ].join('\n');
  const frr = await Frr.start(lab, 'peer', { bgpd });
  const updates = async () => (await frr.json(`show bgp neighbors ${LEFT}`))[LEFT].messageStats.updatesRecv;
  return {
    routes: () => frr.run('show bgp ipv4 unicast'),
    async checkMore() {
      const before = await updates();
      await frr.run(`clear bgp ipv6 unicast ${LEFT} in`);
      await expect.poll(updates, { message: 'UPDATEs after a route refresh' }).toBeGreaterThan(before);
    },
  };
}

describe.each([
  ['GoBGP', startGoBgp],
  ['BIRD', startBirdPeer],
  ['FRR', startFrr],
])('%s as an external and an internal peer', (_, start) => {
  const lab = sharedLab(LAB);

  test('sessions with TCP-MD5 carry routes and both BIER attributes, and multicast follows them', async () => {
    const peer = await start(lab);
    for (const router of ['left', 'right']) {
      await expectEstablished(lab, router);
      await expect
        .poll(() => installedRoutes(lab, router))
        .toMatchObject({ '203.0.113.0/24': 'to-peer', '2001:db8:99::/48': 'to-peer' });
    }
    await expect.poll(() => bestPath(lab, 'right', '198.51.100.0/24')).toMatchObject({ asPath: [65001] });
    await expect.poll(() => bestPath(lab, 'left', '2001:db8::2/128')).toMatchObject({ asPath: [PEER_AS] });
    const [sender, receiver] = [
      await lab.sender('west', '232.1.1.1'),
      await lab.receiver('east', '232.1.1.1'),
    ];
    await expectDelivery(sender, [receiver]);
    // GoBGP helps a graceful restart only if it is told to.
    if (start !== startGoBgp) {
      await expectNoLoss([[sender, receiver]], { 'kill -9 of right': () => killAndStart(lab, 'right') });
    }
    await expectDelivery(await lab.sender('east', '232.1.1.2'), [await lab.receiver('west', '232.1.1.2')]);

    expect(await peer.routes()).toContain('198.51.100.0/24');
    await lab.reload('left', ({ bgp }) => delete bgp.networks);
    await expect.poll(peer.routes).not.toContain('198.51.100.0/24');
    await expect.poll(() => installedRoutes(lab, 'right')).not.toHaveProperty(['198.51.100.0/24']);
    await peer.checkMore?.();
    for (const router of ['left', 'right']) {
      expect(await lab.show(router, 'counters')).toMatchObject({
        'bgp-session-error': 0,
        'bgp-treat-as-withdraw': 0,
        'bgp-attribute-discard': 0,
      });
    }
  });
});
