// RFC 8296 over MPLS (sub-domain 3) and Ethernet (4), on a router that also serves BIERv6 (1).
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { BITSTRING_LENGTHS, toBitString } from '../../src/bier/bitstring.js';
import { staticBiftId } from '../../src/bier/header.js';
import { encodeRfc8296Packet, RFC8296_ETHER_TYPES, PROTO } from '../../src/bier/rfc8296.js';
import { everyLabelRoot, labelRoot } from '../../src/bier/roots.js';
import { hostPrefix } from '../../src/net/address.js';
import {
  arriving,
  rig,
  testRows,
  toNeighbor,
  toPort,
  UPSTREAM_MAC,
} from '../support/dataplane/edge-router.js';
import { expectVariantsAsPlanned, warm } from '../support/dataplane/fast-path.js';
import { ethernet, hex, ip, multicast, patched } from '../support/dataplane/frames.js';
import { instance, neighbor, neighborMac, readable, subDomain } from '../support/dataplane/rig.js';

const SUB_DOMAINS = { mpls: 3, ethernet: 4 };
const IPV4 = { source: '198.51.100.2', group: '232.1.1.1' };
const IPV6 = { source: '2001:db8:f::2', group: 'ff3e::1' };
const RED_LABELS = { 4: 500, 6: 501 };
const PORTS = { 2: 'core0', 3: 'core1', 5: 'core2' };
const payload = ip(IPV4);

/** Router 1 is this one. Each has a range of labels for each length. */
const firstLabel = (router, bsl) => 1000 * router + 10 * Math.log2(bsl);

function biftIdOf(router, { encapsulation, bsl, set }) {
  return encapsulation === 'mpls' ? firstLabel(router, bsl) + set : staticBiftId(4, bsl, set);
}

function rfc8296Frame(to, from, router, { encapsulation, bsl = 256, bfrIds, label = undefined, ...fields }) {
  const inner = fields.payload ?? payload;
  const set = Math.floor((bfrIds[0] - 1) / bsl);
  const header = {
    biftId: biftIdOf(router, { encapsulation, bsl, set }),
    entropy: 0x12345,
    bfirId: 9,
    proto: label ? PROTO['mpls-upstream'] : inner[0] >> 4 === 4 ? PROTO.ipv4 : PROTO.ipv6,
    bitString: toBitString(bfrIds, bsl),
    ...fields,
  };
  const packet = encodeRfc8296Packet({ header, payload: labelled(label, inner) }, encapsulation);
  return ethernet(to, from, packet, RFC8296_ETHER_TYPES[encapsulation]);
}

function labelled(label, inner) {
  return label ? Buffer.concat([hex(`${label.toString(16).padStart(5, '0')}1ff`), inner]) : inner;
}

const received = (fields) => rfc8296Frame(rig.ports.core0.mac, UPSTREAM_MAC, 1, { ttl: 64, ...fields });
const sent = (number, fields) => [
  PORTS[number],
  rfc8296Frame(neighborMac(number), rig.ports[PORTS[number]].mac, number, { ttl: 63, ...fields }),
];
const popped = (packet, type) => ['core2', ethernet(neighborMac(5), rig.ports.core2.mac, packet, type)];

