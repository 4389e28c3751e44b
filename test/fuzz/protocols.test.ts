// Damaged packets go through each decoder into the running protocol, whose timers and views must go on working.
import { expect } from 'vitest';
import { KEEPALIVE } from '../../src/bgp/codec/message.js';
import { decodeRfc8296Packet } from '../../src/bier/rfc8296.js';
import { decodeBierPacket } from '../../src/bier/packet.js';
import { Directory } from '../../src/oam/directory.js';
import { MalformedError } from '../../src/net/bytes.js';
import { decodeIpPacket, encodeIpPacket } from '../../src/net/ip-packet.js';
import { decodeEcho } from '../../src/oam/echo.js';
import { respond } from '../../src/oam/responder.js';
import { decodePimFrame } from '../../src/overlay/pim/frame.js';
import { ALL_PIM_ROUTERS, PIM_PROTOCOL } from '../../src/overlay/pim/messages.js';
import { decodeBfd } from '../../src/underlay/bfd/packet.js';
import { writeChecksum } from '../../src/underlay/isis/packet/checksum.js';
import { PDU } from '../../src/underlay/isis/packet/code-points.js';
import { decodeMessage } from '../../src/underlay/listed/messages.js';
import { ListedNetwork, prefixOf } from '../support/sim/listed.js';
import { Lan } from '../support/sim/membership.js';
import { ADDRESSES, macOf, pimFrame, PimNetwork, sampleMessages } from '../support/sim/pim.js';
import { NamingDomain } from '../support/sim/vpn-names.js';
import { accepts, fuzz } from '../support/fuzz/harness.js';
import { pick } from '../support/fuzz/mutate.js';
import {
  BFD_PACKETS,
  bgpExchange,
  bierFrames,
  bmldExchange,
  ECHO_MESSAGES,
  isisExchange,
  membershipPackets,
  mended,
  mendedFrame,
} from '../support/fuzz/packets.js';

/** Whether `action` left a counter as it was. */
function keeps(counter, action) {
  const before = counter();
  action();
  return counter() === before;
}

const ISIS_OFFSET = { pdu: 17, type: 21, lspLength: 25, sequence: 37, lspTlvs: 44 };
/** Past it, a Hello is padding. */
const HELLO_BYTES = 120;

/** Makes an LSP new and gives it a right length and checksum, or the router would not read it. */
function renewed(bytes, sequence) {
  const frame = Buffer.from(bytes);
  if (frame.length < ISIS_OFFSET.lspTlvs || !Object.values(PDU.lsp).includes(frame[ISIS_OFFSET.type]))
    return frame;
  frame.writeUInt16BE(frame.length - ISIS_OFFSET.pdu, ISIS_OFFSET.lspLength);
  frame.writeUInt32BE(sequence, ISIS_OFFSET.sequence);
  writeChecksum(frame.subarray(ISIS_OFFSET.pdu));
  return frame;
}

function isis() {
  const { network, router, frames } = isisExchange();
  const look = () => [
    router.isis.neighbors(),
    router.isis.domain(),
    router.isis.summary(),
    new Directory(router.isis.domain(), 1).lostLinks(3),
  ];
  let sequence = 0;
  return {
    seeds: frames.map(unpadded),
    feed(bytes, below) {
      const frame = below(8) ? renewed(bytes, (sequence += 1000)) : bytes;
      const isAccepted = keeps(
        () => router.isis.counters['isis-malformed'],
        () => router.ports.forEach((port) => port.listener.frame(frame)),
      );
      network.advance(below(400));
      if (below(10) === 0) JSON.stringify(look());
      return isAccepted;
    },
    finish: () => network.advance(120_000),
  };
}

/** A Hello without its padding TLVs, in which damage would be wasted. */
function unpadded(frame) {
  if (frame.length < 1400) return frame;
  const [lengthOffset, padding] = [ISIS_OFFSET.pdu + 17, Buffer.of(8, 255, 0, 0, 0, 0)];
  const short = Buffer.from(
    frame.subarray(0, frame.subarray(0, HELLO_BYTES + padding.length).indexOf(padding)),
  );
  short.writeUInt16BE(short.length - ISIS_OFFSET.pdu, lengthOffset);
  return short;
}

