// LANs with what other people's have: a snooping bridge, other queriers, and hosts that send what they like.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { BRIDGES } from '../../../src/lab/places.js';
import { setOption } from '../../../src/linux/socket.js';
import { addressBytes } from '../../../src/net/address.js';
import { internetChecksum } from '../../../src/net/checksum.js';
import { encodeIpFrame } from '../../../src/net/ip-packet.js';
import { encodeHeartbeat } from '../../../src/overlay/membership/heartbeat-message.js';
import { encodeMessage } from '../../../src/overlay/igmp-mld/messages.js';
import { ALL_PIM_ROUTERS } from '../../../src/overlay/pim/messages.js';
import { over, spread } from '../../support/lab/encapsulations.js';
import { sharedLab } from '../../support/lab/lab.js';
import { expectDelivery, expectWanted } from '../../support/lab/traffic.js';
import { pimFrame } from '../../support/sim/pim.js';
import { restart } from '../../support/lab/restart.js';
import { Streams } from '../../support/lab/streams.js';

const LAB = `
underlay: static
config:
  instances: [{ name: public, bmld: {} }]
routers:
  head:
  first: { config: { instances: [{ name: public, pim: { interfaces: [{ name: den }] } }] } }
  second:
hosts: [studio, viewer, camera, tv, box]
links:
  - [head, first]
  - [head, second]
  - [head, studio]
  - { nodes: [camera, first, second, viewer], name: office }
  - { nodes: [first, tv], name: den }
  - { nodes: [second, box], name: line }
`;

const [IP_ADD_MEMBERSHIP, IP_DROP_MEMBERSHIP] = [35, 36];

const FAMILIES = [
  {
    family: 4,
    asm: (n) => `239.1.1.${n}`,
    ssm: '232.1.1.1',
    low: '1.1.1.1',
    nodes: '224.0.0.1',
    routers: '224.0.0.22',
    subnet: ['10.13.0.1', '10.13.9.2', 32],
  },
  {
    family: 6,
    asm: (n) => `ff15::${n}`,
    ssm: 'ff3e::8000:1',
    low: 'fe80::1',
    nodes: 'ff02::1',
    routers: 'ff02::16',
    subnet: ['2001:db8:13::1', '2001:db8:139::2', 128],
  },
];

function frameOf(message, source, destination, mac) {
  const header = { source, destination, ttl: 1, routerAlert: true };
  return encodeIpFrame(encodeMessage({ records: [], sources: [], extensions: [], ...message }, header), mac);
}

/** The two fragments of a frame that has the router alert. */
function fragmentsOf(frame, family) {
  const start = family === 4 ? 38 : 62;
  return [frame.subarray(start, start + 8), frame.subarray(start + 8)].map((data, index) => {
    const headers = Buffer.from(frame.subarray(0, start));
    if (family === 6) {
      headers.writeUInt16BE(16 + data.length, 18);
      headers[54] = 44;
      return Buffer.concat([headers, Buffer.of(58, 0, 0, index ? 8 : 1, 0, 0, 0, 7), data]);
    }
    headers.writeUInt16BE(24 + data.length, 16);
    headers.writeUInt16BE(index ? 1 : 0x2000, 20);
    headers.writeUInt16BE(internetChecksum(headers.fill(0, 24, 26).subarray(14)), 24);
    return Buffer.concat([headers, data]);
  });
}