async function start(encapsulation, bsl = 256, fields = {}) {
  const lengths = (isMpls) =>
    BITSTRING_LENGTHS.map((each) => ({
      bsl: each,
      maxSi: 1,
      firstBiftId: isMpls ? firstLabel(1, each) : undefined,
    }));
  const id = SUB_DOMAINS[encapsulation];
  const maxPayload = 1500 - 16 - bsl / 8;
  const dataplane = await rig.start({
    subDomains: [
      subDomain(),
      ...Object.entries(SUB_DOMAINS).map(([each, id]) => {
        const own = { id, encapsulation: each, address: undefined, lengths: lengths(each === 'mpls') };
        return subDomain({ ...own, phpRequest: each === encapsulation });
      }),
    ],
    instances: [
      instance({ subDomain: id, bsl, maxPayload }),
      instance({ name: 'red', subDomain: id, bsl, maxPayload, labels: RED_LABELS }),
    ],
    ...fields,
  });
  const table = (subDomain, bsl) => {
    const route = (bfrId, number) => {
      const firstBiftId = subDomain === 3 ? firstLabel(number, bsl) : undefined;
      return { bfrId, neighbors: [neighbor(number, { firstBiftId, php: number === 5 })] };
    };
    return {
      subDomain,
      bsl,
      routes: [route(2, 2), route(3, 3), route(5, 5), route(bsl, 3), route(bsl + 1, 2)],
    };
  };
  const tables = [table(1, 256), ...[3, 4].flatMap((id) => BITSTRING_LENGTHS.map((each) => table(id, each)))];
  const hops = Object.entries(PORTS).map(([number, port]) => [
    neighbor(+number).address,
    [{ port, mac: neighborMac(+number) }],
  ]);
  dataplane.setRoutes(tables, new Map(hops));
  dataplane.setRoots([
    { prefix: everyLabelRoot(id), instance: 'public' },
    { prefix: everyLabelRoot(id, 600), instance: 'red' },
    { prefix: hostPrefix(labelRoot({ subDomain: id, label: 700, bfirId: 9 })), instance: 'red' },
  ]);
  for (const flow of [IPV4, IPV6]) {
    dataplane.setFlow({ instance: 'public', ...flow, bfrIds: [2, bsl, bsl + 1], ports: ['lan0'] });
    dataplane.setFlow({ instance: 'red', ...flow, bfrIds: [2, 5], ports: ['red0'] });
  }
}

beforeAll(() => {
  for (const name of ['core0', 'core1', 'core2']) rig.addPort(name, 'core');
  for (const name of ['lan0', 'lan1', 'lan2']) rig.addPort(name, 'access', { instance: 'public' });
  rig.addPort('red0', 'access', { instance: 'red' });
});
afterAll(() => rig.close());

