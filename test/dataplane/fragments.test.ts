// Packets that are longer than an output takes. Every frame is compared byte for byte, and in order.
import { beforeAll, describe, expect, test } from 'vitest';
import { FIRST_CPU, LAST_CPU, stayOnCpu } from '../support/cpus.js';
import { isRfc8296 } from '../../src/bier/header.js';
import { multicastMac } from '../../src/net/address.js';
import { fragmentOf } from '../support/fragments.js';
import { byPort, rig } from '../support/dataplane/edge-router.js';
import { ethernet, hex, ip, multicast, patched, tagged, udp } from '../support/dataplane/frames.js';
import { cutTo, Domain, JUMBO, useNarrowRouter } from '../support/dataplane/narrow-router.js';
import { subDomain, until } from '../support/dataplane/rig.js';

/** As an unconnected UDP socket sends it. */
const V4 = { source: '198.51.100.2', group: '232.1.1.1', id: 0, fragment: 0x4000 };
const V6 = { source: '2001:db8:5::2', group: 'ff3e::1' };
const FAMILIES = [
  ['IPv4', V4],
  ['IPv6', V6],
];
const SHORTEST_FRAME = 60;
const PORTS = ['lan', 'thin', 'host'];
const AT_BUD = {
  'bier-received': 1,
  'egress-delivered': 1,
  'transit-fragmented': 1,
  'egress-fragmented': 1,
};
const flowsTo = (outputs) => [V4, V6].map(({ group }) => ({ group, ...outputs }));

useNarrowRouter();

/** Of a fragment whose IP header is at `at`, and is followed by any Fragment header at once. */
const idOf = (frame, at = 14) =>
  frame[at] >> 4 === 4 ? frame.readUInt16BE(at + 4) : frame.readUInt32BE(at + 44);
const toPort = (port, group, packet) => [port, ethernet(multicastMac(group), rig.ports[port].mac, packet)];

/** By port and destination, since a packet socket keeps the order only within an EtherType. */
function asText(out) {
  const texts = {};
  for (const [port, frames] of Object.entries(out)) {
    for (const frame of frames) {
      const padded = Buffer.concat([frame], Math.max(frame.length, SHORTEST_FRAME));
      (texts[`${port} ${frame.toString('hex', 0, 6)}`] ??= []).push(padded.toString('hex'));
    }
  }
  return texts;
}

function delivered(ports, fields, id) {
  return ports.flatMap((port) => {
    const packet = ip({ ...fields, ttl: port === 'host' ? 64 : 63 });
    return cutTo(rig.ports[port].outerMtu ?? rig.ports[port].mtu, packet, id).map((each) =>
      toPort(port, fields.group, each),
    );
  });
}

/** `copies` gives the expected outputs. It gets the actual ones, to read the values that the router may choose. */
async function expectCopies(port, frame, copies, counters) {
  const result = await rig.exchange(port, frame);
  expect(result.counters).toEqual(counters);
  expect(asText(result.out)).toEqual(asText(byPort(copies(result.out))));
}

/** In XDP the first packet goes by the fallback devmap, and the second by its replication set. */
async function withAndWithoutSet(check) {
  const before = rig.dataplane.replicationSets;
  await check();
  if (rig.mode === 'tc') return;
  await until(() => rig.dataplane.replicationSets > before, 'the replication set');
  await check();
}

