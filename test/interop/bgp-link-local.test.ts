// Sessions on links that have only link-local addresses, as in a data centre's fabric.
//
//          swp1 ── frr                  unnumbered, with a password
//   hub    lan_1, lan_2 ── bird         fe80::1 on both, with two passwords
//          quiet, radv ── bird          unnumbered: BIRD calls on one, and advertises itself on the other
//          inner ── leaf                unnumbered IBGP between two bierds, on another port
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { namespaceName } from '../../src/lab/places.js';
import { bestPath, expectEstablished, expectPing, installedRoutes } from '../support/lab/bgp.js';
import { startBird } from '../support/lab/bird.js';
import { ip } from '../support/lab/daemon.js';
import { Frr } from '../support/lab/frr.js';
import { sharedLab } from '../support/lab/lab.js';
import { killAndStart } from '../support/lab/restart.js';

const OPEN = 'import: { action: accept }, export: { action: accept }';
const PREFERRED = 'import: { local-pref: 200 }, export: { action: accept }';
const lab = sharedLab(`
underlay: none
routers:
  hub:
    bier: false
    config:
      bgp:
        as: 65001
        router-id: 192.0.2.1
        networks: [2001:db8::1/128]
        neighbors:
          - { interface: swp1, as: 65002, password: frr, ${OPEN} }
          - { address: fe80::1, interface: lan_1, as: 65003, password: one, passive: true, ${PREFERRED} }
          - { address: fe80::1%lan_2, as: 65003, password: two, passive: true, ${PREFERRED} }
          - { interface: quiet, as: 65003, password: three, ${OPEN} }
          - { interface: radv, as: 65003, ${OPEN} }
          - { interface: inner, as: 65001, port: 1179 }
  leaf:
    bier: false
    config:
      bgp:
        as: 65001
        router-id: 192.0.2.2
        listen: { port: 1179 }
        networks: [2001:db8::2/128, 198.51.100.2/32]
        neighbors: [{ interface: inner, as: 65001, passive: true }]
  frr: { bier: false, daemon: false }
  bird: { bier: false, daemon: false }
`);
const BIRD_LINKS = ['lan_1', 'lan_2', 'quiet', 'radv'];
const [AT_FRR, AT_BIRD] = [
  ['203.0.113.3', '2001:db8:3::1'],
  ['203.0.113.4', '2001:db8:4::1'],
];
let [frr, birdc, ifindex] = [undefined, undefined, 200];

/** Without `addresses` the ends keep those that the kernel makes from their random MACs. */
async function cable(name, peer, addresses?) {
  const far = `${name} index ${++ifindex} netns ${namespaceName(lab.name, peer)}`;
  await ip(lab, 'hub', `link add ${name} index ${++ifindex} type veth peer ${far}`);
  await Promise.all(
    ['hub', peer].map((node, end) => {
      const fixed = [`link set ${name} addrgenmode none`, `address add ${addresses?.[end]}/64 dev ${name}`];
      return ip(lab, node, ...(addresses ? fixed : []), `link set ${name} up`);
    }),
  );
}

const neighborOn = async (name) =>
  (await lab.show('hub', 'bgp neighbors')).find((row) => row.interface === name);

async function expectReach([ipv4, ipv6]) {
  await expectPing(lab, 'leaf', '198.51.100.2', ipv4);
  await expectPing(lab, 'leaf', '2001:db8::2', ipv6);
}

function birdConfig() {
  const session = (name, lines) => `protocol bgp on_${name} {
  local as 65003; interface "${name}"; connect delay time 1; connect retry time 1; error wait time 1, 1; ${lines};
  ipv4 { import all; export where source = RTS_STATIC; extended next hop; };
  ipv6 { import all; export where source = RTS_STATIC; };
}`;
  return `router id 192.0.2.4;
protocol static { ipv4; route ${AT_BIRD[0]}/32 blackhole; }
protocol static { ipv6; route ${AT_BIRD[1]}/128 blackhole; }
protocol kernel { ipv4 { export where source = RTS_BGP; }; }
protocol kernel { ipv6 { export where source = RTS_BGP; }; }
protocol radv { interface "radv" { default lifetime 0; }; }
${session('lan_1', 'neighbor fe80::2 as 65001; password "one"')}
${session('lan_2', 'neighbor fe80::2 as 65001; password "two"')}
${session('quiet', 'neighbor fe80::2 as 65001; password "three"')}
${session('radv', 'neighbor fe80::3 as 65001; passive')}`;
}

test('a neighbour whose interface is missing is named, and holds nothing up', async () => {
  await expect.poll(() => neighborOn('swp1')).toMatchObject({ lastError: 'interface swp1 does not exist' });
});

