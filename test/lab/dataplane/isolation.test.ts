// One PE with two VPNs and subscribers of `public`, all in the kernel's one routing table.
import { describe, expect, onTestFinished, test } from 'vitest';
import { MulticastSocket } from '../../../src/lab/sockets.js';
import { expectEstablished, expectPing } from '../../support/lab/bgp.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { sharedLab } from '../../support/lab/lab.js';

const PORT = 5002;

const labOn = (mode, encapsulation) => `
mode: ${mode}
encapsulation: ${encapsulation}
config:
  instances: [{ name: public, bmld: {} }]
routers:
  pe:
    config:
      bgp: { as: 65000, router-id: 192.0.2.1, neighbors: [{ address: 10.0.8.2, as: 65001 }] }
  far: {}
  ce:
    config:
      bgp: { as: 65001, router-id: 192.0.2.8, neighbors: [{ address: 10.0.8.1, as: 65000 }] }
hosts: [red, red2, blue, home, next-door, far-home]
links:
  - [pe, far]
  - { nodes: [pe, red], instance: red }
  - { nodes: [pe, red2], instance: red }
  - { nodes: [pe, blue], instance: blue }
  - [pe, home]
  - [pe, next-door]
  - [far, far-home]
  - { nodes: [pe, ce], instance: red }
`;

describe.each([
  ['xdp', 'mpls'],
  ['tc', 'bierv6'],
])('on %s over %s', (mode, encapsulation) => {
  const lab = sharedLab(labOn(mode, encapsulation));
  const blocked = async () => (await lab.show('pe', 'counters'))['access-unicast-blocked'];

  function setKeys(router, name, keys) {
    return lab.reload(router, ({ instances }) => {
      Object.assign(
        instances.find((each) => each.name === name),
        keys,
      );
    });
  }

  async function listen(node, address) {
    const at = { lab: lab.name, node, interface: lab.attachment(node).port.interface };
    const udp = await MulticastSocket.open(at, address, PORT);
    onTestFinished(() => udp.close());
    const got = [];
    udp.socket.on('message', (data) => got.push(String(data)));
    return { address, got, sendTo: (to) => udp.send(Buffer.from(node), to.address, PORT) };
  }

  async function expectBlocked(from, to) {
    const before = await blocked();
    await from.sendTo(to);
    await expect.poll(blocked).toBeGreaterThan(before);
    expect(to.got).toEqual([]);
  }

  const expectArrival = (from, to) =>
    expect.poll(() => from.sendTo(to).then(() => to.got.splice(0).length)).toBeGreaterThan(0);

  test.each([4, 6])('IPv%i unicast stays within its VPN, until both instances allow more', async (family) => {
    lab.sysctl('pe', `net/ipv${family}/conf/all/forwarding`, '1');
    const [red, red2, blue, home] = await Promise.all(
      ['red', 'red2', 'blue', 'home'].map((host) => listen(host, lab.address(host, family))),
    );
    const router = await listen('pe', lab.address('pe', family, 'red'));
    await expectPing(lab, 'red', red.address, router.address);
    await expectArrival(red, red2);
    for (const to of [blue, home, router]) await expectBlocked(red, to);
    await expectBlocked(home, blue);

    await setKeys('pe', 'red', { 'isolate-unicast': false });
    await expectArrival(red, router);
    await expectArrival(red, home);
    await expectBlocked(red, blue);
    await setKeys('pe', 'red', { 'isolate-unicast': undefined });
  });

  test("a VPN's host reaches no service of a far router, nor BGP, but a configured neighbour does", async () => {
    await expectEstablished(lab, 'pe');
    const red = await listen('red', lab.address('red', 6));
    await expectBlocked(red, await listen('far', lab.router('far').prefix));

    const before = await blocked();
    const caller = lab.spawn('red', 'bash', ['-c', `exec 3<>/dev/tcp/${lab.address('pe', 4, 'red')}/179`]);
    await expect.poll(blocked).toBeGreaterThan(before);
    caller.kill();
    expect((await lab.show('pe', 'counters'))['bgp-unknown-peer']).toBe(0);
  });

  test('a neighbour several hops away is heard once it has a route, also with forwarding off', async () => {
    lab.sysctl('pe', 'net/ipv4/conf/all/forwarding', '0');
    await lab.run('ce', 'ip', ['address', 'add', '192.0.2.8/32', 'dev', 'lo']);
    await lab.reload('pe', ({ bgp }) => (bgp.neighbors = [{ address: '192.0.2.8', as: 65001 }]));
    await lab.reload('ce', ({ bgp }) => (bgp.neighbors[0]['local-address'] = '192.0.2.8'));
    await lab.run('pe', 'ip', ['route', 'add', '192.0.2.8', 'via', '10.0.8.2']);
    await expectEstablished(lab, 'pe');
  });

  test('an unnumbered neighbour on another port is heard', async () => {
    for (const [router, peer] of [
      ['pe', 'ce'],
      ['ce', 'pe'],
    ]) {
      await lab.reload(router, ({ bgp }) => {
        bgp.listen = { port: 1179 };
        bgp.neighbors = [{ interface: `to-${peer}`, as: bgp.neighbors[0].as, port: 1179 }];
      });
    }
    await expectEstablished(lab, 'pe');
  });

  test('an address that the router gets later answers pings', async () => {
    await lab.run('pe', 'ip', ['address', 'add', '10.0.2.99/24', 'dev', 'to-red']);
    await expectPing(lab, 'red', lab.address('red'), '10.0.2.99');
  });

  test.each([
    ['239.255.255.250', '239.255.255.251'],
    ['ff05::c', 'ff05::d'],
    ['ff03::1234', 'ff04::1234'],
  ])('%s stays on its link until it is allowed, unlike %s', async (group, ordinary) => {
    const listeners = (to) => Promise.all(['next-door', 'far-home'].map((host) => lab.receiver(host, to)));
    const [sender, others] = [await lab.sender('home', group), await listeners(group)];
    const problem = async () => (await lab.show('pe', 'flows')).find((flow) => flow.group === group)?.problem;
    await expect.poll(problem).toContain('routed-groups');
    const [control, receivers] = [await lab.sender('home', ordinary), await listeners(ordinary)];
    const expectNothing = async () => {
      await control.reach(...receivers);
      const sent = await sender.send(20);
      await control.reach(...receivers);
      expect(others.flatMap((each) => each.numbers()).filter((number) => number >= sent[0])).toEqual([]);
    };
    await expectNothing();

    for (const router of ['pe', 'far']) await setKeys(router, 'public', { 'routed-groups': [group] });
    await expectDelivery(sender, others);
    // The ingress alone is enough to keep it in.
    await setKeys('pe', 'public', { 'routed-groups': [] });
    await expectNothing();
    await setKeys('far', 'public', { 'routed-groups': [] });
  });
});
