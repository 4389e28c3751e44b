import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { encodeMessage as bgpMessage, KEEPALIVE } from '../../../src/bgp/codec/message.js';
import { encodeOpen } from '../../../src/bgp/codec/open.js';
import { encodeIpPacket } from '../../../src/net/ip-packet.js';
import { encodeIdentity, encodeNetworkTlvs } from '../../../src/overlay/bmld/extensions.js';
import { encodeNamePacket } from '../../../src/overlay/bmld/names/messages.js';
import { encodeMessage } from '../../../src/overlay/igmp-mld/messages.js';
import { DEFAULT_ISIS_CODE_POINTS } from '../../../src/config/sections/isis.js';
import { encodeBierInfo } from '../../../src/underlay/isis/packet/bier-info.js';
import { PLAIN_BIER_INFO } from '../../../src/underlay/link-state/bier-info.js';
import { writeChecksum } from '../../../src/underlay/isis/packet/checksum.js';
import { encodeFrame } from '../../../src/underlay/isis/packet/frame.js';
import { encodeIpv6Prefix } from '../../../src/underlay/isis/packet/lsp-content.js';
import { encodePdu } from '../../../src/underlay/isis/packet/pdu.js';
import {
  bgpSegment,
  bierFrame,
  DATAGRAM,
  decodeFrames,
  ECHO_FRAMES,
  ECHO_TLVS,
  echoMessage,
  ethernet,
  hex,
  temporaryFile,
  textOf,
  udp,
} from '../../support/decode.js';
import { pcapOf } from '../../support/lab/lab.js';
import { ListedNetwork } from '../../support/sim/listed.js';

const errorsOf = (frames) => frames.map(({ error }) => error);

function lspFrame(router, bier, tlvs = []) {
  const subTlvs = encodeBierInfo(
    { ...PLAIN_BIER_INFO, subDomain: 4, bfrId: router, ...bier },
    DEFAULT_ISIS_CODE_POINTS,
  );
  const entry = encodeIpv6Prefix({
    topology: 0,
    prefix: { address: `2001:db8::${router}`, length: 128 },
    metric: 1,
    subTlvs,
  });
  const header = {
    kind: 'lsp',
    level: 2,
    id: `0000.0000.000${router}.00-00`,
    lifetime: 9,
    sequence: 1,
    checksum: 0,
    flags: 3,
  };
  const pdu = encodePdu({ ...header, tlvs: [{ type: entry.type, value: entry.bytes }, ...tlvs] });
  writeChecksum(pdu);
  return encodeFrame({ destination: '01:80:c2:00:00:15', source: '02:00:00:00:00:01', pdu });
}

const IDENTITY = { subDomain: 1, bfrId: 7, prefix: '2001:db8::7' };

function bmldFrame(source, destination, group) {
  const [networks] = encodeNetworkTlvs([
    { action: 'advertise', network: { encapsulation: 'vxlan', id: 42 } },
  ]);
  const extensions = [
    { type: 65534, value: encodeIdentity(IDENTITY) },
    { type: 65535, value: networks },
  ];
  const report = { kind: 'report', records: [{ type: 'to-exclude', group, sources: [] }], extensions };
  return bierFrame('bierv6', [1], {
    payload: encodeIpPacket(encodeMessage(report, { source, destination, ttl: 64 })),
  });
}

/** Announces 10.N.0.255/32, so it ends in a byte like the marker's. */
const update = (n, path = '02 01 0000fde9') => {
  const attributes = Buffer.concat([
    hex('400101 00 400304 c0000201 4002'),
    Buffer.of(hex(path).length),
    hex(path),
  ]);
  return bgpMessage(2, Buffer.of(0, 0, 0, attributes.length), attributes, Buffer.of(32, 10, n, 0, 255));
};
const routesOf = (frame) =>
  (frame.bgp?.messages ?? []).map((message) => message.announced[0].routes[0].route);

