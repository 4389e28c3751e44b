import { describe, expect, test } from 'vitest';
import { readPacketTooBig } from '../../../src/daemon/notices/icmp.js';
import { packetTooBig } from '../../../src/daemon/notices/icmp.js';
import { DEFAULT_ISIS_CODE_POINTS } from '../../../src/config/sections/isis.js';
import { internetChecksum } from '../../../src/net/checksum.js';
import { encodeIpFrame } from '../../../src/net/ip-packet.js';
import { DomainMtus, domainMtusCheckpoint } from '../../../src/rib/domain-mtus.js';
import { decodeBierInfo } from '../../../src/underlay/isis/packet/bier-info.js';
import { decodeFrames } from '../../support/decode.js';
import { chain, netOf } from '../../support/sim/isis.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

const learntBy = (router) => router.reports.get('isis').get(1).mtu;

describe('IS-IS', () => {
  test('finds the smallest MTU among the routers in reach, across levels', () => {
    const options = [1, '1-2', '1-2', 1].map((level, index) => ({
      isis: { level, net: netOf(index + 1, index < 2 ? 1 : 2) },
    }));
    const { network, routers, links } = chain(options);
    network.start(0);
    [9000, 1600, 1500, 1400].forEach((mtu, index) => routers[index].isis.setMtu(mtu));
    network.advance(5000);
    expect([routers[0], routers[3]].map(learntBy)).toEqual([
      { mtu: 1400, from: '2001:db8::4' },
      { mtu: 1500, from: 'r3' },
    ]);
    links[2].ports[0].set({ up: false });
    network.advance(5000);
    expect(learntBy(routers[0]).mtu).toBe(1500);
  });

  test('advertises it so that bierctl decode shows it', async () => {
    const { network, routers, links } = chain([{}, {}]);
    network.start(0);
    routers[0].isis.setMtu(1400);
    network.advance(2000);
    const frames = await decodeFrames(links[0].sent.map(({ frame }) => frame));
    expect(JSON.stringify(frames)).toContain('"mtu":1400');
  });

  test('makes LSPs that cross a narrow link further along', () => {
    const { network, routers, links } = chain([{}, {}, {}]);
    for (const port of links[1].ports) port.set({ mtu: 1300 });
    network.start(0);
    routers[1].isis.setMtu(1300);
    const prefixes = Array.from({ length: 200 }, (_, index) => ({
      prefix: { address: `2001:db8:e::${index + 1}`, length: 128 },
      metric: 1,
    }));
    routers[0].isis.setExternal({ prefixes, ranges: new Map() });
    network.advance(5000);
    expect(routers[2].lsps()).toEqual(routers[0].lsps());
  });

  test.each([
    [{ mtu: 200 }, { mtu: 200 }, 1400],
    [{ mtu: 200 }, {}, undefined],
    [{ mpra: 43 }, { mpra: 43 }, undefined],
  ])('with the code points %j and %j, learns %s', (first, second, mtu) => {
    const { network, routers } = chain([first, second].map((each) => ({ isis: { 'code-points': each } })));
    network.start(0);
    routers[1].isis.setMtu(1400);
    network.advance(2000);
    expect([learntBy(routers[0])?.mtu, routers[0].bierRoutes()]).toEqual([mtu, { 2: [2] }]);
  });

  test.each([
    ['2b020578', 1400],
    ['2b0205782b020578', undefined],
    ['2b03057800', undefined],
  ])('reads the sub-sub-TLVs %s as %s', (tlvs, mtu) => {
    expect(decodeBierInfo(Buffer.from(`0000010007${tlvs}`, 'hex'), DEFAULT_ISIS_CODE_POINTS).mtu).toBe(mtu);
  });
});

