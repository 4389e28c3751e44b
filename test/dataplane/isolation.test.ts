// What the kernel gets from a VPN's access port, with real addresses and routes in the router's namespace.
import { execFileSync } from 'node:child_process';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { writeSysctl } from '../../src/linux/sysctl.js';
import { familyOf, parsePrefix } from '../../src/net/address.js';
import { ethernet, hex, ip, tagged, udp } from '../support/dataplane/frames.js';
import { instance, Rig } from '../support/dataplane/rig.js';

const rig = new Rig();
const PORTS = { core0: undefined, red0: 'red', red1: 'red', blue0: 'blue', lan0: 'public' };
const subnetOf = (port) => 1 + Object.keys(PORTS).indexOf(port);
const addressOn = (port, host, family) =>
  family === 4 ? `10.0.${subnetOf(port)}.${host}` : `2001:db8:f:${subnetOf(port)}::${host}`;
const FAR = { 4: '192.0.2.9', 6: '2001:db8::9' };
const BEHIND_RED1 = { 4: '172.16.0.1', 6: '2001:db8:ce::1' };
const RP = { 4: '198.51.100.1', 6: '2001:db8:77::1' };
const NEIGHBOR = 3;
/** The router's address on a port in a VRF, whose subnet red has too. */
const IN_VRF = 254;

function setForwarding(value) {
  for (const family of [4, 6]) writeSysctl(`net/ipv${family}/conf/all/forwarding`, value);
}

const [BESIDE, CALLED] = [21, 22];
const USUAL = { port: 179, listen: { address: '::', port: 179 } };

beforeAll(async () => {
  const commands = [];
  for (const [name, owner] of Object.entries(PORTS)) {
    const port = rig.addPort(name, owner ? 'access' : 'core', { instance: owner });
    port.isIsolated = owner === 'red' || owner === 'blue';
    // The kernel's own frames would show as the router's output.
    commands.push(`link set ${name} arp off addrgenmode none multicast off`);
    commands.push(`address add ${addressOn(name, 1, 4)}/24 dev ${name}`);
    commands.push(`address add ${addressOn(name, 1, 6)}/64 dev ${name} nodad`);
  }
  for (const family of [4, 6]) {
    commands.push(`route add default via ${addressOn('core0', 2, family)}`);
    commands.push(`route add ${BEHIND_RED1[family]} via ${addressOn('red1', 2, family)}`);
  }
  execFileSync('ip', ['-batch', '-'], {
    input: commands.filter((line) => line.startsWith('link')).join('\n'),
  });
  for (const name of Object.keys(PORTS)) writeSysctl(`net/ipv6/conf/${name}/disable_ipv6`, '0');
  execFileSync('ip', ['-batch', '-'], {
    input: commands.filter((line) => !line.startsWith('link')).join('\n'),
  });

  const dataplane = await rig.start({
    instances: ['public', 'red', 'blue'].map((name) => instance({ name })),
  });
  const links = Object.values(rig.ports).flatMap((port) =>
    [4, 6].map((family) => ({
      address: addressOn(port.name, 1, family),
      prefix: parsePrefix(`${addressOn(port.name, 0, family)}/${family === 4 ? 24 : 64}`),
      instance: port.isIsolated ? port.instance : undefined,
    })),
  );
  dataplane.setIsolation({
    localAddresses: [
      ...links.map(({ address }) => ({ address, serves: 'bgp' })),
      ...links.filter((link) => link.instance).map((link) => ({ ...link, serves: 'link' })),
      ...[4, 6].map((family) => ({
        address: addressOn('red0', IN_VRF, family),
        instance: 'public',
        serves: 'link',
      })),
      ...Object.values(RP).map((address) => ({ address, instance: 'red', serves: 'pim' })),
    ],
    connectedRoutes: links,
    bgpNeighbors: [
      ...[4, 6].flatMap((family) => [
        ...['red0', 'core0'].map((port) => ({ address: addressOn(port, NEIGHBOR, family), ...USUAL })),
        {
          address: addressOn('red0', BESIDE, family),
          port: 2179,
          listen: { address: addressOn('red0', 1, family), port: 1179 },
        },
        { address: addressOn('red0', CALLED, family), port: 179 },
      ]),
      { address: 'fe80::1', ifindex: rig.ports.red0.ifindex, ...USUAL },
      { ifindex: rig.ports.blue0.ifindex, ...USUAL },
    ],
  });
});
afterAll(() => rig.close());

const tcp = (from, to, flags) => ({
  protocol: 6,
  body: Buffer.from([from >> 8, from, to >> 8, to, ...Array(8).fill(0), 0x50, flags, ...Array(6).fill(0)]),
});
const toPort = (port) => ({ body: udp([1, 2, 3, 4], port) });
const [SYN, ACK] = [0x02, 0x10];

/** To a MAC that is nobody's, so that the kernel neither answers nor forwards it. */
const frameOf = (source, group, fields = {}) =>
  ethernet('02:00:00:00:00:77', '02:00:00:00:00:99', ip({ source, group, ...fields }));