describe('BIER', () => {
  test.each([
    ['bierv6', 64],
    ['g-bier', 1024],
    ['ethernet', 4096],
    ['mpls', 2048],
  ])('%s with %i bits has its BFR-ids spelled out', async (encapsulation, bsl) => {
    const bfrIds = [2 * bsl + 1, 2 * bsl + 9, 3 * bsl];
    const [frame] = await decodeFrames([bierFrame(encapsulation, bfrIds, { bsl })], { firstLabel: [1000] });
    expect(frame).toMatchObject({
      bier: { encapsulation, bfrIds, bsl, set: 2, ttl: 63, entropy: 0x12345 },
      udp: {},
    });
    expect(frame.bier.bfirId).toBe(encapsulation === 'g-bier' ? undefined : 7);
    expect(frame).not.toHaveProperty('error');
  });

  test('the set comes from the LSPs before, unless routers disagree on a label', async () => {
    const range = (first) => [{ bsl: 256, maxSi: 3, first }];
    const [labelled, inIpv6] = [bierFrame('mpls', [300]), bierFrame('bierv6', [300], { biftId: 501 })];
    const lsp = lspFrame(2, { mpls: range(1000), ipv6: range(500), endBier: ['2001:db8:b::2'] });
    const frames = await decodeFrames([
      labelled,
      inIpv6,
      lsp,
      labelled,
      inIpv6,
      lspFrame(3, { mpls: range(999) }),
      labelled,
    ]);
    const [unknown, known] = [
      [[44], undefined, undefined],
      [undefined, [300], 4],
    ];
    const found = frames.flatMap(({ bier }) => (bier ? [[bier.bits, bier.bfrIds, bier.subDomain]] : []));
    expect(found).toEqual([unknown, unknown, known, known, unknown]);
  });

  test("a router's configuration gives the option type and the echo port", async () => {
    const frames = [
      bierFrame('bierv6', [3], { optionType: 0x7e }),
      ethernet(0x0800, udp('192.0.2.1', '192.0.2.2', 49200, echoMessage('reply'))),
    ];
    const config = temporaryFile(`
      oam: { port: 49200 }
      bier:
        prefix: 2001:db8::1
        interfaces: [core0]
        option-type: 126
        sub-domains: [{ id: 1, address: '2001:db8:b::1' }]`);
    expect((await decodeFrames(frames))[0].protocols).not.toContain('bier');
    expect(await decodeFrames(frames, { config })).toMatchObject([
      { bier: { bfrIds: [3] } },
      { echo: { handle: 77 } },
    ]);
  });

  test('VXLAN is followed, and a repeated protocol goes under inner', async () => {
    const payload = udp(
      '192.0.2.1',
      '239.1.1.1',
      4789,
      Buffer.concat([hex('08000000 00002a00'), ethernet(0x0800, DATAGRAM)]),
    );
    expect(await decodeFrames([bierFrame('g-bier', [1], { payload })])).toMatchObject([
      {
        vxlan: { vni: 42 },
        ipv4: { destination: '239.1.1.1' },
        inner: { ipv4: { destination: '232.1.1.1' } },
      },
    ]);
  });

  test.each([
    ['igmp', 3, '0.0.0.0', '239.255.98.2', '239.1.1.1'],
    ['mld', 2, '2001:db8::7', 'ff15::b1e:2', 'ff3e::1'],
  ])('BMLD in %s names its sender and networks', async (protocol, version, source, destination, group) => {
    const [frame] = await decodeFrames([bmldFrame(source, destination, group)]);
    expect(frame.protocols.slice(-2)).toEqual([protocol, 'bmld']);
    expect(frame[protocol]).toMatchObject({ type: 'report', version, records: [{ group }] });
    expect(frame.bmld).toEqual({
      ...IDENTITY,
      networks: [{ action: 'advertise', encapsulation: 'vxlan', id: 42 }],
    });
  });

  test('BMLD shows what a root and its leaf call a VPN, as text', async () => {
    const answer = { incarnation: 9, selector: 1000, vpn: 'red', takenFor: 'blue\x1b[2J\n' };
    const payload = encodeNamePacket(IDENTITY, { kind: 'answer', ...answer });
    const bytes = bierFrame('bierv6', [1], { payload });
    const [frame] = await decodeFrames([bytes]);
    expect(frame.bmld).toEqual({ ...IDENTITY, networks: [], type: 'answer', ...answer });
    expect(await textOf(pcapOf([bytes]))).toContain('taken-for blue\\u{1b}[2J\\u{a}\n');
  });

  test('echo is read in each transport, and other traffic on its port is left alone', async () => {
    const request = { type: 'request', handle: 77, sent: '3900000000.500000000', tlvs: ECHO_TLVS.request };
    const other = ethernet(0x0800, udp('192.0.2.1', '232.1.1.1', 49100, Buffer.from('video')));
    const frames = await decodeFrames([...ECHO_FRAMES, other]);
    expect(frames.map(({ echo }) => echo)).toMatchObject([
      { ...request, form: 'ping-07' },
      { ...request, form: 'ping-28' },
      { type: 'reply', returnCode: 4, received: '1700000000.000000250', tlvs: ECHO_TLVS.reply },
      undefined,
    ]);
    expect(errorsOf(frames).filter(Boolean)).toEqual([]);
  });
});