describe.each([
  ['bierv6', 256, false],
  ['bierv6', 1024, false],
  ['g-bier', 64, false],
  ['mpls', 256, true],
  ['mpls', 4096, false],
  ['ethernet', 256, false],
  ['ethernet', 2048, true],
])('over %s at BSL %i, with a label: %s', (encapsulation, bsl, labelled) => {
  const domain = new Domain(encapsulation, bsl, labelled);
  const inner = 14 + domain.overhead;
  const maxPayload = 1500 - domain.overhead;
  const entropyOf = (frame) => frame.readUInt32BE(isRfc8296(encapsulation) ? 18 : 14) & 0xfffff;
  const forwarded = (bfrIds, packet, id) =>
    bfrIds.flatMap((bfrId) =>
      cutTo(domain.roomTo(bfrId), packet, id).map((each) => domain.forwarded(bfrId, each)),
    );
  const NEIGHBORS = [2, 3, 4, 5];
  beforeAll(() => domain.start(flowsTo({ bfrIds: NEIGHBORS, ports: PORTS })));

  test.each(FAMILIES)('a full-size %s packet enters', async (_, flow) => {
    const fields = { ...flow, length: 1500 };
    const copies = ({ core: [first] }) => {
      const id = idOf(first, inner);
      const imposed = NEIGHBORS.flatMap((bfrId) =>
        cutTo(Math.min(maxPayload, domain.roomTo(bfrId)), ip({ ...fields, ttl: 63 }), id).map((each) =>
          domain.imposed(bfrId, each, entropyOf(first)),
        ),
      );
      return [...imposed, ...delivered(PORTS, fields, id)];
    };
    const counters = { 'ingress-forwarded': 1, 'ingress-fragmented': 1, 'egress-fragmented': 1 };
    const check = () => expectCopies('jumbo', multicast(fields), copies, counters);
    await (flow === V4 ? withAndWithoutSet(check) : check());
  });

  test.each(FAMILIES)('a bud fragments %s for each narrow link and port, and no other', async (_, flow) => {
    const fields = { ...flow, length: JUMBO - domain.overhead };
    const copies = ({ lan: [first] }) => [
      ...forwarded(NEIGHBORS, ip(fields), idOf(first)),
      ...delivered(PORTS, fields, idOf(first)),
    ];
    const check = () => expectCopies('wide', domain.arriving([1, ...NEIGHBORS], ip(fields)), copies, AT_BUD);
    await (flow === V4 ? withAndWithoutSet(check) : check());
  });

  test.each(FAMILIES)('in transit, %s is fragmented from the first byte too many', async (_, flow) => {
    const room = domain.roomTo(3);
    const isForThree = (frame) => frame[5] === 3;
    for (const length of [room, room + 1, room + 8, domain.roomTo(4), domain.roomTo(4) + 1]) {
      const packet = ip({ ...flow, length });
      const copies = ({ narrow }) => forwarded([3, 4], packet, idOf(narrow.find(isForThree), inner));
      const counters = { 'bier-received': 1, ...(length > room && { 'transit-fragmented': 1 }) };
      await expectCopies('wide', domain.arriving([3, 4], packet), copies, counters);
    }
  });

  test('what is not IP multicast is counted, and left whole', async () => {
    const echo = ip({ ...V6, group: '::ffff:127.0.0.1', length: 1400 });
    const damaged = patched(ip({ ...V4, length: 1400 }), 10, 0, 0);
    const frames = [echo, damaged].map((payload) => domain.arriving([3], payload));
    const { out, counters } = await rig.exchange('wide', ...frames);
    expect({ out, counters }).toEqual({ out: {}, counters: { 'bier-received': 2, 'port-mtu-exceeded': 2 } });
  });
});

