// BIER over MPLS in UDP (RFC 7510). This router is 1. Neighbour 2 is adjacent; 3, 4 and the PHP requester 5 are
// behind tunnels, and so is 9, which sends.
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { BITSTRING_LENGTHS } from '../../src/bier/bitstring.js';
import { PROTO } from '../../src/bier/rfc8296.js';
import { everyLabelRoot } from '../../src/bier/roots.js';
import { hostPrefix } from '../../src/net/address.js';
import { internetChecksum } from '../../src/net/checksum.js';
import { byPort, rig, testRows, toPort, UPSTREAM_MAC } from '../support/dataplane/edge-router.js';
import { expectVariantsAsPlanned, warm } from '../support/dataplane/fast-path.js';
import { ethernet, hex, ip, multicast, patched, tagged } from '../support/dataplane/frames.js';
import { instance, neighborMac, readable, subDomain, until } from '../support/dataplane/rig.js';
import { datagram, inTunnel, labelEntry, mpls, pseudoHeader } from '../support/dataplane/tunnel.js';

const PORTS = { 2: 'core0', 3: 'core1', 4: 'core1', 5: 'core2' };
const TUNNEL_MTU = 1460;
const withData = (flow, length = 101) => ({
  ...flow,
  body: datagram(flow.source, flow.group, Buffer.alloc(length, 'bier!')),
});
const IPV4 = withData({ source: '198.51.100.2', group: '232.1.1.1' });
const IPV6 = withData({ source: '2001:db8:f::2', group: 'ff3e::1' });
const labelOf = (router, bsl = 256) => 1000 * router + 10 * Math.log2(bsl);

beforeAll(() => {
  for (const name of ['core0', 'core1', 'core2']) rig.addPort(name, 'core');
  for (const name of ['lan0', 'lan1']) rig.addPort(name, 'access', { instance: 'public' });
  rig.addPort('red0', 'access', { instance: 'red' });
  rig.addPort('wide', 'core', { mtu: 3000 });
  rig.addPort('daemon', 'daemon');
});
afterAll(() => rig.close());

