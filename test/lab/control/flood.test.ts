// A host floods its access port with control packets. The router's other ports must not notice.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { ByteWriter } from '../../../src/net/bytes.js';
import { upperLayerChecksum } from '../../../src/net/checksum.js';
import { encodeIpFrame } from '../../../src/net/ip-packet.js';
import { encodeMessage } from '../../../src/overlay/igmp-mld/messages.js';
import { ALL_PIM_ROUTERS } from '../../../src/overlay/pim/messages.js';
import { BFD_PORTS } from '../../../src/underlay/bfd/packet.js';
import { decodeFrame } from '../../../src/underlay/isis/packet/frame.js';
import { BFD_PACKETS, heartbeat } from '../../support/fuzz/packets.js';
import { sharedLab } from '../../support/lab/lab.js';
import { pimFrame } from '../../support/sim/pim.js';

const BURSTS = 160;
/** Of each kind. */
const FRAMES_PER_BURST = 50;
const NOISY_MAC = '02:00:00:00:00:66';

const lab = sharedLab(`
config:
  instances: [{ name: public, bmld: {}, pim: {} }]
routers: [a, b]
hosts: [source, noisy, viewer, latecomer]
links:
  - { nodes: [a, b], capture: true }
  - [a, source]
  - { nodes: [b, noisy], mtu: 2000 }
  - [b, viewer]
  - [b, latecomer]
`);

function membershipFrame(source, destination, message) {
  const header = { source, destination, ttl: 1, routerAlert: true };
  return encodeIpFrame(
    encodeMessage({ records: [], sources: [], extensions: [], ...message }, header),
    NOISY_MAC,
  );
}

function report(source, destination, group) {
  return membershipFrame(source, destination, {
    kind: 'report',
    records: [{ type: 'to-exclude', group, sources: [] }],
  });
}

/** A router that wins the election and leaves again. */
const PASSING_QUERIER = [
  { kind: 'query', version: 3, maxResponseMs: 1000, robustness: 2, intervalMs: 125_000 },
  ...[2000, 0].map((holdMs) => ({ kind: 'report', extensions: [heartbeat(holdMs)] })),
].map((message) => membershipFrame('fe80::1', 'ff02::1', message));

/** Says that the session of `source` is down. */
function bfdFrame(source) {
  const [destination, down] = [lab.address('b', 6, 'noisy'), BFD_PACKETS[1]];
  const payload = new ByteWriter()
    .u16(49152)
    .u16(BFD_PORTS.singleHop)
    .u16(8 + down.length)
    .u16(0)
    .bytes(down)
    .finish();
  payload.writeUInt16BE(upperLayerChecksum(source, destination, 17, payload), 6);
  return encodeIpFrame(
    { source, destination, protocol: 17, ttl: 255, payload },
    NOISY_MAC,
    lab.attachment('b', 'noisy').port.mac,
  );
}

/** What makes the nth frame of each kind. */
function floodKinds(isisFrames, bfd) {
  const toRouters = { source: lab.address('noisy'), destination: ALL_PIM_ROUTERS[4] };
  const upstream = lab.address('b', 4, 'noisy');
  const joins = [{ kind: 'S,G', address: '198.51.100.1' }];
  return [
    (n) => report(toRouters.source, '224.0.0.22', `239.9.${n >> 8}.${n & 255}`),
    (n) => report('fe80::66', 'ff02::16', `ff15::9:${n.toString(16)}`),
    (n) => pimFrame({ type: 'hello', drPriority: 0, generationId: n, addresses: [] }, toRouters, NOISY_MAC),
    (n) => {
      const groups = [{ group: `232.9.${n >> 8}.${n & 255}`, joins, prunes: [] }];
      return pimFrame({ type: 'join-prune', upstream, holdTime: 210, groups }, toRouters, NOISY_MAC);
    },
    (n) => PASSING_QUERIER[n % PASSING_QUERIER.length],
    (n) => isisFrames[n % isisFrames.length],
    () => bfd,
  ];
}

test('a flood on one access port drops no adjacency, and disturbs no join or flow on the others', async () => {
  // Router a's own Hellos from before an adjacency would end it, if b took them.
  const core = await lab.capture('a', 'b');
  await lab.restart('a');
  const isisFrames = core.frames.filter(({ from, bytes }) => from === 'a' && decodeFrame(bytes));
  const [sender, late] = [await lab.sender('source', '239.1.1.1'), await lab.sender('source', 'ff15::1')];
  const viewer = await lab.receiver('viewer', sender.group);
  await sender.reach(viewer);
  core.close();
  const [{ address }] = await lab.show('b', 'isis neighbors');
  const kinds = floodKinds(
    isisFrames.map(({ bytes }) => bytes),
    bfdFrame(address),
  );
  const noisy = await lab.packetSocket('noisy');
  const logged = { a: lab.log('a').length, b: lab.log('b').length };

  async function flood(first, end) {
    for (let burst = first; burst < end; burst++) {
      for (let n = burst * FRAMES_PER_BURST; n < (burst + 1) * FRAMES_PER_BURST; n++) {
        for (const kind of kinds) noisy.send(kind(n));
      }
      await sender.send();
      await nextTurn();
    }
  }
  await flood(0, BURSTS / 2);
  const latecomer = await lab.receiver('latecomer', late.group);
  await Promise.all([flood(BURSTS / 2, BURSTS), late.reach(latecomer)]);

  await sender.reach(viewer);
  expect(viewer.numbers()).toEqual([...Array(BURSTS).keys()]);
  await expect.poll(async () => (await lab.show('b', 'counters'))['pim-rate-limit']).toBeGreaterThan(0);
  await expect.poll(async () => (await lab.show('b', 'groups')).length).toBeGreaterThan(1000);
  expect((await lab.show('b', 'counters'))['protocol-exception']).toBe(0);
  for (const router of ['a', 'b']) {
    expect(await lab.show(router, 'isis neighbors')).toMatchObject([{ state: 'up' }]);
    const log = lab.log(router).slice(logged[router]);
    expect(log).not.toMatch(/adjacency down/);
    expect(log.split('\n').length).toBeLessThan((BURSTS * FRAMES_PER_BURST) / 5);
  }
});