describe.each(['mpls', 'ethernet'])('over %s', (encapsulation) => {
  const on = (bfrIds, fields = {}) => ({ encapsulation, bfrIds, ...fields });
  const forwarded = { 'bier-received': 1 };
  const delivered = { ...forwarded, 'egress-delivered': 1 };
  const row = (name, fields, out, counters = forwarded) => [
    name,
    () => ({ frame: received(fields), out: out(), counters }),
  ];
  const refused = (name, counter, change) => [
    name,
    () => ({ frame: change(received(on([2]))), counters: { [counter]: 1 } }),
  ];
  const none = () => [];
  beforeAll(() => start(encapsulation));

  if (rig.mode === 'xdp') {
    test.each([
      ['in transit', on([2, 3])],
      ['at a bud, with a label', on([1, 2], { bsl: 64, label: 600 })],
    ])('a damaged frame %s fares as on the slow path', (_, fields) =>
      expectVariantsAsPlanned('core0', received(fields), payload.length),
    );

    test('an outer IPv6 source that spells a label does not follow that label’s packets', async () => {
      await warm('core0', received(on([1], { label: 700, payload: ip({ ...IPV4, length: 200 }) })));
      const source = labelRoot({ subDomain: SUB_DOMAINS[encapsulation], label: 700, bfirId: 9 });
      const { counters } = await rig.exchange('core0', arriving({ bfrIds: [1], payload, source }));
      expect(counters).toEqual({ 'bier-received': 1, 'egress-unknown-root': 1 });
    });

    test('deliveries alone need no queue, however long the instance’s header', async () => {
      await start(encapsulation, 4096);
      onTestFinished(() => start(encapsulation));
      rig.dataplane.setFlow({ instance: 'public', ...IPV4, bfrIds: [], ports: ['lan1', 'lan2'] });
      expect(Object.keys((await warm('lan0', multicast(IPV4))).out)).toEqual(['lan1', 'lan2']);
    });
  }

  test.each([
    [IPV4, { bsl: 64 }],
    [IPV6, { bsl: 4096 }],
    [IPV4, { label: 600 }],
  ])('a capture finds the group of %o with %o', async (flow, fields) => {
    const frames = [];
    onTestFinished(await rig.dataplane.capture({ group: flow.group }, ({ frame }) => frames.push(frame)));
    const [other, wanted] = [flow === IPV4 ? IPV6 : IPV4, flow].map((each) =>
      on([2], { ...fields, payload: ip(each) }),
    );
    await rig.exchange('core0', received(other), received(wanted));
    await expect.poll(() => frames).toEqual([received(wanted), sent(2, wanted)[1]]);
  });

  testRows([
    ...BITSTRING_LENGTHS.flatMap((bsl) => [
      row(
        `a bud at BSL ${bsl}`,
        on([1, 2, 3, bsl], { bsl }),
        () => [
          sent(2, on([2], { bsl })),
          sent(3, on([3, bsl], { bsl })),
          toPort('lan0', { ...IPV4, ttl: 63 }),
        ],
        delivered,
      ),
      row(`set 1 at BSL ${bsl}`, on([bsl + 1], { bsl }), () => [sent(2, on([bsl + 1], { bsl }))]),
    ]),
    row('the class of service and OAM bits stay', on([2], { trafficClass: 5, dscp: 46, oam: 2 }), () => [
      sent(2, on([2], { trafficClass: 5, dscp: 46, oam: 2 })),
    ]),
    row('IPv6', on([1], { payload: ip(IPV6) }), () => [toPort('lan0', { ...IPV6, ttl: 63 })], delivered),
    row(
      'a label of the domain',
      on([1], { label: 600 }),
      () => [toPort('red0', { ...IPV4, ttl: 63 })],
      delivered,
    ),
    row(
      'a label of one BFIR',
      on([1], { label: 700 }),
      () => [toPort('red0', { ...IPV4, ttl: 63 })],
      delivered,
    ),
    row('that label from another', on([1], { label: 700, bfirId: 8 }), none, {
      ...forwarded,
      'egress-unknown-root': 1,
    }),
    row('an Ethernet payload', on([1], { proto: 3 }), none, {
      ...forwarded,
      'egress-unsupported-payload': 1,
    }),
    row('PHP leaves bare IP', on([2, 5]), () => [sent(2, on([2])), popped(payload)]),
    row('PHP leaves the label', on([5], { label: 600 }), () => [popped(labelled(600, payload), 0x8848)]),
    row('PHP cannot carry OAM', on([5], { proto: 5 }), none, { ...forwarded, 'php-unsupported-payload': 1 }),
    row('OAM for us', on([1], { proto: 5 }), none, { ...forwarded, 'echo-received': 1 }),
    row('TTL 1', on([1, 2], { ttl: 1 }), () => [toPort('lan0', { ...IPV4, ttl: 63 })], {
      ...delivered,
      'ttl-expired': 1,
    }),
    row('TTL 0', on([1], { ttl: 0 }), none, { 'ttl-expired': 1 }),
    refused('version 1', 'bad-version', (frame) => patched(frame, 18, frame[18] | 1)),
    refused('another length in the header', 'bad-bsl', (frame) => patched(frame, 19, 0x41)),
    refused('another MAC', 'foreign-mac', (frame) => patched(frame, 5, frame[5] ^ 1)),
    refused('a BitString cut short', 'truncated', (frame) => frame.subarray(0, 57)),
    ...[
      [undefined, 'lan0'],
      [600, 'red0'],
    ].map(([label, port]) => [
      `what was popped for us reaches ${port}`,
      () => ({
        frame: ethernet(rig.ports.core0.mac, UPSTREAM_MAC, labelled(label, payload), label ? 0x8848 : 0x0800),
        out: [toPort(port, { ...IPV4, ttl: 63 })],
        counters: delivered,
      }),
    ]),
    ['plain multicast on a core link', () => ({ frame: multicast(IPV4), counters: {}, passes: true })],
    [
      'BIERv6 beside it',
      () => ({
        frame: arriving({ bfrIds: [2], payload }),
        out: [toNeighbor(2, { bfrIds: [2], payload })],
        counters: forwarded,
      }),
    ],
  ]);

  test('a frame cut at any length sends nothing that is not whole', async () => {
    const frame = received(on([1]));
    const cuts = Array.from({ length: frame.length - 14 }, (_, index) => frame.subarray(0, 14 + index));
    expect((await rig.exchange('core0', ...cuts)).out).toEqual({});
  });

  test.each([IPV4, IPV6])(
    'a VPN’s $group gets its family’s label, and the class of service',
    async (flow) => {
      const inner = ip({ ...flow, ttl: 63, trafficClass: 0xb8 });
      const label = RED_LABELS[flow === IPV4 ? 4 : 6];
      const { out } = await rig.exchange('red0', multicast({ ...flow, trafficClass: 0xb8 }));
      const entropy = out.core0[0].readUInt32BE(18) & 0xfffff;
      const [, frame] = sent(
        2,
        on([2], { payload: inner, label, entropy, ttl: 255, bfirId: 1, trafficClass: 5, dscp: 46 }),
      );
      const withClass = (bytes, at) => patched(bytes, at, bytes[at] | (5 << 1));
      const core2 = [withClass(popped(labelled(label, inner), 0x8848)[1], 16)];
      expect(readable(out)).toEqual(readable({ core0: [withClass(frame, 60)], core2 }));
    },
  );

  // The longest headers do not fit the headroom.
  test.each([64, 1024, 2048, 4096])(
    'ingress at BSL %i, before and after the replication set',
    async (bsl) => {
      await start(encapsulation, bsl);
      for (const length of [60, 500, 1500 - 16 - bsl / 8]) {
        const { out } = await rig.exchange('lan0', multicast({ ...IPV4, length }));
        const entropy = out.core0[0].readUInt32BE(18) & 0xfffff;
        const fields = { bsl, entropy, ttl: 255, bfirId: 1, payload: ip({ ...IPV4, length, ttl: 63 }) };
        const [first, second, third] = [
          [2, 2],
          [2, bsl + 1],
          [3, bsl],
        ].map(([to, id]) => sent(to, on([id], fields))[1]);
        expect(readable(out)).toEqual(readable({ core0: [first, second], core1: [third] }));
        await expect.poll(() => rig.mode === 'tc' || rig.dataplane.replicationSets > 0).toBe(true);
      }
    },
  );
});

