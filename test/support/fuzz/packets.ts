// Valid packets from bierd's own encoders, and ways to make damaged ones pass their checksums.
import { familyOf } from '../../../src/net/address.js';
import { internetChecksum, upperLayerChecksum } from '../../../src/net/checksum.js';
import { encodeIpFrame, encodeIpPacket } from '../../../src/net/ip-packet.js';
import { encodeMessage } from '../../../src/overlay/igmp-mld/messages.js';
import { encodeBfd } from '../../../src/underlay/bfd/packet.js';
import { settledDomain } from '../sim/bmld.js';
import { bierFrame, echoMessage } from '../decode.js';
import { IsisNetwork, netOf } from '../sim/isis.js';
import { MvpnNetwork } from '../sim/mvpn.js';
import { ADDRESSES } from '../sim/pim.js';

export const distinct = (buffers) => [
  ...new Map(buffers.map((each) => [each.toString('hex'), each])).values(),
];

/** For IGMP, MLD and PIM, which all have the checksum at byte 2. */
export function withChecksum({ payload, ...header }) {
  const bytes = Buffer.from(payload);
  if (bytes.length >= 4) {
    const { source, destination, protocol } = header;
    bytes.fill(0, 2, 4);
    const sum =
      familyOf(source) === 4
        ? internetChecksum(bytes)
        : upperLayerChecksum(source, destination, protocol, bytes);
    bytes.writeUInt16BE(sum, 2);
  }
  return { ...header, payload: bytes };
}

const ETHERNET_BYTES = 14;

/** Mends the lengths and checksums of a damaged IP packet, which keeps the header of the valid `like`. */
export function mended(bytes, like) {
  const headerLength = encodeIpPacket(like).length - like.payload.length;
  return withChecksum({ ...like, payload: bytes.subarray(headerLength) });
}

/** One time in eight the IP header stays damaged too. */
export function mendedFrame(bytes, like, below, from, to?) {
  const frame = encodeIpFrame(mended(bytes, like), from, to);
  return below(8) ? frame : Buffer.concat([frame.subarray(0, ETHERNET_BYTES), bytes]);
}

/** The extension with which a bierd says how long to wait for it. */
export const heartbeat = (holdMs) => ({ type: 65535, value: Buffer.of(0, 0, holdMs >> 8, holdMs) });

/** IGMP or MLD of every version, from station 10 of a Lan. */
export function membershipPackets(family) {
  const { group, ssmGroup, source, otherSource } = ADDRESSES[family];
  const ends = family === 4 ? ['10.0.0.10', '224.0.0.22'] : ['fe80::10', 'ff02::16'];
  const header = { source: ends[0], destination: ends[1], ttl: 1, routerAlert: true };
  const sources = [source, otherSource];
  const report = (...types) => ({
    kind: 'report',
    records: types.map((type, index) => ({ type, group: index ? ssmGroup : group, sources })),
    extensions: [heartbeat(2000)],
  });
  const query = {
    kind: 'query',
    version: 3,
    group,
    sources,
    maxResponseMs: 1000,
    robustness: 2,
    intervalMs: 9000,
    extensions: [],
  };
  const messages = [
    report('to-exclude', 'allow'),
    report('is-exclude', 'is-include'),
    report('to-include', 'block'),
    query,
  ];
  const older = encodeMessage({ ...query, version: 2, sources: [] }, header);
  const retyped = (type) => withChecksum({ ...older, payload: Buffer.from(older.payload).fill(type, 0, 1) });
  const olderTypes = family === 4 ? [0x11, 0x12, 0x16, 0x17] : [130, 131, 132];
  return [...messages.map((message) => encodeMessage(message, header)), ...olderTypes.map(retyped)];
}

/** Router 1 has router 2 on a LAN and on a point-to-point link, and router 3 in another area behind it. */
export function isisExchange() {
  const network = new IsisNetwork();
  const routers = [
    { isis: { level: '1-2' } },
    { isis: { level: '1-2' } },
    { isis: { net: netOf(3, 2) }, subDomain: { encapsulation: 'g-bier', 'php-request': true } },
  ].map((options) => network.router(options));
  const links = ['point-to-point', 'broadcast'].map((kind) =>
    network.link(routers.slice(0, 2), { network: kind, sent: [] }),
  );
  network.link(routers.slice(1));
  network.start(12_000);
  const frames = links.flatMap(({ sent }) =>
    sent.filter(({ from }) => from === routers[1]).map(({ frame }) => frame),
  );
  for (const link of links) link.sent = undefined;
  return { network, router: routers[0], frames: distinct(frames) };
}

/** Three PEs with a flow. `messages` are those that PE 2, a root and a leaf, has sent to the reflector. */
export function bgpExchange() {
  const network = new MvpnNetwork(3);
  const messages = [];
  network.bgp.onWrite = (from, _, bytes) => {
    for (let at = 0; from === '2001:db8::2' && at < bytes.length;) {
      messages.push(bytes.subarray(at, (at += bytes.readUInt16BE(at + 16))));
    }
  };
  const pes = [1, 2, 3].map((id) => network.pe(id, { red: {} }));
  for (const pe of pes) {
    pe.setSources('red', [`10.1.${pe.id}.0/24`, `2001:db8:f:${pe.id}::/64`]);
    pe.join('red', `10.1.${3 - pe.id || 2}.1`, '232.1.1.1');
    pe.join('red', undefined, 'ff05::1');
  }
  network.run();
  pes[1].send('red', '2001:db8:f:2::1', 'ff05::1');
  network.run(5000);
  pes[1].leave('red', '10.1.1.1', '232.1.1.1');
  network.run(5000);
  network.bgp.onWrite = undefined;
  return { network, messages: distinct(messages) };
}

/** `packets` are the queries and reports that router 1 has had from router 2. */
export function bmldExchange() {
  const { domain, routers } = settledDomain('{}', '{}');
  for (const { group, ssmGroup, source } of Object.values(ADDRESSES)) {
    routers[1].want(group, 'exclude', source);
    routers[1].want(ssmGroup, 'include', source);
  }
  routers[1].protocol.setNetworks([{ encapsulation: 'vxlan', id: 42, group: '239.1.1.2' }]);
  routers[0].want('239.1.1.3', 'exclude');
  domain.clock.advance(130_000);
  const packets = distinct(domain.sent.filter(({ from }) => from === 2).map(({ packet }) => packet));
  return { domain, router: routers[0], packets };
}

const BFD = { state: 'up', diagnostic: 0, detectMultiplier: 3, myDiscriminator: 1, yourDiscriminator: 2 };
const BFD_TIMERS = { desiredMinTxUs: 50_000, requiredMinRxUs: 50_000, requiredMinEchoRxUs: 0 };

export const BFD_PACKETS = [
  {},
  { state: 'down', yourDiscriminator: 0, poll: true },
  { authentication: { type: 1, keyId: 2, data: Buffer.from('secret') } },
  { authentication: { type: 5, keyId: 2, sequence: 9, data: Buffer.alloc(20, 1) } },
].map((fields) => encodeBfd({ ...BFD, ...BFD_TIMERS, ...fields }));

export const ECHO_MESSAGES = ['ping-07', 'ping-07-with-length', 'ping-28'].flatMap((form) => [
  echoMessage('request', form),
  echoMessage('reply', form),
  // A request with the TLVs of a reply.
  Buffer.concat([echoMessage('request', form).subarray(0, 2), echoMessage('reply', form).subarray(2)]),
]);

export const bierFrames = (encapsulation) =>
  [64, 256].map((bsl) => bierFrame(encapsulation, [1, 9], { bsl }));