// The tests follow one another, under the same traffic.
describe.each(spread('ethernet'))('a LAN in a foreign network, over $encapsulation', (row) => {
  const lab = sharedLab(over(row, LAB));
  const streams = new Streams();
  const ip = (node, ...lines) => lab.run(node, 'sh', ['-ec', lines.map((line) => `ip ${line}`).join('\n')]);
  const bridge = `bridge${lab.attachment('viewer').link.number}`;
  const macOf = (node, link?) => lab.attachment(node, link).port.mac;
  const atOffice = (router, field) => async () =>
    (await lab.show(router, 'queriers'))
      .filter((each) => each.interface === 'office')
      .map((each) => each[field]);
  const hostsOf = (router, group) => async () =>
    (await lab.show(router, 'groups')).flatMap((each) => (each.group === group ? each.hosts : []));

  beforeAll(async () => {
    for (const { asm, ssm } of FAMILIES) {
      await streams.add(lab, 'public', 'studio', ['viewer', 'tv'], asm(1), { anySource: true });
      await streams.add(lab, 'public', 'studio', ['viewer'], ssm);
      await streams.add(lab, 'public', 'camera', ['studio'], asm(2), { anySource: true });
    }
  });
  afterAll(() => streams.stop());

  test("a host's queries, heartbeats and PIM Hellos cost no packet", async () => {
    await expect.poll(atOffice('first', 'forwarder')).toEqual(['this', 'this']);
    await expect.poll(atOffice('second', 'forwarder')).toEqual(['other', 'other']);
    streams.start();
    const [camera, tv] = [await lab.packetSocket('camera'), await lab.packetSocket('tv')];
    const before = await streams.arrive();
    for (const { family, asm, low, nodes, routers } of FAMILIES) {
      const query = { kind: 'query', version: 3, maxResponseMs: 100, robustness: 7, intervalMs: 31_744_000 };
      const heard = ['first', 'second'].map((each) => ({
        mac: macOf(each, 'office'),
        challenge: 1,
        response: 1,
      }));
      const heartbeat = encodeHeartbeat({ holdMs: 3_600_000, flags: { alwaysForwards: true }, heard });
      camera.send(frameOf(query, low, nodes, macOf('camera')));
      camera.send(frameOf({ ...query, group: asm(1) }, low, asm(1), macOf('viewer').replace(/..$/, 'ff')));
      // The camera sends data too, but as a source.
      camera.send(frameOf({ kind: 'report', extensions: heartbeat }, low, routers, macOf('camera')));
      const hello = { type: 'hello', holdTime: 0xffff, drPriority: 0xffffffff, addresses: [] };
      tv.send(pimFrame(hello, { source: low, destination: ALL_PIM_ROUTERS[family] }, macOf('tv')));
    }
    const lowest = FAMILIES.map(({ low }) => low);
    await expect.poll(atOffice('first', 'querier')).toEqual(lowest);
    await expect
      .poll(async () => (await lab.show('first', 'pim interfaces')).map(({ dr }) => dr))
      .toEqual(lowest);
    await streams.arrive(100);
    await streams.expectSince(before);
  });

  test('a host that joins from 0.0.0.0 and leaves from its address ends the stream', async () => {
    const group = '239.3.3.3';
    const receiver = await lab.receiver('box', group, { join: false });
    const [{ ifindex }] = JSON.parse(await ip('box', '-json link show line'));
    await ip('box', '-4 address flush dev line');
    const request = Buffer.concat([addressBytes(group), Buffer.alloc(8)]); // struct ip_mreqn
    request.writeInt32LE(ifindex, 8);
    setOption(receiver.udp.socket._handle.fd, 0, IP_ADD_MEMBERSHIP, request);
    await expect.poll(hostsOf('second', group)).toMatchObject([{ address: '0.0.0.0' }]);
    await expectWanted(lab, 'head', { group }, [3]);
    await ip('box', `address add ${lab.address('box')}/24 dev line`);
    setOption(receiver.udp.socket._handle.fd, 0, IP_DROP_MEMBERSHIP, request);
    await expectWanted(lab, 'head', { group }, []);
    await expect.poll(hostsOf('second', group)).toEqual([]);
  });

  test.each(FAMILIES)('a report in fragments counts in IPv$family', async ({ family, asm, low, routers }) => {
    const box = await lab.packetSocket('box');
    const records = [{ type: 'to-exclude', group: asm(4), sources: [] }];
    const whole = frameOf({ kind: 'report', records }, low, routers, macOf('box'));
    for (const frame of fragmentsOf(whole, family)) box.send(frame);
    await expect.poll(hostsOf('second', asm(4))).toMatchObject([{ address: low }]);
  });

  test.each(FAMILIES)(
    'a source on a peer address is taken in IPv$family',
    async ({ family, asm, subnet }) => {
      const [local, peer, length] = subnet;
      // An IPv6 address is otherwise tentative for a moment, and cannot be bound.
      const device = family === 6 ? 'dev line nodad' : 'dev line';
      await ip('second', `address add ${local} peer ${peer}/${length} ${device}`);
      await ip('box', `address add ${peer} peer ${local}/${length} ${device}`);
      await expectDelivery(await lab.sender('box', asm(5), { source: peer }), [
        await lab.receiver('studio', asm(5)),
      ]);
    },
  );

  // The bridge queries with IGMPv2 and MLDv1, so the hosts' reports reach its router ports alone.
  test('behind a snooping bridge that is the querier, both routers stay router ports', async () => {
    const timers = { query: 100, startup_query: 100, query_response: 50, querier: 400, membership: 1000 };
    const options = Object.entries(timers).map(([name, value]) => `mcast_${name}_interval ${value}`);
    lab.sysctl(BRIDGES, `net/ipv6/conf/${bridge}/disable_ipv6`, 0);
    await ip(
      BRIDGES,
      `link set ${bridge} type bridge ${options.join(' ')} mcast_query_use_ifaddr 1`,
      `-6 address flush dev ${bridge}`,
      `address add 1.0.0.1/32 dev ${bridge}`,
      `address add fe80::2/64 dev ${bridge} nodad`,
      `link set ${bridge} type bridge mcast_snooping 1 mcast_querier 1`,
    );
    for (const router of ['first', 'second']) {
      await expect.poll(atOffice(router, 'querier')).toEqual(['1.0.0.1', 'fe80::2']);
    }
    const before = await streams.arrive(100);
    const late = [];
    for (const { asm } of FAMILIES) late.push(await lab.receiver('viewer', asm(6)));
    for (const receiver of late) {
      await expectDelivery(await lab.sender('studio', receiver.group), [receiver]);
      await expect.poll(hostsOf('second', receiver.group)).toHaveLength(1);
      receiver.leave();
    }
    // Longer than a router port lasts, since each number takes 10 ms at least.
    await streams.arrive(450);
    await streams.expectSince(before);
    for (const { group } of late) await expectWanted(lab, 'head', { group }, []);
  });

  test('there, a restart costs no packet, and the standby takes over with no duplicate', async () => {
    // A busy machine takes seconds for a restart.
    await ip(BRIDGES, `link set ${bridge} type bridge mcast_querier_interval 6000`);
    const before = await streams.arrive();
    await restart(lab, 'first');
    await streams.expectSince(before);
    await lab.link('first', 'office', 'down');
    await streams.expectSince(before, (host) => Number(host !== 'tv'));
  });
});