describe.each([4, 6])('over IPv%i', (family) => {
  const addressOf = (router) => (family === 4 ? `192.0.2.${router}` : `2001:db8::${router}`);
  const [own, sender, stranger] = [1, 9, 77].map(addressOf);
  const outerLength = family === 4 ? 28 : 48;
  const checksumAt = 14 + outerLength - 2;
  const peers = [2, 3, 4, 5, 9].map((router) => hostPrefix(addressOf(router)));

  const packetFor = (router, fields) =>
    mpls({ label: labelOf(router, fields.bsl), payload: ip(IPV4), ...fields });
  const toUs = (packet, type = undefined) => ethernet(rig.ports.core0.mac, UPSTREAM_MAC, packet, type);
  const plain = (fields) => toUs(packetFor(1, fields), 0x8847);
  const tunnelled = (fields, outer = {}, from = sender) =>
    toUs(inTunnel(from, own, packetFor(1, fields), outer));
  const leaving = (router, packet, type = undefined) => [
    PORTS[router],
    ethernet(neighborMac(router), rig.ports[PORTS[router]].mac, packet, type),
  ];
  const wrapped = (router, packet, outer = {}) =>
    leaving(router, inTunnel(own, addressOf(router), packet, outer));
  const sent = (router, fields = {}, outer = {}) => {
    const packet = packetFor(router, { ttl: 63, bfrIds: [router], ...fields });
    return router === 2 ? leaving(2, packet, 0x8847) : wrapped(router, packet, outer);
  };

  const routerFields = (bsl = 256) => {
    const lengths = BITSTRING_LENGTHS.map((each) => ({ bsl: each, maxSi: 0, firstBiftId: labelOf(1, each) }));
    const overMpls = { encapsulation: 'mpls', address: undefined };
    const maxPayload = TUNNEL_MTU - outerLength - 16 - bsl / 8;
    return {
      subDomains: [
        subDomain({ ...overMpls, lengths, phpRequest: true, tunnel: { address: own, mtu: TUNNEL_MTU } }),
        subDomain({ ...overMpls, id: 2, lengths: [{ bsl: 256, maxSi: 0, firstBiftId: 800 }] }),
      ],
      instances: [
        instance({ bsl, maxPayload }),
        instance({ name: 'red', bsl, maxPayload, labels: { 4: 500, 6: 501 } }),
      ],
      alwaysFragment: true,
    };
  };

  beforeAll(async () => {
    const dataplane = await rig.start(routerFields());
    const route = (router, bsl) => {
      const neighbor = { address: addressOf(router), php: router === 5, firstBiftId: labelOf(router, bsl) };
      return { bfrId: router, neighbors: [{ ...neighbor, ...(router > 2 && { isTunnelled: true }) }] };
    };
    dataplane.setRoutes(
      BITSTRING_LENGTHS.map((bsl) => ({
        subDomain: 1,
        bsl,
        routes: [2, 3, 4, 5].map((each) => route(each, bsl)),
      })),
      new Map(
        Object.entries(PORTS).map(([router, port]) => [
          addressOf(router),
          [{ port, mac: neighborMac(+router) }],
        ]),
      ),
    );
    dataplane.setTunnelPeers(peers);
    dataplane.setRoots([
      { prefix: everyLabelRoot(1), instance: 'public' },
      { prefix: everyLabelRoot(1, 600), instance: 'red' },
    ]);
    for (const { source, group } of [IPV4, IPV6]) {
      dataplane.setFlow({ instance: 'public', source, group, bfrIds: [2, 3, 4], ports: ['lan0'] });
      dataplane.setFlow({ instance: 'red', source, group, bfrIds: [3, 5], ports: ['red0'] });
    }
  });

  const forwarded = { 'bier-received': 1 };
  const delivered = { ...forwarded, 'egress-delivered': 1 };
  const row = (name, frame, out, counters = forwarded) => [
    name,
    () => ({ frame: frame(), out: out(), counters }),
  ];
  const dropped = (name, counter, frame) => [name, () => ({ frame: frame(), counters: { [counter]: 1 } })];
  const passed = (name, frame, port = 'core0') => [
    name,
    () => ({ port, frame: frame(), counters: {}, passes: true }),
  ];
  const transit = (name, fields, outer = {}) =>
    row(
      name,
      () => tunnelled({ bfrIds: [2, 3, 4], ...fields }),
      () => [2, 3, 4].map((router) => sent(router, fields, outer)),
    );
  const atEgress = (port, flow) => toPort(port, { ...flow, ttl: 63 });

  describe('in transit', () =>
    testRows([
      row(
        'from a link into a tunnel',
        () => plain({ bfrIds: [3] }),
        () => [sent(3)],
      ),
      row(
        'from a tunnel onto a link',
        () => tunnelled({ bfrIds: [2] }),
        () => [sent(2)],
      ),
      ...BITSTRING_LENGTHS.map((bsl) =>
        transit(`from a tunnel to a link and two tunnels, at BSL ${bsl}`, { bsl }),
      ),
      transit('IPv6 under a VPN label', { payload: ip(IPV6), vpnLabel: 600 }),
      transit('a payload without a checksum', { payload: ip({ ...IPV4, body: undefined, length: 1201 }) }),
      transit('a fragment', {
        payload: ip({ ...IPV4, fragment: 0x2000, body: withData(IPV4, 200).body.subarray(0, 96) }),
      }),
      transit('a payload with options', { payload: ip({ ...IPV4, options: hex('94040000') }) }),
      transit('a payload with bytes behind its datagram', {
        payload: ip({ ...IPV4, body: Buffer.concat([IPV4.body, hex('123456')]) }),
      }),
      transit('another entropy gives another port', { entropy: 0xfedcb }, { entropy: 0xfedcb }),
      ...[IPV4, IPV6].map((flow) =>
        transit(
          `the DSCP of ${flow.group}, without its ECN`,
          { trafficClass: 5, payload: ip({ ...flow, trafficClass: 0xba }) },
          { trafficClass: 0xb8 },
        ),
      ),
      transit(
        'a label whose class was changed',
        { trafficClass: 1, payload: ip({ ...IPV4, trafficClass: 0xb8 }) },
        { trafficClass: 0x20 },
      ),
      row(
        'with a checksum, or without',
        () => tunnelled({ bfrIds: [3] }, { hasChecksum: family === 4 }),
        () => [sent(3)],
      ),
      row(
        'with a trailer',
        () => Buffer.concat([tunnelled({ bfrIds: [3] }), hex('01020304')]),
        () => [sent(3)],
      ),
      row(
        'with a priority tag',
        () => tagged(0xa000, tunnelled({ bfrIds: [3] })),
        () => [sent(3)],
      ),
      row(
        'IPv4 to a PHP requester',
        () => tunnelled({ bfrIds: [5] }),
        () => [wrapped(5, Buffer.concat([labelEntry(0), ip(IPV4)]))],
      ),
      row(
        'IPv6 to a PHP requester',
        () => plain({ bfrIds: [5], payload: ip(IPV6) }),
        () => [wrapped(5, Buffer.concat([labelEntry(2), ip(IPV6)]))],
      ),
      row(
        'a VPN to a PHP requester',
        () => plain({ bfrIds: [5], vpnLabel: 600 }),
        () => [wrapped(5, Buffer.concat([labelEntry(600), ip(IPV4)]))],
      ),
      [
        'from the daemon',
        () => ({
          port: 'daemon',
          frame: plain({ bfrIds: [3] }),
          out: [sent(3, { ttl: 64 })],
          counters: forwarded,
        }),
      ],
    ]));

  describe('at the egress', () =>
    testRows([
      row(
        'public',
        () => tunnelled({ bfrIds: [1] }),
        () => [atEgress('lan0', IPV4)],
        delivered,
      ),
      row(
        'a bud in a VPN',
        () => tunnelled({ bfrIds: [1, 3], vpnLabel: 600, payload: ip(IPV6) }),
        () => [atEgress('red0', IPV6), sent(3, { vpnLabel: 600, payload: ip(IPV6) })],
        delivered,
      ),
      ...[
        [0, IPV4, 'lan0'],
        [2, IPV6, 'lan0'],
        [600, IPV4, 'red0'],
      ].map(([label, flow, port]) =>
        row(
          `popped, under label ${label}`,
          () => toUs(inTunnel(sender, own, Buffer.concat([labelEntry(label), ip(flow)]))),
          () => [atEgress(port, flow)],
          delivered,
        ),
      ),
    ]));

  async function expectImposed(bsl) {
    const { out } = await rig.exchange('lan1', multicast(IPV4), multicast(IPV4));
    const entropy = out.core0[0].readUInt32BE(18) & 0xfffff;
    const fields = { bsl, entropy, ttl: 255, bfirId: 1, payload: ip({ ...IPV4, ttl: 63 }) };
    const copies = [atEgress('lan0', IPV4), ...[2, 3, 4].map((router) => sent(router, fields, { entropy }))];
    expect(readable(out)).toEqual(readable(byPort([...copies, ...copies])));
  }

  test('a payload without a checksum is summed, whatever its length', async () => {
    const payloads = Array.from({ length: 64 }, (_, extra) =>
      ip({ ...IPV4, body: undefined, length: 200 + extra }),
    );
    const frames = payloads.map((payload) => tunnelled({ bfrIds: [3], payload }, { hasChecksum: true }));
    const { out } = await rig.exchange('core0', ...frames);
    expect(readable(out)).toEqual(readable(byPort(payloads.map((payload) => sent(3, { payload })))));
  });

  test('a long packet is summed too, and fragmented for the next tunnel', async () => {
    const payload = ip({ ...IPV4, body: undefined, length: 2801 });
    const packet = inTunnel(sender, own, packetFor(1, { bfrIds: [3], payload }), { hasChecksum: true });
    const frame = ethernet(rig.ports.wide.mac, UPSTREAM_MAC, packet);
    const { out, counters } = await rig.exchange('wide', frame, flipped(frame, frame.length - 1));
    expect(counters).toEqual({ ...forwarded, 'transit-fragmented': 1, 'tunnel-bad-checksum': 1 });
    expect(Buffer.concat(out.core1.map((each) => each.subarray(14 + outerLength + 44 + 20)))).toEqual(
      payload.subarray(20),
    );
  });

  test('the ingress imposes both headers', () => expectImposed(256));

  test('the ingress imposes headers that are longer than the headroom', async () => {
    await rig.configure(routerFields(4096));
    onTestFinished(() => rig.configure(routerFields()));
    await expectImposed(4096);
  });

  test('the ingress of a VPN keeps its label on top for a PHP requester', async () => {
    const flow = { ...IPV6, trafficClass: 0x88 };
    const { out } = await rig.exchange('red0', multicast(flow));
    const outer = { entropy: out.core1[0].readUInt32BE(18 + outerLength) & 0xfffff, trafficClass: 0x88 };
    const payload = ip({ ...flow, ttl: 63 });
    const copies = [
      sent(3, { ...outer, trafficClass: 4, ttl: 255, bfirId: 1, vpnLabel: 501, payload }, outer),
      wrapped(5, Buffer.concat([labelEntry(501, 4), payload]), outer),
    ];
    expect(readable(out)).toEqual(readable(byPort(copies)));
  });

  test('a transit router fragments the payload for the tunnel’s MTU, and only for the tunnel', async () => {
    const fitting = TUNNEL_MTU - outerLength - 44;
    const payloadOf = (length) => ip({ ...withData(IPV4, length - 28), fragment: 0x4000 });
    const whole = await rig.exchange('core0', plain({ bfrIds: [3], payload: payloadOf(fitting) }));
    expect(whole.out.core1.map(({ length }) => length)).toEqual([14 + TUNNEL_MTU]);

    const payload = payloadOf(fitting + 1);
    const { out, counters } = await rig.exchange('core0', plain({ bfrIds: [2, 3], payload }));
    const cut = (fitting - 20) & ~7;
    const fragments = [
      ip({ ...IPV4, fragment: 0x2000, body: payload.subarray(20, 20 + cut) }),
      ip({ ...IPV4, fragment: cut / 8, body: payload.subarray(20 + cut) }),
    ];
    const copies = [sent(2, { payload }), ...fragments.map((each) => sent(3, { payload: each }))];
    expect(readable(out)).toEqual(readable(byPort(copies)));
    expect(counters).toEqual({ ...forwarded, 'transit-fragmented': 1 });
  });

  const echo = { proto: PROTO.oam, payload: Buffer.alloc(1500 - outerLength - 44, 0x10) };
  const summed = () => tunnelled({ bfrIds: [3] }, { hasChecksum: true });
  const flipped = (frame, at) => patched(frame, at, frame[at] ^ 4);
  const customers = Buffer.concat([labelEntry(70), ip({ source: '10.0.0.1', group: '10.0.0.2' })]);
  describe('on a core port', () =>
    testRows([
      row(
        'an echo request may try more than the tunnel’s MTU',
        () => plain({ bfrIds: [3], ...echo }),
        () => [sent(3, echo)],
      ),
      dropped('an unknown sender', 'tunnel-unknown-sender', () =>
        tunnelled({ bfrIds: [1, 3] }, {}, stranger),
      ),
      dropped('a wrong UDP checksum', 'tunnel-bad-checksum', () => flipped(summed(), checksumAt)),
      dropped('a damaged BitString', 'tunnel-bad-checksum', () => flipped(summed(), checksumAt + 20)),
      dropped('damaged data that has no checksum of its own', 'tunnel-bad-checksum', () =>
        flipped(
          tunnelled(
            { bfrIds: [3], payload: ip({ ...IPV4, body: undefined, length: 900 }) },
            { hasChecksum: true },
          ),
          800,
        ),
      ),
      ...(family === 4
        ? [dropped('a wrong header checksum', 'tunnel-bad-checksum', () => flipped(summed(), 24))]
        : []),
      dropped('cut short', 'truncated', () => summed().subarray(0, -1)),
      dropped('flooded by a switch', 'foreign-mac', () => flipped(summed(), 5)),
      passed('another label', () => tunnelled({ bfrIds: [3], label: 70 })),
      passed('the label of a sub-domain without a tunnel', () => tunnelled({ bfrIds: [3], label: 800 })),
      passed('unicast in a known router’s tunnel', () => toUs(inTunnel(sender, own, customers))),
      passed('multicast in a stranger’s tunnel', () =>
        toUs(inTunnel(stranger, own, Buffer.concat([labelEntry(0), ip(IPV4)]))),
      ),
      passed('a tunnel between other routers', () =>
        toUs(inTunnel(sender, addressOf(3), packetFor(1, { bfrIds: [3] }))),
      ),
      passed('another UDP port', () => flipped(summed(), checksumAt - 3)),
      passed('TCP', () => tunnelled({ bfrIds: [3] }, { protocol: 6 })),
      passed('a later fragment that looks like a tunnel', () =>
        tunnelled({ bfrIds: [3] }, family === 4 ? { fragment: 100 } : { protocol: 44 }),
      ),
    ]));

  test('a checksum that the sender has left to the hardware is accepted', async () => {
    const frame = summed();
    const pseudo = pseudoHeader(sender, own, frame.readUInt16BE(checksumAt - 2));
    frame.writeUInt16BE(0xffff ^ internetChecksum(pseudo), checksumAt);
    expect(readable((await rig.exchange('core0', frame)).out)).toEqual(readable(byPort([sent(3)])));
  });

  describe('on an access port', () => {
    const [host, far] = family === 4 ? ['198.51.100.2', '203.0.113.2'] : ['2001:db8:f::2', '2001:db8:e::2'];
    const fromLan = (packet) => ethernet(rig.ports.lan0.mac, UPSTREAM_MAC, packet);
    const blocked = (name, packet) => [
      name,
      () => ({ port: 'lan0', frame: fromLan(packet), counters: { 'access-bier-blocked': 1 } }),
    ];
    const allowed = (name, packet) => passed(name, () => fromLan(packet), 'lan0');
    const bierPacket = packetFor(3, { bfrIds: [3] });
    const udpTo = (to) => datagram(host, addressOf(3), bierPacket, { to });
    const behind = (headers, protocol, body, group = addressOf(3)) =>
      ip({ source: host, group, protocol, body: Buffer.concat([hex(headers), body]) });
    const inIpv4 = (fields) => ip({ source: host, group: addressOf(3), body: udpTo(6635), ...fields });
    const padding = (next) => `${next} 00 0104 00000000`;
    testRows([
      blocked('to this router, with a forged source', inTunnel(sender, own, packetFor(1, { bfrIds: [1] }))),
      blocked('to another router', inTunnel(host, addressOf(3), customers)),
      blocked('from a router’s address', inTunnel(own, far, customers)),
      blocked('between routers that this one does not know', inTunnel(host, far, bierPacket)),
      blocked(
        'popped, between such routers',
        inTunnel(host, far, Buffer.concat([labelEntry(600), ip(IPV4)])),
      ),
      allowed('a customer’s own tunnel', inTunnel(host, far, customers)),
      allowed('another port of a router', ip({ source: host, group: addressOf(3), body: udpTo(53) })),
      ...(family === 4
        ? [
            blocked('behind options', inIpv4({ options: hex('01010101') })),
            blocked('by a source route', inIpv4({ group: far, options: hex('830704c0000203 00') })),
            blocked(
              'in a first fragment of 8 bytes',
              inIpv4({ group: far, fragment: 0x2000, body: udpTo(6635).subarray(0, 8) }),
            ),
            allowed('fragments for another port', inIpv4({ fragment: 0x2000, body: udpTo(53) })),
            allowed('a later fragment', inIpv4({ fragment: 100 })),
          ]
        : [
            blocked('behind extension headers', behind(padding('3c') + padding('11'), 0, udpTo(6635))),
            blocked('behind very many', behind(padding('3c').repeat(20) + padding('11'), 60, udpTo(6635))),
            blocked(
              'by a routing header',
              behind(`11 02 0401 00000000 ${'00'.repeat(16)}`, 43, udpTo(6635), far),
            ),
            blocked('in a first fragment', behind('11 00 0001 00000001', 44, udpTo(6635))),
            blocked(
              'with its UDP header in the next fragment',
              behind('3c 00 0001 00000001' + padding('11'), 44, hex('')),
            ),
            allowed('fragments for another port', behind('11 00 0001 00000001', 44, udpTo(53))),
            allowed('a later fragment', behind('11 00 0100 00000001', 44, udpTo(6635))),
          ]),
    ]);
  });

  test('a sender is refused from the moment that it is no longer known', async () => {
    const frame = tunnelled({ bfrIds: [3] });
    expect((await rig.exchange('core0', frame)).counters).toEqual(forwarded);
    rig.dataplane.setTunnelPeers(peers.slice(0, -1));
    onTestFinished(() => rig.dataplane.setTunnelPeers(peers));
    expect((await rig.exchange('core0', frame)).counters).toEqual({ 'tunnel-unknown-sender': 1 });
  });

  test('an ICMP error about a tunnel reaches the daemon and the kernel, and others only the kernel', async () => {
    const errorAbout = (destination) => {
      const quoted = inTunnel(own, destination, packetFor(3, { bfrIds: [3] })).subarray(0, outerLength);
      const body = Buffer.concat([hex(family === 4 ? '0304 0000 0000 0578' : '0200 0000 0000 0578'), quoted]);
      return toUs(ip({ source: stranger, group: own, protocol: family === 4 ? 1 : 58, body }));
    };
    const frames = [errorAbout(stranger), errorAbout(addressOf(3))];
    expect(await rig.exchange('core0', ...frames)).toEqual({
      out: {},
      passed: frames,
      counters: { 'icmp-error-received': 1 },
    });
    await until(
      () => rig.notices.some(({ kind, frame }) => kind === 'icmp-error' && frame.equals(frames[1])),
      'the notice',
    );
  });

  test('a capture of one group shows its packets in their tunnels', async () => {
    const captured = [];
    const end = await rig.dataplane.capture({ group: IPV4.group }, ({ frame }) =>
      captured.push(frame.toString('hex')),
    );
    onTestFinished(end);
    const frame = tunnelled({ bfrIds: [3, 5] });
    const { out } = await rig.exchange('core0', tunnelled({ bfrIds: [4], payload: ip(IPV6) }), frame);
    const expected = readable({ all: [frame, sent(3)[1], ...out.core2] }).all;
    await expect.poll(() => captured.toSorted()).toEqual(expected);
  });

  if (rig.mode === 'xdp') {
    test.each([
      ['transit', 'core0', () => tunnelled({ bfrIds: [2, 3, 4] })],
      ['a bud', 'core0', () => tunnelled({ bfrIds: [1, 3] })],
      ['the ingress', 'lan1', () => multicast(IPV4)],
    ])('%s takes the fast path', async (_, port, frame) => {
      expect(await warm(port, frame())).toMatchObject({ planned: 0 });
    });

    test('a damaged frame fares as on the slow path', () =>
      expectVariantsAsPlanned('core0', tunnelled({ bfrIds: [1, 2, 3], bsl: 64 }), ip(IPV4).length));
  }
});
