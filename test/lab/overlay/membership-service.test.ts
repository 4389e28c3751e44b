// IGMP and PIM on a real daemon in this process, in a namespace of its own.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pino } from 'pino';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { parseConfig } from '../../../src/config/load.js';
import { Daemon } from '../../../src/daemon/daemon.js';
import { membershipService } from '../../../src/daemon/services/membership.js';
import { pimService } from '../../../src/daemon/services/pim.js';
import { findInterface } from '../../../src/linux/interfaces.js';
import { enterNewNamespace } from '../../../src/linux/namespace.js';
import { PacketSocket } from '../../../src/linux/packet-socket.js';
import { encodeIpFrame } from '../../../src/net/ip-packet.js';
import { encodeMessage } from '../../../src/overlay/igmp-mld/messages.js';

const stateDir = mkdtempSync(join(tmpdir(), 'bierd-test-'));
let daemon, context;

const observer = {
  name: 'observer',
  isConfigured: () => true,
  start(_, given) {
    context = given;
    return { reconfigure() {}, stop() {} };
  },
};

function configure(...instances) {
  const subDomain = { id: 1, 'bfr-id': 1, address: '2001:db8:b::1' };
  const file = JSON.stringify({ bier: { prefix: '2001:db8::1', 'sub-domains': [subDomain] }, instances });
  return daemon.configure(async () => parseConfig(Buffer.from(file), 'router.yaml'));
}

/** A host behind `lanN` joins a group. `tag` is a VLAN tag in hexadecimal. */
function sendJoin(n, group, tag = '') {
  const report = { kind: 'report', records: [{ type: 'to-exclude', group, sources: [] }], extensions: [] };
  const header = { source: '10.0.0.2', destination: '224.0.0.22', ttl: 1, routerAlert: true };
  const frame = encodeIpFrame(encodeMessage(report, header), '02:00:00:00:00:02');
  const socket = new PacketSocket(findInterface(context.netlink, `far${n}`).ifindex, { etherType: 0 });
  socket.send(Buffer.concat([frame.subarray(0, 12), Buffer.from(tag, 'hex'), frame.subarray(12)]));
  socket.close();
}

const portsOf = (instance, group) =>
  context.overlay.flows.flowsOf(instance, group).flatMap(({ ports }) => ports);

beforeAll(() => {
  enterNewNamespace();
  const input = [0, 1, 2].map((n) => `link add lan${n} up type veth peer far${n}\nlink set far${n} up`);
  execFileSync('ip', ['-batch', '-'], { input: input.join('\n') });
  daemon = new Daemon(
    stateDir,
    [observer, membershipService, pimService],
    pino({ enabled: false }, { write() {} }),
  );
});

afterAll(async () => {
  await daemon.stop();
  rmSync(stateDir, { recursive: true });
});

test('an instance that is removed leaves no flows', async () => {
  const group = '239.1.1.1';
  const staying = { name: 'public', interfaces: ['lan0'], pim: {} };
  const joins = [{ interface: 'lan2', group }];
  await configure(staying, { name: 'red', interfaces: ['lan1', 'lan2'], pim: {}, 'static-joins': joins });
  const isServedByPim = () => context.find('hosts')('red').interest.ports(group, false, 'hosts').has('lan1');
  await expect.poll(() => (sendJoin(1, group), isServedByPim())).toBe(true);
  await configure(staying);
  expect(portsOf('red', group)).toEqual([]);
});

test('a join with a priority tag counts, and one from a VLAN does not', async () => {
  await configure({ name: 'public', interfaces: ['lan0'] });
  const portsAfterJoins = () => {
    sendJoin(0, '239.2.2.1', '81000005');
    sendJoin(0, '239.2.2.2', '8100a000');
    return portsOf('public', '239.2.2.2');
  };
  await expect.poll(portsAfterJoins).toEqual(['lan0']);
  expect(portsOf('public', '239.2.2.1')).toEqual([]);
});

test.each([0, 1])(
  'with two ports on one LAN, a source is forwarded once when port %i is elected',
  async (elected) => {
    const [lan, group] = [`switch${elected}`, '239.1.1.9'];
    const ports = [0, 1].map((n) => `${lan}-${n}`);
    const commands = ports.flatMap((port, n) => [
      `link add ${port} up type veth peer ${port}-far`,
      `link set ${port}-far master ${lan} up`,
      `address add 10.9.${elected}.${n === elected ? 1 : 2}/24 dev ${port}`,
    ]);
    const input = [`link add ${lan} up type bridge mcast_snooping 0`, ...commands].join('\n');
    execFileSync('ip', ['-batch', '-'], { input });
    const joins = [{ interface: 'lan0', group }];
    await configure({ name: 'public', interfaces: [...ports, 'lan0'], 'static-joins': joins });
    const forwarders = () =>
      daemon
        .show('queriers')
        .filter((row) => row.family === 4 && ports.includes(row.interface) && row.forwarder === 'this')
        .map((row) => row.interface);
    await expect.poll(forwarders).toEqual([ports[elected]]);
    await new Promise((resolve) => context.rib.afterWritten(resolve));

    const counts = () =>
      ports.concat('lan0').map((name) => daemon.show('interfaces').find((row) => row.name === name));
    const sentBefore = counts()[2].sent.packets;
    const packet = {
      source: `10.9.${elected}.9`,
      destination: group,
      protocol: 17,
      ttl: 8,
      payload: Buffer.alloc(8),
    };
    const socket = new PacketSocket(findInterface(context.netlink, lan).ifindex, { etherType: 0 });
    for (let sent = 0; sent < 5; sent++) socket.send(encodeIpFrame(packet, '02:00:00:00:00:09'));
    socket.close();
    await expect.poll(() => counts()[2].sent.packets - sentBefore).toBe(5);
    expect(counts().map(({ received }) => received.packets)).toEqual(
      [0, 1, 2].map((n) => (n === elected ? 5 : 0)),
    );
  },
);