describe('the MTU in force', () => {
  function following(memo?) {
    const [clock, findings, changes] = [new VirtualClock(), new Map([['isis', new Map()]]), []];
    /** The MTUs of the links after the first, which has 1500, and before routers without BIER. */
    const path = [];
    const state = { hasRoutes: true };
    const mtus = new DomainMtus(clock, { warn() {} }, findings, {
      changed: () => changes.push(mtus.inForce(1)?.mtu),
      canProbe: () => state.hasRoutes,
      probe(_, sizes) {
        for (const size of sizes) {
          const mtu = path.find((each) => each < Math.min(size, 1500));
          if (mtu) clock.after(1, () => mtus.report(1, mtu, '2001:db8::2'));
        }
      },
    });
    mtus.adopt(memo);
    mtus.configure([1]);
    const advertise = (mtu) => {
      findings.set('isis', new Map([[1, { mtu: { mtu, from: 'r2' } }]]));
      mtus.review();
    };
    return { clock, mtus, changes, advertise, path, state };
  }

  test('does not rise while there are no routes to probe along', () => {
    const { clock, mtus, state } = following();
    mtus.report(1, 1400, '2001:db8::2');
    state.hasRoutes = false;
    clock.advance(700_000);
    expect(mtus.inForce(1)).toMatchObject({ mtu: 1400 });
    state.hasRoutes = true;
    clock.advance(10_000);
    expect(mtus.inForce(1)).toBeUndefined();
  });

  test('falls at once, but not below 1280, and rises only when the link has stopped flapping', () => {
    const { clock, changes, advertise } = following();
    for (let flap = 0; flap < 20; flap++) {
      advertise(flap % 2 ? 1500 : 68);
      clock.advance(1000);
    }
    expect(changes).toEqual([1280]);
    clock.advance(5000);
    expect(changes).toEqual([1280, 1500]);
  });

  test('follows a flood of ever smaller values in a few steps', () => {
    const { clock, mtus, changes } = following();
    for (let mtu = 1500; mtu >= 1300; mtu--) mtus.report(1, mtu, '2001:db8::2');
    clock.advance(1000);
    expect(changes).toEqual([1500, 1499, 1498, 1497, 1496, 1300]);
  });

  test('follows Fragmentation Needed down to 1000, also across a restart', () => {
    const { mtus, changes } = following();
    for (const mtu of [999, 1000]) mtus.report(1, mtu, '192.0.2.1');
    expect(changes).toEqual([1000]);
    expect(following(domainMtusCheckpoint.parse(mtus.checkpoint())).mtus.inForce(1).mtu).toBe(1000);
  });

  test('is not raised by Packet Too Big, ignores one below 1280, and forgets it after ten minutes', () => {
    const { clock, mtus, changes } = following();
    for (const mtu of [1279, 1400, 1500]) mtus.report(1, mtu, '2001:db8::2');
    clock.advance(599_000);
    expect(changes).toEqual([1400]);
    clock.advance(10_000);
    expect(changes).toEqual([1400, undefined]);
  });

  test('never rises above what the path carries', () => {
    const { clock, mtus, changes, path } = following();
    path.push(1480, 1400);
    mtus.report(1, 1400, '2001:db8::2');
    clock.advance(3_600_000);
    expect(changes).toEqual([1400]);
    path[1] = 1450;
    clock.advance(3_600_000);
    expect(changes).toEqual([1400, 1450]);
    path.length = 0;
    clock.advance(700_000);
    expect(changes).toEqual([1400, 1450, undefined]);
  });

  test('stays through a restart, however long IS-IS takes', () => {
    const before = following();
    before.advertise(1400);
    const { clock, mtus } = following(before.mtus.checkpoint());
    clock.advance(60_000);
    expect(mtus.inForce(1)).toEqual({ mtu: 1400, source: 'isis', from: 'r2' });
  });
});

describe('a Fragmentation Needed', () => {
  const [from, outerSource, mac] = ['192.0.2.2', '192.0.2.1', '02:00:00:00:00:01'];
  function about(length, { source = outerSource, quotedBytes = 28, code = 4 } = {}) {
    const packet = {
      source,
      destination: '192.0.2.3',
      protocol: 17,
      ttl: 64,
      payload: Buffer.alloc(length - 20),
    };
    const quoted = encodeIpFrame(packet, mac, mac).subarray(14, 14 + quotedBytes);
    const payload = Buffer.concat([Buffer.of(3, code, 0, 0, 0, 0, 1400 >> 8, 1400 & 0xff), quoted]);
    payload.writeUInt16BE(internetChecksum(payload), 2);
    return encodeIpFrame({ source: from, destination: outerSource, protocol: 1, ttl: 64, payload }, mac, mac);
  }

  test.each([
    ['with the shortest quote', about(1401)],
    ['if it is longer than a notice', about(1401, { quotedBytes: 1372 }).subarray(0, 1294)],
  ])('is read %s', (_, frame) => {
    expect(readPacketTooBig(frame)).toEqual({ from, outerSource, mtu: 1400, isTunnel: true });
  });

  test.each([
    ['quotes a packet that fits', about(1400)],
    ['has a bad checksum', about(1401).fill(1, 66, 67)],
    ["quotes another's packet", about(1401, { source: '192.0.2.9' })],
    ['is another error', about(1401, { code: 3 })],
  ])('is ignored if it %s', (_, frame) => {
    expect(readPacketTooBig(frame)).toBeUndefined();
  });
});

describe('a Packet Too Big', () => {
  const [from, outerSource, mac] = ['2001:db8::2', '2001:db8:a::1', '02:00:00:00:00:01'];
  const packet = { source: outerSource, destination: '2001:db8:b::4', protocol: 60, ttl: 64 };
  const about = (length) =>
    packetTooBig(encodeIpFrame({ ...packet, payload: Buffer.alloc(length - 40) }, mac, mac), 1400, {
      mac,
      address: from,
    });
  /** Swapping two words keeps the checksum. */
  function swapped(frame, first, second) {
    const words = [frame.readUInt16BE(first), frame.readUInt16BE(second)];
    frame.writeUInt16BE(words[1], first);
    frame.writeUInt16BE(words[0], second);
    return frame;
  }

  test('is read', () => {
    expect(readPacketTooBig(about(1401))).toEqual({ from, outerSource, mtu: 1400 });
  });

  test.each([
    ['quotes a packet that fits', about(1400)],
    ['has a bad checksum', about(1401).fill(1, 200, 201)],
    ['is cut short', about(1401).subarray(0, 200)],
    ["quotes another's packet", swapped(about(1401), 70, 72)],
  ])('is ignored if it %s', (_, frame) => {
    expect(readPacketTooBig(frame)).toBeUndefined();
  });
});