describe('BGP over TCP', () => {
  const messages = Array.from({ length: 12 }, (_, n) => update(n));
  const [stream, size] = [Buffer.concat(messages), messages[0].length];
  const routes = messages.map((_, n) => `10.${n}.0.255/32`);
  /** The sequence numbers wrap within the stream. */
  const part = (start, end) => bgpSegment(start - 100, stream.subarray(start, end));

  test('a connection on another port is known by its first header', async () => {
    const message = update(1);
    const frames = await decodeFrames([
      bgpSegment(0, message.subarray(0, 25), { port: 1179 }),
      bgpSegment(25, message.subarray(25), { port: 1179 }),
      bgpSegment(0, Buffer.from('GET /metrics HTTP/1.1'), { port: 80 }),
    ]);
    expect(frames.map(({ bgp }) => bgp?.messages.length)).toEqual([0, 1, undefined]);
  });

  test('a message is shown once, in the frame that completes it', async () => {
    const frames = await decodeFrames([
      part(0, 10),
      part(10, 2 * size + 5),
      part(10, size),
      part(size, 3 * size),
    ]);
    expect(frames.map(routesOf)).toEqual([[], routes.slice(0, 2), [], [routes[2]]]);
    expect(frames).toMatchObject([{ bgp: { partial: true } }, {}, { tcp: { retransmission: true } }, {}]);
  });

  test('a late start and a gap cost only the messages that they touch', async () => {
    const frames = await decodeFrames([part(5, 2 * size + 5), part(4 * size - 1, 6 * size)]);
    expect(frames.map(routesOf)).toEqual([[routes[1]], routes.slice(4, 6)]);
    expect(errorsOf(frames)).toEqual([undefined, undefined]);
  });

  test('segments of any size, order and overlap give every message once', async () => {
    const segments = fc
      .uniqueArray(fc.integer({ min: 1, max: stream.length - 1 }), { maxLength: 30 })
      .map((cuts) => [0, ...cuts.sort((a, b) => a - b)])
      .map((starts) =>
        starts.flatMap((start, n) => [
          part(start, starts[n + 1]),
          ...(n % 5 === 3 ? [part(start, start + 70)] : []),
        ]),
      )
      .chain((all) => fc.shuffledSubarray(all, { minLength: all.length }));
    const property = fc.asyncProperty(segments, async (all) => {
      const frames = await decodeFrames(all);
      expect(frames.flatMap(routesOf).sort()).toEqual(routes.toSorted());
      expect(errorsOf(frames).filter(Boolean)).toEqual([]);
    });
    await fc.assert(property, { numRuns: 150, seed: 1 });
  });

  test('what follows bytes that are no message, or a broken one, is still read', async () => {
    const syn = bgpSegment(0, Buffer.alloc(0), { flags: 2 });
    const junk = Buffer.concat([Buffer.alloc(30, 1), KEEPALIVE]);
    const frames = await decodeFrames([
      syn,
      bgpSegment(1, junk),
      bgpSegment(1 + junk.length, Buffer.concat([bgpMessage(9), KEEPALIVE])),
    ]);
    expect(frames.slice(1)).toMatchObject([
      { error: 'bgp: a message does not start with a header', bgp: { messages: [{ type: 'keepalive' }] } },
      { error: 'bgp: bad message type', bgp: { messages: [{ type: 'type 9' }, { type: 'keepalive' }] } },
    ]);
  });

  test('the width of AS numbers comes from the OPENs, or else from what fits', async () => {
    const open = encodeOpen({
      as: 1,
      holdSeconds: 9,
      routerId: '192.0.2.2',
      families: [],
      extendedNextHop: [],
      fourByteAs: false,
    });
    const ambiguous = bgpSegment(0, update(1, '02 02 0001 0002 02 01 0003'));
    const pathOf = async (...frames) =>
      (await decodeFrames(frames)).at(-1).bgp.messages[0].announced[0].asPath;
    expect(await pathOf(ambiguous)).toEqual([0x10002, 0x2010003]);
    expect(await pathOf(bgpSegment(0, open, { back: true }), ambiguous)).toEqual([1, 2, 3]);
    expect(await pathOf(bgpSegment(0, update(1, '02 01 fde9')))).toEqual([65001]);
  });
});