describe('fragments', () => {
  const domain = new Domain();
  const counters = { 'ingress-forwarded': 1, 'egress-fragmented': 1 };
  const enter = (packet, group) => ethernet(multicastMac(group), '02:00:00:00:00:99', packet);
  const onThin = (group, packets) => packets.map((each) => toPort('thin', group, each));
  const extension = (next, length) => Buffer.concat([Buffer.of(next, length / 8 - 1)], length);
  const withHeaders = (protocol, headers, data, ttl = 64) =>
    ip({ ...V6, ttl, protocol, body: Buffer.concat([...headers, data]) });
  const DATA = udp(Array.from({ length: 1000 }, (_, at) => at % 251));
  beforeAll(() => domain.start([...flowsTo({ ports: ['thin'] }), { group: '232.1.1.2', ports: ['tiny'] }]));

  test.each(FAMILIES)('of %s are as many as it takes', (_, flow) => {
    const fields = { ...flow, length: JUMBO };
    const copies = ({ thin }) => delivered(['thin'], fields, idOf(thin[0]));
    return expectCopies('jumbo', multicast(fields), copies, counters);
  });

  test('fit the smallest MTU that IPv4 allows', () => {
    const fields = { ...V4, group: '232.1.1.2', id: 9, length: JUMBO };
    return expectCopies('jumbo', multicast(fields), () => delivered(['tiny'], fields, 9), counters);
  });

  test.each(FAMILIES)('of %s get an identification that each packet has to itself', async (_, flow) => {
    const { out } = await rig.exchange('jumbo', ...Array(50).fill(multicast({ ...flow, length: 600 })));
    const ids = out.thin.map((frame) => idOf(frame));
    expect(ids).toEqual([...new Set(ids)].flatMap((id) => [id, id]));
    expect(ids).toHaveLength(100);
    expect(ids).not.toContain(0);
  });

  test('of one flow are numbered in one row, whichever CPU takes the packet', async () => {
    const ids = [];
    for (const cpu of [FIRST_CPU, LAST_CPU, FIRST_CPU, LAST_CPU]) {
      stayOnCpu(cpu);
      const { out } = await rig.exchange('jumbo', multicast({ ...V4, length: 600 }));
      ids.push(idOf(out.thin[0]));
    }
    expect(ids.slice(1)).toEqual(ids.slice(0, -1).map((id) => (id % 0xffff) + 1));
  });

  test.each([
    ['IPv4, in the middle', V4, 1200, 2400, 552],
    ['IPv4, at the end', V4, 2400, 3000, 552],
    ['IPv6, at the start', V6, 0, 1200, 528],
    ['IPv6, at the end', V6, 2400, 3000, 528],
  ])('are fragmented again, and keep an identification of 0: %s', (_, flow, start, end, step) => {
    const [sent, routed] = [64, 63].map((ttl) => ip({ ...flow, ttl, length: 3020 }));
    const pieces = [];
    for (let at = start; at < end; at += step)
      pieces.push(fragmentOf(routed, at, Math.min(at + step, end), 0));
    const frame = enter(fragmentOf(sent, start, end, 0), flow.group);
    return expectCopies('jumbo', frame, () => onThin(flow.group, pieces), counters);
  });

  test('of IPv6 repeat the headers up to the Routing header, and no others', () => {
    const front = (next) => [extension(60, 16), extension(43, 8), extension(next, 24)];
    const rest = Buffer.concat([extension(17, 8), DATA]);
    const copies = ({ thin }) => {
      const id = thin[0].subarray(106, 110);
      const pieces = [0, 480, 960].map((at) => {
        const fragment = Buffer.concat([Buffer.of(60, 0, at >> 8, (at & 0xff) | Number(at < 960)), id]);
        return withHeaders(0, [...front(44), fragment], rest.subarray(at, at + 480), 63);
      });
      return onThin(V6.group, pieces);
    };
    return expectCopies('jumbo', enter(withHeaders(0, front(60), rest), V6.group), copies, counters);
  });

  test.each([
    ['repeated headers of over 256 bytes', 0, [extension(17, 216)], 'fragment-limit'],
    ['nine extension headers', 60, [...Array(8).fill(extension(60, 8)), extension(17, 8)], 'fragment-limit'],
    ['a header that runs past the end', 0, [hex('11ff 0000 0000 0000')], 'payload-malformed'],
    ['a fragment that would end beyond 65,535 bytes', 44, [hex('1100 fff0 0000 0001')], 'payload-malformed'],
  ])('are not made of IPv6 with %s', (_, protocol, headers, counter) => {
    const frame = enter(withHeaders(protocol, headers, DATA), V6.group);
    return expectCopies('jumbo', frame, () => [], { [counter]: 1, 'ingress-no-receiver': 1 });
  });

  test('are not made where the headers leave no room for data', () => {
    const frame = multicast({
      ...V6,
      group: 'ff3e::2',
      protocol: 0,
      body: Buffer.concat([extension(17, 16), DATA]),
    });
    rig.dataplane.setFlow({ instance: 'public', group: 'ff3e::2', bfrIds: [], ports: ['tiny'] });
    return expectCopies('jumbo', frame, () => [], { 'fragment-limit': 1, 'ingress-no-receiver': 1 });
  });

  test('all follow the flow of the packet’s VNI', async () => {
    const [group, network] = ['239.0.0.1', { encapsulation: 'vxlan', id: 0xabcdef }];
    rig.dataplane.setFlow({ instance: 'public', group, bfrIds: [5], ports: [], byNetwork: true });
    rig.dataplane.setFlow({ instance: 'public', group, network, bfrIds: [2], ports: [] });
    const body = udp(Buffer.concat([hex('08000000 abcdef00')], 1472), 4789);
    const { out } = await rig.exchange('lan', multicast({ ...V4, group, body }));
    expect([Object.keys(out), out.core.length]).toEqual([['core'], 2]);
  });

  test('are captured as they leave, and their packet as it came', async () => {
    const seen = [];
    const stop = await rig.dataplane.capture({ group: V6.group }, ({ frame }) => seen.push(frame));
    const frame = multicast({ ...V6, length: 1500 });
    const { out } = await rig.exchange('lan', frame);
    await until(() => seen.length === 4, 'the captured frames');
    await stop();
    expect(seen.toSorted(Buffer.compare)).toEqual([frame, ...out.thin].sort(Buffer.compare));
  });
});