/** In the place of PE 2. The reflector passes on what it accepts to PEs that run MVPN. */
function bgp() {
  const { network, messages } = bgpExchange();
  const [open] = messages;
  network.bgp.remove('2001:db8::2');
  let pipe;
  function connect() {
    pipe?.close();
    network.run(10_000);
    pipe = network.bgp.dial('2001:db8::2', '2001:db8::99');
  }
  return {
    seeds: messages,
    feed(bytes, below) {
      const message = Buffer.from(bytes);
      if (message.length > 18 && below(8)) message.fill(0xff, 0, 16).writeUInt16BE(message.length, 16);
      const isOpen = message[18] === open[18];
      if (isOpen || !pipe?.other.isOpen) {
        connect();
        if (!isOpen) pipe.write(Buffer.concat([open, KEEPALIVE]));
      }
      const cut = below(message.length);
      for (const part of [message.subarray(0, cut), message.subarray(cut), KEEPALIVE]) pipe.write(part);
      network.run(200);
      if (below(10) === 0)
        for (const speaker of network.bgp.speakers.values())
          JSON.stringify([[...speaker.routes()], speaker.neighbors()]);
      return pipe.other.isOpen;
    },
    finish() {
      pipe.close();
      network.run(60_000);
      const ofOthers = network.routes('intra-as-i-pmsi').map(({ nlri }) => nlri.originator);
      expect(new Set(ofOthers)).toEqual(new Set(['2001:db8::1', '2001:db8::3']));
    },
  };
}

function membership(family) {
  const lan = new Lan();
  const router = lan.addRouter(20);
  const packets = membershipPackets(family);
  return {
    seeds: packets.map(encodeIpPacket),
    feed(bytes, below) {
      lan.clock.advance(below(500));
      return keeps(
        () => router.counters.malformed,
        () => lan.deliver(mendedFrame(bytes, packets[0], below, macOf(0, 10))),
      );
    },
    finish() {
      lan.clock.advance(300_000);
      // A damaged query may have set an interval of nine hours, so the link goes instead.
      router.link.change({ up: false });
      lan.clock.advance(10_000);
      expect(router.interest.groups()).toEqual([]);
    },
  };
}

function vpnNames() {
  const domain = new NamingDomain([1, 2], true);
  const [router, other] = ['red', 'blue'].map((name, index) =>
    domain.add(index + 1, 'php-request: true').start([`name: ${name}, label: 1000, bmld: {}`]),
  );
  domain.clock.advance(10);
  other.reload(['name: blue, label: 1000']);
  domain.clock.advance(6000);
  other.stop();
  const seeds = domain.sent.filter(({ from }) => from === 2).map(({ packet }) => decodeIpPacket(packet));
  return {
    seeds: seeds.map(encodeIpPacket),
    feed(bytes, below) {
      domain.clock.advance(below(500));
      for (const list of [domain.sent, router.logged, router.catchUps]) list.length = 0;
      return accepts(MalformedError, () =>
        router.names.receive(below(8) ? mended(bytes, seeds[0]) : decodeIpPacket(bytes)),
      );
    },
  };
}

function bmld() {
  const { domain, router, packets } = bmldExchange();
  const headers = packets.map(decodeIpPacket);
  return {
    seeds: packets,
    feed(bytes, below) {
      const alike = headers.filter((_, index) => packets[index][0] === bytes[0]);
      const packet = alike.length > 0 && below(8) ? encodeIpPacket(mended(bytes, pick(below, alike))) : bytes;
      domain.clock.advance(below(500));
      return keeps(
        () => router.counters.malformed,
        () => router.protocol.receive(packet),
      );
    },
    finish: () => domain.clock.advance(600_000),
  };
}

