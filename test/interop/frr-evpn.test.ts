// examples/labs/frr-evpn.yaml: FRR's EVPN carries known unicast, and BIER the flooding.
import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { expectChannels, openChannel } from '../support/lab/channels.js';
import { Frr } from '../support/lab/frr.js';
import { exampleLab, sharedLab } from '../support/lab/lab.js';
import { expectNoRoutesOfBierd, interfacesTowards } from '../support/lab/routes.js';

const lab = sharedLab(exampleLab('frr-evpn'));

const TENANTS = ['red1', 'red2', 'red3', 'blue1', 'blue3'];
const BROADCAST = 'ff:ff:ff:ff:ff:ff';
const [IPV4, MPLS] = [0x0800, 0x8847];
const COUNT = 10;

const macOf = (host) => lab.attachment(host).port.mac;
const macBytes = (mac) => Buffer.from(mac.replaceAll(':', ''), 'hex');

/**
 * Sends full-size frames from a tenant to a MAC, and waits for them at `hosts`. Resolves with the copies of each
 * frame: by tenant, and as EtherTypes on the uplinks of leaf1 and leaf2.
 */
async function follow(from, destination, hosts) {
  const sockets = Object.fromEntries(
    await Promise.all(TENANTS.map(async (host) => [host, await lab.packetSocket(host)])),
  );
  const uplinks = {};
  for (const leaf of ['leaf1', 'leaf2'])
    uplinks[leaf] = [await lab.capture(leaf, 'spine1'), await lab.capture(leaf, 'spine2')];
  const header = Buffer.concat([macBytes(destination), macBytes(macOf(from)), Buffer.of(0x88, 0xb5)]);
  const arrived = (host, mark) => sockets[host].frames.filter((frame) => frame.includes(mark)).length;
  const [mark, last] = [randomBytes(20), randomBytes(20)];
  const send = (filler) => sockets[from].send(Buffer.concat([header, Buffer.alloc(1500, filler)]));
  for (let sent = 0; sent < COUNT; sent++) send(mark);
  // Copies that should not exist have had their chance once a later frame is through.
  send(last);
  await expect.poll(() => hosts.filter((host) => arrived(host, last) === 0)).toEqual([]);

  const copies = Object.fromEntries(TENANTS.map((host) => [host, arrived(host, mark) / COUNT]));
  for (const [leaf, captures] of Object.entries(uplinks)) {
    for (const capture of captures) capture.close();
    const frames = captures.flatMap(({ frames }) => frames).filter(({ bytes }) => bytes.includes(mark));
    copies[leaf] = [frames.length / COUNT, ...new Set(frames.map(({ bytes }) => bytes.readUInt16BE(12)))];
  }
  return copies;
}

const NOWHERE = { red1: 0, red2: 0, red3: 0, blue1: 0, blue3: 0, leaf1: [0], leaf2: [0] };
const RED_FLOOD = { ...NOWHERE, red2: 1, red3: 1, leaf1: [1, MPLS], leaf2: [1, MPLS] };

test.each([
  ['a broadcast', BROADCAST],
  ['unknown unicast', '02:99:99:99:99:99'],
])('%s leaves the ingress once, and arrives once', async (_kind, destination) => {
  expect(await follow('red1', destination, ['red2', 'red3'])).toEqual(RED_FLOOD);
});

test('a leaf without the VNI gets none of its flooding', async () => {
  expect(await follow('blue1', BROADCAST, ['blue3'])).toEqual({ ...NOWHERE, blue3: 1, leaf1: [1, MPLS] });
});

test("known unicast follows EVPN's routes", async () => {
  await lab.run('red1', 'ping', ['-c1', '-W10', lab.address('red2')]);
  const frr = new Frr(lab.name, 'leaf1');
  const vtep = lab.router('leaf2').prefix;
  const learned = async () => (await frr.json('show evpn mac vni 100')).macs[macOf('red2')];
  await expect.poll(learned).toMatchObject({ type: 'remote', remoteVtep: vtep });
  await expect
    .poll(() => lab.run('leaf1', 'bridge', ['fdb', 'show', 'dev', 'vx100']))
    .toContain(`${macOf('red2')} dst ${vtep} self extern_learn`);
  expect(await follow('red1', macOf('red2'), ['red2'])).toEqual({
    ...NOWHERE,
    red2: 1,
    leaf1: [1, IPV4],
    leaf2: [1, IPV4],
  });
});

test("a tenant's multicast arrives once, also after a remote link is cut", async () => {
  const groups = [1, 2, 3, 4, 5, 6].map((n) => `232.1.1.${n}`);
  const channels = await Promise.all(
    groups.map((group) => openChannel(lab, 'red1', ['red2', 'red3'], group)),
  );
  await expectChannels(channels);
  await lab.link('leaf3', 'spine1', 'down');
  await expect.poll(() => interfacesTowards(lab, 'leaf1', 'leaf3')).toEqual(['to-spine2']);
  await expectChannels(channels);
});

test("the tenants' unicast outlasts a stop of bierd, and their flooding returns with it", async () => {
  const ping = () => lab.run('red1', 'ping', ['-c1', '-W10', lab.address('red2')]);
  await ping();
  await lab.stop('leaf1');
  await ping();
  await lab.start('leaf1');
  await expectChannels([await openChannel(lab, 'red1', ['red2', 'red3'], '232.1.1.9')]);
  await expectChannels([await openChannel(lab, 'red2', ['red1'], '232.1.1.10')]);
});

test('bierd installs no route', () => expectNoRoutesOfBierd(lab));