async function verdictOn(port, frame) {
  const { passed, counters } = await rig.exchange(port, frame);
  const isPassed = passed.some((each) => each.subarray(-20).equals(frame.subarray(-20)));
  expect(counters).toEqual(isPassed ? {} : { 'access-unicast-blocked': 1 });
  return isPassed ? 'passes' : 'is dropped';
}

describe.each([4, 6])('IPv%i', (family) => {
  const on = (port, host = 2) => addressOn(port, host, family);
  const [host, gateway, neighbor] = [on('red0'), on('red0', 1), on('red0', NEIGHBOR)];
  const icmp = (type4, type6) => ({
    protocol: family === 4 ? 1 : 58,
    body: Buffer.from([family === 4 ? type4 : type6, ...Array(23).fill(0)]),
  });
  const ping = icmp(8, 128);
  const everyone = family === 4 ? '224.0.0.1' : 'ff02::1';
  const fragment = (offset, { body, protocol = 17 }) =>
    family === 4
      ? { body, protocol, fragment: 0x2000 | offset }
      : { protocol: 44, body: Buffer.concat([Buffer.of(protocol, 0, 0, 8 * offset + 1, 0, 0, 0, 9), body]) };

  const [beside, called] = [on('red0', BESIDE), on('red0', CALLED)];
  const toRouter = [
    ['a ping to its gateway', 'passes', host, gateway, ping],
    ["a ping to the instance's other gateway", 'passes', host, on('red1', 1), ping],
    ['the answer to a ping', 'passes', host, gateway, icmp(0, 129)],
    ['an ICMP error', 'passes', host, gateway, icmp(3, 2)],
    ['a ping in fragments', 'passes', host, gateway, fragment(0, ping)],
    ['the rest of it', 'passes', host, gateway, fragment(3, icmp(5, 137))],
    ['DHCP', 'passes', host, gateway, toPort(family === 4 ? 67 : 547)],
    ['BFD', 'passes', host, gateway, toPort(3784)],
    ['a Register', 'passes', BEHIND_RED1[family], RP[family], { protocol: 103 }],
    ['a Hello', 'passes', host, family === 4 ? '224.0.0.13' : 'ff02::d', { protocol: 103 }],
    ['VRRP', 'passes', host, family === 4 ? '224.0.0.18' : 'ff02::12', { protocol: 112 }],
    ["a BGP neighbour's call", 'passes', neighbor, gateway, tcp(40000, 179, SYN)],
    ['one to another address of the router', 'passes', neighbor, on('core0', 1), tcp(40000, 179, SYN)],
    ["a BGP neighbour's answer", 'passes', neighbor, gateway, tcp(179, 40000, SYN | ACK)],
    ['port 179 from a host', 'is dropped', host, gateway, tcp(40000, 179, SYN)],
    ["port 179 in a core neighbour's name", 'is dropped', on('core0', NEIGHBOR), gateway, tcp(1, 179, SYN)],
    ["a BGP neighbour's call to SSH", 'is dropped', neighbor, gateway, tcp(179, 22, SYN)],
    ['a call to the port that is set', 'passes', beside, gateway, tcp(40000, 1179, SYN)],
    ['an answer from the port that is set', 'passes', beside, gateway, tcp(2179, 40000, SYN | ACK)],
    ["a call to the other daemon's port", 'is dropped', beside, gateway, tcp(40000, 179, SYN)],
    ['an answer from port 179 instead', 'is dropped', beside, gateway, tcp(179, 40000, SYN | ACK)],
    ['a call to an address without the listener', 'is dropped', beside, on('core0', 1), tcp(1, 1179, SYN)],
    ['an answer to a router that only calls', 'passes', called, gateway, tcp(179, 40000, SYN | ACK)],
    ['a call to that router', 'is dropped', called, gateway, tcp(40000, 179, SYN)],
    ["the port of BIER's ping", 'is dropped', host, gateway, toPort(49100)],
    ['the same in fragments', 'is dropped', host, gateway, fragment(0, toPort(49100))],
    ['the same to all nodes', 'is dropped', host, everyone, toPort(49100)],
    ['a redirect', 'is dropped', host, gateway, icmp(5, 137)],
    ['a router advertisement', 'is dropped', host, everyone, icmp(9, 134)],
    ["a ping to another VPN's gateway", 'is dropped', host, on('blue0', 1), ping],
    ['a ping to a core address', 'is dropped', host, on('core0', 1), ping],
    ['a ping whose answer would go to another VPN', 'is dropped', on('blue0'), gateway, ping],
    ['a ping to an RP that the kernel would route', 'is dropped', host, RP[family], ping],
    ['a packet for another VPN', 'is dropped', host, on('blue0'), {}],
    ['a packet for public', 'is dropped', host, on('lan0'), {}],
    ['a packet for a far router', 'is dropped', host, FAR[family], toPort(49100)],
    ["a BGP neighbour's call to a far router", 'is dropped', neighbor, FAR[family], tcp(40000, 179, SYN)],
    [
      'IGMP or PIM as a way into another VPN',
      'is dropped',
      host,
      on('blue0'),
      { protocol: family === 4 ? 2 : 103 },
    ],
    ...(family === 4
      ? [
          ['a DHCP broadcast', 'passes', '0.0.0.0', '255.255.255.255', toPort(67)],
          ['a report', 'passes', '0.0.0.0', '239.1.1.1', { protocol: 2, options: hex('94040000') }],
          ['another broadcast', 'is dropped', host, '255.255.255.255', toPort(49100)],
          ["one to the subnet's address", 'is dropped', host, on('red0', 255), toPort(49100)],
        ]
      : [
          ['a neighbour solicitation', 'passes', '::', 'ff02::1:ff00:1', icmp(0, 135)],
          ['a link-local ping', 'passes', 'fe80::2', 'fe80::1', ping],
          [
            'a report',
            'passes',
            'fe80::2',
            'ff02::16',
            { protocol: 0, body: hex('3a00 05020000 0100 8f00000000000000') },
          ],
          ['another link-local port', 'is dropped', 'fe80::2', 'fe80::1', toPort(49100)],
          ["a site's routers", 'is dropped', host, 'ff05::2', toPort(49100)],
          ['a routing header', 'is dropped', host, gateway, { protocol: 43 }],
        ]),
  ];

  describe.each([
    ['on', '1'],
    ['off', '0'],
  ])('with forwarding %s', (_, value) => {
    beforeAll(() => setForwarding(value));
    const routed = value === '1' ? 'passes' : 'is dropped';
    test.each([
      ...toRouter,
      ['a packet for another port of the instance', routed, host, on('red1'), {}],
      ['one for a network behind it', routed, host, BEHIND_RED1[family], {}],
      ["one in another VPN's name", 'is dropped', on('blue0'), on('red1'), {}],
    ])('%s %s', async (_, verdict, source, destination, fields) => {
      expect(familyOf(destination)).toBe(family);
      expect(await verdictOn('red0', frameOf(source, destination, fields))).toBe(verdict);
    });

    test('public reaches the router and the core, and no VPN', async () => {
      const verdicts = [];
      for (const destination of [on('lan0', 1), FAR[family], on('red0')])
        verdicts.push(await verdictOn('lan0', frameOf(on('lan0'), destination)));
      expect(verdicts).toEqual(['passes', 'passes', 'is dropped']);
    });
  });

  test("with forwarding off, a VPN's subnet does not hide another port's gateway", async () => {
    setForwarding('0');
    expect(await verdictOn('lan0', frameOf(host, on('red0', IN_VRF), ping))).toBe('passes');
    expect(await verdictOn('red0', frameOf(host, on('red0', IN_VRF), ping))).toBe('is dropped');
  });

  test("a priority tag hides nothing, and a VLAN's frames are not this port's", async () => {
    const frame = frameOf(host, on('blue0'));
    expect(await verdictOn('red0', tagged(0xa000, frame))).toBe('is dropped');
    expect(await verdictOn('red0', tagged(0xa000, tagged(0, frame)))).toBe('is dropped');
    expect(await verdictOn('red0', tagged(99, frame))).toBe('passes');
  });
});

