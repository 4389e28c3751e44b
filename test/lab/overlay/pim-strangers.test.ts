// A station on the viewers' LAN sends PIM through a raw socket, and its kernel fragments what is long.
import { describe, expect, test } from 'vitest';
import { encodeIpFrame } from '../../../src/net/ip-packet.js';
import { encodePim } from '../../../src/overlay/pim/encode.js';
import { ALL_PIM_ROUTERS, PIM_PROTOCOL } from '../../../src/overlay/pim/messages.js';
import { ip } from '../../support/lab/daemon.js';
import { fragmentFrames } from '../../support/fragments.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { sharedLab } from '../../support/lab/lab.js';
import { FAMILIES } from '../../support/lab/mvpn.js';
import { sendIp } from '../../support/lab/raw-ip.js';

const lab = sharedLab(`
config:
  instances: [{ name: public, pim: {} }]
routers: [router]
hosts: [source, viewer, stranger]
links:
  - [router, source]
  - { nodes: [router, viewer, stranger], name: lan }
`);

describe.each(FAMILIES)('IPv$family', ({ family, ssm }) => {
  const destination = ALL_PIM_ROUTERS[family];
  const lan = async () =>
    (await lab.show('router', 'pim interfaces')).find(
      (row) => row.interface === 'lan' && row.family === family,
    );
  const from = family === 4 ? '10.0.2.3' : 'fe80::ff:fe00:203';
  const payloadOf = (message) => encodePim(message, { source: from, destination });
  const send = (message) =>
    lab.inside('stranger', () => sendIp(destination, PIM_PROTOCOL, payloadOf(message)));
  const hello = { type: 'hello', holdTime: 0xffff, drPriority: 0xffffffff, generationId: 1, addresses: [] };
  const many = (count) =>
    Array.from({ length: count }, (_, n) =>
      family === 4 ? `10.9.${n >> 8}.${n & 255}` : `2001:db8:9::${n + 1}`,
    );

  async function greet() {
    await ip(lab, 'stranger', 'route replace 224.0.0.0/4 dev lan');
    await expect
      .poll(async () => (send({ ...hello, addresses: many(400) }), lan()))
      .toMatchObject({ dr: from });
  }

  test('a Hello and a Join/Prune in fragments are read', async () => {
    await greet();
    const sender = await lab.sender('source', ssm(1));
    const joins = [...many(600), sender.source].map((address) => ({ kind: 'S,G', address }));
    const message = { type: 'join-prune', upstream: (await lan()).address, holdTime: 210 };
    const ports = async () =>
      (await lab.show('router', 'flows')).find(
        ({ source, group }) => source === sender.source && group === ssm(1),
      )?.ports ?? [];
    send({ ...message, groups: [{ group: ssm(1), joins, prunes: [] }] });
    await expect.poll(ports).toEqual(['lan']);

    // No socket sends these: out of order, and behind a Router Alert.
    const payload = payloadOf({ ...message, groups: [{ group: ssm(1), joins: [], prunes: joins }] });
    const packet = { source: from, destination, protocol: PIM_PROTOCOL, ttl: 1, routerAlert: true, payload };
    const socket = await lab.packetSocket('stranger');
    for (const frame of fragmentFrames(encodeIpFrame(packet, '02:00:00:00:02:03'), 512).reverse())
      socket.send(frame);
    await expect.poll(ports).toEqual([]);
  });

  test('the best Hello and the best Assert there are cost the viewers nothing', async () => {
    await greet();
    const sender = await lab.sender('source', ssm(2));
    const viewer = await lab.receiver('viewer', ssm(2), { source: sender.source });
    await expectDelivery(sender, [viewer]);
    send({
      type: 'assert',
      group: ssm(2),
      source: sender.source,
      sharedTree: false,
      preference: 0,
      metric: 0,
    });
    // Messages are read in order, so the Assert has been when this one shows.
    send({ ...hello, drPriority: 77 });
    await expect
      .poll(() => lab.show('router', 'pim neighbors'))
      .toContainEqual(expect.objectContaining({ address: from, drPriority: 77 }));
    await expectDelivery(sender, [viewer]);
    const { address, forwarder } = await lan();
    expect(forwarder).toBe(address);
  });
});
