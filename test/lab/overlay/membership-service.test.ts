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
