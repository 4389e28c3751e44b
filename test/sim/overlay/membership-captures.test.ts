// IGMP and MLD from other implementations, replayed at their recorded times.
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { packageFile } from '../../../src/util/package-file.js';
import { decodeIpFrame } from '../../../src/net/ip-packet.js';
import { decodeMessage, RECORD_TYPES } from '../../../src/overlay/igmp-mld/messages.js';
import { Lan } from '../../support/sim/membership.js';

const SHARED = packageFile('../shared');
const pathOf = (name) => `${SHARED}/captures/public/${name}`;

beforeEach(({ skip }) => skip(!existsSync(SHARED), 'the captures are in ../shared, which is absent'));

/** `{ at, frame }` of a little-endian pcap file. */
function framesOf(name) {
  const file = readFileSync(pathOf(name));
  const frames = [];
  for (let offset = 24; offset < file.length;) {
    const [seconds, microseconds, length] = [0, 4, 8].map((field) => file.readUInt32LE(offset + field));
    frames.push({
      at: 1000 * seconds + microseconds / 1000,
      frame: file.subarray(offset + 16, offset + 16 + length),
    });
    offset += 16 + length;
  }
  return frames;
}

/** Gives the router, and each change in the groups that it tracks as `second groups`. */
function replay(frames, settings, addresses) {
  const lan = new Lan();
  const router = lan.addRouter(254, settings, addresses);
  const changes = [];
  const start = frames[0].at;
  for (const { at, frame } of frames) lan.clock.after(at - start, () => lan.deliver(frame));
  for (let second = 1, before = ''; second < (frames.at(-1).at - start) / 1000 + 2; second++) {
    lan.clock.advance(1000);
    const groups = router
      .links()
      .flatMap(([, link]) => link.table.groups())
      .sort()
      .join(' ');
    if (groups !== before) changes.push(`${second} ${groups}`);
    before = groups;
  }
  const queriers = router.links().map(([, link]) => link.querierAddress);
  return { router, changes, queriers };
}

test('IGMPv2 hosts zap through channels under another querier', () => {
  const { router, changes, queriers } = replay(framesOf('IGMP_V2.pcap'), '', ['192.168.11.254']);
  expect(changes).toEqual([
    '1 239.255.255.250',
    '8 225.10.10.10 239.255.255.250',
    '9 225.1.1.3 225.10.10.10 239.255.255.250',
    '20 225.1.1.3 225.1.1.4 225.10.10.10 239.255.255.250',
    '22 225.1.1.4 225.10.10.10 239.255.255.250',
    '32 225.1.1.4 225.1.1.5 225.10.10.10 239.255.255.250',
    '33 225.1.1.5 225.10.10.10 239.255.255.250',
  ]);
  expect(queriers[0]).toBe('192.168.1.2');
  expect(router.counters).toEqual({ received: 18, 'older-querier': 2 });
});

test.each([
  ['192.2.0.1', '192.2.0.1'],
  ['192.2.0.3', '192.2.0.2'],
])("beside another router's IGMPv3 queries, %s elects %s", (own, elected) => {
  const { router, queriers } = replay(framesOf('igmpv3-queries.pcap'), '', [own]);
  expect([queriers[0], router.counters]).toEqual([elected, { received: 6 }]);
});

test('MLDv2 elects the lower querier, and groups of link scope are left alone', () => {
  const { router, changes, queriers } = replay(framesOf('icmpv6.pcap').slice(1), '', ['fe80::ffff:0:0:1']);
  expect([queriers[1], changes, router.counters]).toEqual(['fe80::b2a8:6eff:fe0c:d4e8', [], { received: 4 }]);
});

test('MLDv2 records read as tshark reads them', () => {
  const fields = ['record_type', 'multicast_address'].flatMap((field) => ['-e', `icmpv6.mldr.mar.${field}`]);
  const args = ['-r', pathOf('icmpv6.pcap'), '-Y', 'icmpv6.type == 143', '-T', 'fields', ...fields];
  const theirs = execFileSync('tshark', args, { encoding: 'utf8', stdio: 'pipe' }).trim().split('\n');
  const ours = framesOf('icmpv6.pcap')
    .map(({ frame }) => decodeMessage(decodeIpFrame(frame))?.records)
    .filter(Boolean)
    .map(
      (records) =>
        `${records.map(({ type }) => RECORD_TYPES.indexOf(type) + 1)}\t${records.map(({ group }) => group)}`,
    );
  expect(ours).toEqual(theirs);
  expect(ours).toHaveLength(3);
});