test('FRR, BIRD and bierd are found, and routes of both families cross the links', async () => {
  await Promise.all([
    cable('swp1', 'frr'),
    cable('inner', 'leaf'),
    // BIRD has one password for an address, on whichever link.
    ...BIRD_LINKS.map((name) => cable(name, 'bird', [name === 'radv' ? 'fe80::3' : 'fe80::2', 'fe80::1'])),
    ip(lab, 'leaf', 'address add 198.51.100.2 dev lo'),
    ip(lab, 'frr', ...AT_FRR.map((address) => `address add ${address} dev lo`)),
    ip(lab, 'bird', ...AT_BIRD.map((address) => `address add ${address} dev lo`)),
  ]);
  birdc = startBird(lab, 'bird', birdConfig());
  const bgpd = `router bgp 65002
    bgp router-id 192.0.2.3
    no bgp ebgp-requires-policy
    neighbor swp1 interface remote-as external
    neighbor swp1 password frr
    neighbor swp1 timers connect 1
    address-family ipv4 unicast
      network ${AT_FRR[0]}/32
    address-family ipv6 unicast
      network ${AT_FRR[1]}/128
      neighbor swp1 activate`;
  frr = await Frr.start(lab, 'frr', { bgpd });
  await expectEstablished(lab, 'hub');
  await expectReach(AT_FRR);
  await expectReach(AT_BIRD);

  const { remoteAddress } = await neighborOn('swp1');
  expect(remoteAddress).toMatch(/^fe80::.+%swp1$/);
  expect(await bestPath(lab, 'hub', `${AT_FRR[0]}/32`)).toMatchObject({ nextHop: remoteAddress });
  // The hub has made itself the next hop, although IBGP usually keeps it.
  expect((await bestPath(lab, 'leaf', `${AT_FRR[1]}/128`)).nextHop).toMatch(/%inner$/);
  const paths = async () =>
    (await lab.show('hub', 'bgp routes')).filter(({ route }) => route === `${AT_BIRD[1]}/128`);
  await expect.poll(paths).toMatchObject(BIRD_LINKS.map((name) => ({ nextHop: `fe80::1%${name}` })));
  await expect.poll(() => birdc('show route 198.51.100.2/32')).toContain('via fe80::2 on lan_1');
  expect(await lab.show('hub', 'counters')).toMatchObject({
    'bgp-session-error': 0,
    'bgp-treat-as-withdraw': 0,
    'bgp-bad-router-advertisement': 0,
    'bgp-no-next-hop': 0,
  });
});

test('one of two neighbours with the same address goes with its link, and the other takes over', async () => {
  await ip(lab, 'bird', 'link set lan_1 down');
  await expect
    .poll(() => installedRoutes(lab, 'hub'))
    .toMatchObject({ [AT_BIRD[0]]: 'lan_2', [AT_BIRD[1]]: 'lan_2' });
  await expectReach(AT_BIRD);
  expect(await neighborOn('lan_2')).toMatchObject({ state: 'established', timesEstablished: 1 });
  await ip(lab, 'hub', 'link delete lan_1');
  await cable('lan_1', 'bird', ['fe80::2', 'fe80::1']);
  await expect.poll(() => installedRoutes(lab, 'hub')).toMatchObject({ [AT_BIRD[0]]: 'lan_1' });
});

test("a link-local neighbour's unsigned call to a global address gets no session", async () => {
  await ip(lab, 'hub', 'address add 2001:db8:9::1/64 dev quiet');
  await ip(lab, 'bird', 'route add 2001:db8:9::1 dev quiet');
  const script = `net.connect({ host: '2001:db8:9::1', port: 179, localAddress: 'fe80::1%quiet' })
    .on('connect', () => console.log('connected')).on('data', () => (console.log('answered'), process.exit()))`;
  expect(await lab.run('bird', process.execPath, ['-e', script])).toBe('connected\n');
});

test('an unnumbered session returns after a flap, and on a new interface with new addresses', async () => {
  const before = await neighborOn('swp1');
  for (const name of ['swp1', 'inner']) await ip(lab, 'hub', `link set ${name} down`, `link set ${name} up`);
  await expect
    .poll(() => neighborOn('swp1'))
    .toMatchObject({ timesEstablished: before.timesEstablished + 1 });
  await expectReach(AT_FRR);

  await ip(lab, 'hub', 'link delete swp1', 'link delete inner');
  await expect.poll(() => installedRoutes(lab, 'leaf')).toEqual({});
  await Promise.all([cable('swp1', 'frr'), cable('inner', 'leaf')]);
  await expectReach(AT_FRR);
  expect((await neighborOn('swp1')).remoteAddress).not.toBe(before.remoteAddress);
  expect((await frr.json('show bgp summary')).ipv4Unicast.peers.swp1).toMatchObject({ state: 'Established' });
});

test('a restarted daemon finds its neighbours again', async () => {
  await killAndStart(lab, 'hub');
  await expectEstablished(lab, 'hub');
  await expectReach(AT_FRR);
});

test("a start on BIRD's port is refused, with its name", async () => {
  const file = join(lab.paths('bird').directory, 'second.yaml');
  writeFileSync(file, '{ bier: { prefix: 2001:db8::4 }, bgp: { as: 65003, router-id: 192.0.2.4 } }');
  const { stderr } = await lab.exec('bird', 'bierd', ['--config', file]);
  expect(stderr).toMatch(/^bird \(pid \d+\) has TCP port 179/);
});