describe('broken frames', () => {
  const lsp = lspFrame(2, { mpls: [{ bsl: 256, maxSi: 0, first: 16 }] });
  const bmld = bmldFrame('0.0.0.0', '239.255.98.2', '239.1.1.1');
  const changed = (frame, offset, byte) => Buffer.from(frame).fill(byte, offset, offset + 1);

  test.each([
    [changed(lsp, 40, 9), 'isis: the checksum is wrong'],
    [lspFrame(2, {}, [{ type: 22, value: hex('00') }]), 'isis: TLV 22 is malformed'],
    [changed(bmld, bmld.length - 1, 9), 'igmp: the checksum is wrong'],
    [
      changed(bierFrame('bierv6', [1]), 63, 0x21),
      'bier: the length field does not match the BitString of 256 bits',
    ],
    [changed(bierFrame('mpls', [1]), 18, 0x51), 'bier: BIER version 1 is not known'],
    [changed(ethernet(0x0800, DATAGRAM), 22, 1), 'ipv4: the checksum is wrong'],
    [
      ethernet(0x0800, udp('192.0.2.1', '192.0.2.2', 3784, Buffer.alloc(24))),
      'bfd: BFD version 0 is not known',
    ],
    [ethernet(0x8100, hex('00018100'.repeat(40))), 'vlan: more than 32 nested headers'],
  ])('frame %# is marked, and the next is read', async (frame, error) => {
    expect(errorsOf(await decodeFrames([frame, lsp]))).toEqual([error, undefined]);
  });

  test('passwords are not shown', async () => {
    const bfd = Buffer.concat([hex(`20440321 00000001 ${'00'.repeat(16)} 010901`), Buffer.from('secret')]);
    const frames = [
      ethernet(0x0800, udp('192.0.2.1', '192.0.2.2', 3784, bfd)),
      lspFrame(2, {}, [{ type: 10, value: Buffer.from('\x01secret') }]),
    ];
    const json = await textOf(pcapOf(frames), { json: true });
    expect(json).toMatch(/"simple-password"[^]*"authentication":"password"/);
    expect(json).not.toMatch(/secret|736563726574/);
  });

  test('every cut is marked, and no damage stops the file', async () => {
    const sound = [lsp, bmld, ...ECHO_FRAMES, bierFrame('ethernet', [1]), bgpSegment(0, update(1))];
    const cut = sound.flatMap((frame) => Array.from(frame, (_, end) => frame.subarray(0, end)));
    const unmarked = (await decodeFrames(cut))
      .filter(({ error }) => !error)
      .map(({ protocols }) => protocols.at(-1));
    // Nothing tells that a payload should follow these two.
    expect(unmarked).toEqual(['llc', 'mpls']);
    const damaged = sound.flatMap((frame) =>
      [...frame.keys()].flatMap((at) => [0, 1, 0xff].map((byte) => changed(frame, at, byte))),
    );
    expect((await textOf(pcapOf(damaged))).match(/^\d+ /gm)).toHaveLength(damaged.length);
  });
});

test('hellos and probes of listed routers are read, and other users of their EtherType are not', async () => {
  const { sent } = new ListedNetwork([[1, 2]], [1, 2]).startAll();
  const last = (type) => sent.findLast((each) => each.type === type && each.from === 1).bytes;
  const frames = await decodeFrames([
    ethernet(0x86dd, udp('2001:db8::1', '2001:db8::2', 8279, last('hello'))),
    ethernet(0x88b5, last('probe')),
    ethernet(0x88b5, Buffer.from('another experiment')),
  ]);
  expect(errorsOf(frames)).toEqual([undefined, undefined, undefined]);
  expect(frames.map(({ routers }) => routers)).toMatchObject([
    { type: 'hello', holdMs: 5000, prefix: '2001:db8::1', memberships: [{ bfrId: 1 }] },
    { type: 'probe' },
    undefined,
  ]);
});