describe('what tells the two apart', () => {
  const mpls = () => received({ encapsulation: 'mpls', bfrIds: [2] });
  const overEthernet = () => received({ encapsulation: 'ethernet', bfrIds: [2] });
  beforeAll(() => start('mpls'));

  testRows([
    ['MPLS without the nibble', () => ({ frame: patched(mpls(), 18, 0), counters: { 'bad-nibble': 1 } })],
    [
      'our label above another',
      () => ({ frame: patched(mpls(), 16, mpls()[16] - 1), counters: { 'bad-nibble': 1 } }),
    ],
    ['another label is the kernel’s', () => ({ frame: patched(mpls(), 14, 9), counters: {}, passes: true })],
    [
      'an unknown BIFT-id',
      () => ({ frame: patched(overEthernet(), 14, 9), counters: { 'unknown-bift': 1 } }),
    ],
    [
      'our label under the other EtherType leaves as MPLS',
      () => ({
        frame: patched(mpls(), 12, 0xab, 0x37),
        out: [sent(2, { encapsulation: 'mpls', bfrIds: [2] })],
        counters: { 'bier-received': 1 },
      }),
    ],
    [
      'an outer IPv6 source that spells a label',
      () => ({
        frame: arriving({
          bfrIds: [1],
          payload,
          source: labelRoot({ subDomain: 3, label: 700, bfirId: 9 }),
        }),
        counters: { 'bier-received': 1, 'egress-unknown-root': 1 },
      }),
    ],
    [
      'BIER from a customer',
      () => ({ port: 'lan0', frame: overEthernet(), counters: { 'access-bier-blocked': 1 } }),
    ],
  ]);
});