test('IPv6 that is fragmented at the ingress is reported too, so that its source adapts', async () => {
  await new Domain().start(flowsTo({ bfrIds: [2] }));
  const { out } = await rig.exchange('lan', multicast({ ...V6, length: 1500 }));
  expect(out.core).toHaveLength(2);
  await expect.poll(() => rig.notices).toMatchObject([{ kind: 'too-big', mtu: 1412 }]);
});

test('without replication sets, a burst of fragments is whole and in order', async () => {
  await new Domain().start(flowsTo({ ports: PORTS }), { replicationSets: 0 });
  rig.batchOn('jumbo');
  const packets = Array.from({ length: 12 }, (_, at) => ({
    ...V4,
    id: at + 1,
    length: at % 3 ? JUMBO : 500,
  }));
  const { out } = await rig.exchange('jumbo', ...packets.map((each) => multicast(each)));
  expect(asText(out)).toEqual(asText(byPort(packets.flatMap((each) => delivered(PORTS, each, each.id)))));
});

test('a host interface gets no more than its outer end takes, whatever its flow’s last packet was', async () => {
  const lengths = [64, 256].map((bsl) => ({ bsl, maxSi: 0 }));
  await new Domain().start(flowsTo({ ports: ['host'] }), { subDomains: [subDomain({ lengths })] });
  const arriving = (bsl, length) => new Domain('bierv6', bsl).arriving([1], ip({ ...V4, length }));
  const { out } = await rig.exchange('wide', arriving(256, 1400), arriving(64, 1420), arriving(256, 1401));
  expect(out.host.map(({ length }) => Math.max(length, SHORTEST_FRAME))).toEqual([1414, 1410, 60, 1410, 60]);
});

// On tc a VLAN is a port like any other.
if (rig.mode === 'xdp') {
  test.each(FAMILIES)('each VLAN of a trunk gets %s in fragments for its own MTU', async (_, flow) => {
    const onVlan = (port, vlan, fields) => {
      const trunk = { ...rig.ports[port], vlan };
      return { ...rig.ports[port], ifindex: rig.addStandIn(), trunk, ...fields };
    };
    const domain = new Domain();
    const ports = [
      rig.ports.wide,
      onVlan('narrow', 7, { name: 'narrow' }),
      onVlan('lan', 7, { name: 'lan.7' }),
      onVlan('lan', 8, { name: 'lan.8', mtu: 576 }),
    ];
    await domain.start(flowsTo({ ports: ['lan.7', 'lan.8'] }), { ports });
    const [sent, routed] = [64, 63].map((ttl) => ip({ ...flow, ttl, length: 1500 }));
    const withTag = (vlan, [port, frame]) => [port, tagged(vlan, frame)];
    const copies = ({ lan }) => {
      const id = idOf(lan.at(-1), 18);
      return [
        ...cutTo(domain.roomTo(3), sent, id).map((each) => withTag(7, domain.forwarded(3, each))),
        withTag(7, toPort('lan', flow.group, routed)),
        ...cutTo(576, routed, id).map((each) => withTag(8, toPort('lan', flow.group, each))),
      ];
    };
    await expectCopies('wide', domain.arriving([1, 3], sent), copies, AT_BUD);
  });
}

describe('with always-fragment off', () => {
  const domain = new Domain();
  beforeAll(() => domain.start(flowsTo({ ports: ['thin'] }), { alwaysFragment: false }));

  test.each(FAMILIES)('%s that may not be fragmented is counted', (_, flow) => {
    const frame = domain.arriving([1, 3], ip({ ...flow, length: 1400 }));
    const counters = { 'bier-received': 1, 'egress-no-receiver': 1, 'port-mtu-exceeded': 2 };
    return expectCopies('wide', frame, () => [], counters);
  });

  test('IPv4 without DF is still fragmented', async () => {
    const frame = domain.arriving([1, 3], ip({ ...V4, fragment: 0, length: 1400 }));
    const { out } = await rig.exchange('wide', frame);
    expect([out.narrow.length, out.thin.length]).toEqual([2, 3]);
  });
});