function pim(family) {
  const { hello, rp, everywhere } = ADDRESSES[family];
  const network = new PimNetwork(family);
  const router = network.router(1, [1, 2], {
    routes: [[everywhere, 2, 2]],
    rps: [{ address: rp, local: true }],
  });
  const peers = [network.peer(1, 2), network.peer(2, 2)];
  const toRouters = { source: hello(1, 2), destination: ALL_PIM_ROUTERS[family] };
  const frames = sampleMessages(family).map((message) => pimFrame(message, toRouters));
  const like = { ...decodePimFrame(frames[0]), protocol: PIM_PROTOCOL };
  return {
    seeds: frames.map((frame) => frame.subarray(14)),
    feed(bytes, below) {
      if (below(20) === 0) for (const peer of peers) peer.hello();
      const header = below(3) ? like : { ...like, destination: rp };
      network.deliver(1, mendedFrame(bytes, header, below, macOf(1, 2), macOf(1, 1)));
      return keeps(
        () => router.counters['pim-malformed'],
        () => network.advance(below(500)),
      );
    },
  };
}

function answer(message, below) {
  const bits = { subDomain: 1, bsl: 64, set: 1, bfrIds: [65, 70] };
  const bift = () => [{ neighbor: { address: '2001:db8:b::3' }, bfrIds: [70] }];
  const arrival = {
    subDomain: { id: 1, bfrId: 65 },
    source: '2001:db8::1',
    message,
    header: below(4) ? { bits, entropy: 0 } : undefined,
  };
  const router = { prefix: '2001:db8::3', bift };
  let reply;
  const isAccepted = accepts(
    MalformedError,
    () => (reply = respond(arrival, { router, interfaceAddress: router.prefix, unixMs: 0 })),
  );
  if (reply) expect(decodeEcho(reply.message).returnCode).toBe(reply.returnCode);
  return isAccepted;
}

function listedRouters() {
  const network = new ListedNetwork(
    [
      [1, 2],
      [2, 3],
    ],
    [1, 2, 3],
  ).startAll();
  const { listed } = network.running.get(1);
  for (const each of network.running.values()) void each.listed.runSurvey(1);
  network.clock.advance(10);
  const arrival = { source: prefixOf(2), port: 'to2', reply() {} };
  return {
    seeds: network.sent.filter(({ from, to }) => from === 2 && to === 1).map(({ bytes }) => bytes),
    feed(bytes, below) {
      const isAccepted = accepts(MalformedError, () => listed.receive(decodeMessage(bytes), arrival));
      network.clock.advance(below(100));
      network.rows(1);
      listed.topology(1);
      return isAccepted;
    },
  };
}

const codec = (seeds, decode) => () => ({
  seeds,
  feed: (bytes) => accepts(MalformedError, () => decode(bytes)),
});
const bierPackets = (...encapsulations) =>
  encapsulations.flatMap(bierFrames).map((frame) => frame.subarray(14));

fuzz([
  { name: 'IS-IS', inputs: 500, start: isis },
  { name: 'BGP', inputs: 1000, start: bgp },
  { name: 'IGMP', inputs: 1000, start: () => membership(4) },
  { name: 'MLD', inputs: 1000, start: () => membership(6) },
  { name: 'BMLD', inputs: 1000, start: bmld },
  { name: 'VPN names', inputs: 1000, start: vpnNames },
  { name: 'PIM over IPv4', inputs: 1000, start: () => pim(4), hasOwnTest: true },
  { name: 'PIM over IPv6', inputs: 1000, start: () => pim(6), hasOwnTest: true },
  { name: 'listed routers', inputs: 2000, start: listedRouters },
  { name: 'BFD', inputs: 2000, start: codec(BFD_PACKETS, decodeBfd) },
  { name: 'echo', inputs: 2000, start: () => ({ seeds: ECHO_MESSAGES, feed: answer }) },
  { name: 'BIER over IPv6', inputs: 2000, start: codec(bierPackets('bierv6', 'g-bier'), decodeBierPacket) },
  ...['mpls', 'ethernet'].map((encapsulation) => ({
    name: `BIER over ${encapsulation}`,
    inputs: 2000,
    start: codec(bierPackets(encapsulation), (bytes) => decodeRfc8296Packet(bytes, encapsulation)),
  })),
]);