test.each([
  ['ARP', 0x0806, 'passes'],
  ['another protocol of the link', 0x88b5, 'passes'],
  ['MPLS', 0x8847, 'is dropped'],
])('%s', async (_, type, verdict) => {
  const frame = ethernet('02:00:00:00:00:77', '02:00:00:00:00:99', Buffer.alloc(46, 1), type);
  expect(await verdictOn('red0', frame)).toBe(verdict);
});

test.each([
  ['its own link', 'passes', 'red0', 'fe80::1', 179],
  ['another link of the VPN', 'is dropped', 'red1', 'fe80::1', 179],
  ['another address', 'is dropped', 'red0', 'fe80::2', 179],
  ['an unnumbered link', 'passes', 'blue0', 'fe80::1234:5678:9abc:def0', 179],
  ['an unnumbered link, to SSH', 'is dropped', 'blue0', 'fe80::2', 22],
])("a link-local BGP neighbour's call from %s %s", async (_, verdict, port, source, to) => {
  expect(await verdictOn(port, frameOf(source, 'fe80::99', tcp(40000, to, SYN)))).toBe(verdict);
});

test.each([
  ['without a lifetime', 'passes', 'blue0', '0000', '0101020000000001'],
  ['on a link without a BGP neighbour', 'is dropped', 'red1', '0000', '0101020000000001'],
  ['with a lifetime', 'is dropped', 'blue0', '0708', '0101020000000001'],
  ['with a route', 'is dropped', 'blue0', '0000', '18010000ffffffff'],
  ['with a route behind the address', 'is dropped', 'blue0', '0000', '010102000000000118010000ffffffff'],
])('a router advertisement %s %s', async (_, verdict, port, lifetime, options) => {
  const body = Buffer.from(`860000000000${lifetime}${'00'.repeat(8)}${options}`, 'hex');
  expect(await verdictOn(port, frameOf('fe80::2', 'ff02::1', { protocol: 58, body }))).toBe(verdict);
});
