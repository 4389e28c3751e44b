// MVPN between two routers on each of which another daemon has port 179, and does the unicast routing.
//
//   source ─── a ═══ b ─── viewer        FRR on a and b, by unnumbered EBGP
import { expect, test } from 'vitest';
import { bestPath, expectEstablished, installedRoutes } from '../support/lab/bgp.js';
import { ip } from '../support/lab/daemon.js';
import { Frr } from '../support/lab/frr.js';
import { sharedLab } from '../support/lab/lab.js';
import { expectDelivery } from '../support/lab/traffic.js';

const lab = sharedLab(`
underlay: none
encapsulation: mpls
core: ipv4
routers: { a: { daemon: false }, b: { daemon: false } }
hosts: [source, viewer]
links:
  - { nodes: [a, b], name: core0 }
  - { nodes: [a, source], instance: red }
  - { nodes: [b, viewer], instance: red }
`);
const ROUTERS = ['a', 'b'];
const prefixOf = (name) => lab.router(name).prefix;
const otherThan = (name) => ROUTERS.find((each) => each !== name);
const session = async (name) => (await lab.show(name, 'bgp neighbors'))[0];
const frr = {};
let group = 0;

async function expectStream() {
  const channel = `232.1.1.${++group}`;
  const sender = await lab.sender('source', channel);
  await expectDelivery(sender, [await lab.receiver('viewer', channel, { source: sender.source })]);
}

async function setUp(name, index) {
  const [own, other] = [prefixOf(name), prefixOf(otherThan(name))];
  lab.editConfig(name, (config) => {
    const routers = ROUTERS.map((each, at) => ({ prefix: prefixOf(each), 'bfr-id': at + 1 }));
    config.bier['sub-domains'] = [{ id: 1, encapsulation: 'mpls', routers }];
    const mvpn = { rd: `65000:${index + 1}`, 'route-targets': ['65000:100'] };
    config.instances = [{ name: 'red', interfaces: [index ? 'to-viewer' : 'to-source'], mvpn }];
    const neighbors = [{ address: other, as: 65000, password: 'secret' }];
    config.bgp = { as: 65000, 'router-id': own, networks: [`203.0.113.${index}/32`], neighbors };
  });
  await ip(lab, name, '-4 address flush dev core0', `address replace ${own} dev lo`);
  const bgpd = `router bgp ${65001 + index}
    bgp router-id ${own}
    no bgp ebgp-requires-policy
    neighbor core0 interface remote-as external
    neighbor core0 timers connect 1
    address-family ipv4 unicast
      network ${own}/32`;
  frr[name] = await Frr.start(lab, name, { bgpd });
  await expect.poll(() => lab.run(name, 'ip', ['route', 'show', 'proto', 'bgp'])).toContain(other);
}

test('a start on the port of bgpd is refused, with its name and the remedy', async () => {
  await Promise.all(ROUTERS.map(setUp));
  expect(await lab.exec('a', 'bierd', ['--config', lab.paths('a').config])).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^bgpd \(pid \d+\) has TCP port 179, .* bgp\.listen .*1179/),
  });
});

test("on another port, MVPN runs over FRR's routes, and bierd installs none", async () => {
  await Promise.all(
    ROUTERS.map(async (name) => {
      lab.editConfig(name, ({ bgp }) => {
        bgp.listen = { port: 1179 };
        bgp.neighbors[0].port = 1179;
      });
      await lab.start(name);
    }),
  );
  await expectStream();
  await expect
    .poll(() => bestPath(lab, 'b', '203.0.113.0/32'))
    .toMatchObject({ problem: expect.stringContaining('bgp.install') });
  expect(await Promise.all(ROUTERS.map((name) => installedRoutes(lab, name)))).toEqual([{}, {}]);
  expect((await lab.show('a', 'doctor')).filter(({ level }) => level === 'error')).toEqual([]);
  await lab.reload('b', ({ bgp }) => (bgp.install = [{ action: 'accept' }]));
  await expect.poll(() => installedRoutes(lab, 'b')).toEqual({ '203.0.113.0': 'core0' });
});

test("the PE's routes are unusable while FRR has no route to it", async () => {
  const sourceRoute = async () =>
    (await lab.show('b', 'bgp routes')).find((row) => row.family === 'ipv4-vpn' && row.neighbor).state;
  const network = `network ${prefixOf('a')}/32`;
  await frr.a.configure('router bgp 65001', 'address-family ipv4 unicast', `no ${network}`);
  await expect.poll(sourceRoute).toBe('unreachable');
  await frr.a.configure('router bgp 65001', 'address-family ipv4 unicast', network);
  await expectStream();
});

test('a reload moves the listener to one address, or removes it, and one to a taken port changes nothing', async () => {
  const listeners = async (name) =>
    (await lab.run(name, 'ss', ['-Hltn', 'sport > 179']))
      .split('\n')
      .flatMap((row) => row.split(/\s+/)[3] ?? []);
  await lab.reload('b', ({ bgp }) => (bgp.listen = 'none'));
  await lab.reload('a', ({ bgp }) => (bgp.listen.address = prefixOf('a')));
  expect([await listeners('a'), await listeners('b')]).toEqual([[`[::ffff:${prefixOf('a')}]:1179`], []]);
  await expectEstablished(lab, 'a');
  await expectStream();

  const { timesEstablished } = await session('a');
  await expect(lab.reload('a', ({ bgp }) => delete bgp.listen)).rejects.toThrow(/bgpd .* has TCP port 179/);
  expect(await session('a')).toMatchObject({ state: 'established', timesEstablished });
  expect(await listeners('a')).toHaveLength(1);
});

test("on FRR's unnumbered link, bierd finds its neighbour by FRR's advertisements, and adds none", async () => {
  const tap = await lab.packetSocket('b', { interface: 'core0' });
  for (const name of ROUTERS) {
    await lab.reload(name, ({ bgp }) => {
      bgp.listen = { port: 1179 };
      bgp.neighbors = [{ interface: 'core0', as: 65000, port: 1179 }];
    });
  }
  await expectEstablished(lab, 'a');
  await expectStream();
  const lifetimes = () =>
    tap.frames
      .filter((frame) => frame[20] === 58 && frame[54] === 134)
      .map((frame) => frame.readUInt16BE(60));
  await expect.poll(lifetimes).not.toEqual([]);
  expect(lifetimes()).not.toContain(0);
});
