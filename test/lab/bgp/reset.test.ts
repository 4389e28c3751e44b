import { once } from 'node:events';
import { Socket } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { MessageType } from '../../../src/bgp/codec/codes.js';
import { encodeMessage, encodeNotification, KEEPALIVE } from '../../../src/bgp/codec/message.js';
import { notification } from '../../../src/bgp/codec/notification.js';
import { encodeOpen } from '../../../src/bgp/codec/open.js';
import { openTcpClient } from '../../../src/linux/tcp.js';
import { updateBody } from '../../support/sim/bgp.js';
import { expectEstablished } from '../../support/lab/bgp.js';
import { startLab } from '../../support/lab/lab.js';

const LAB = `
routers:
  router:
    bier: false
    config:
      bgp:
        as: 65000
        router-id: 192.0.2.1
        networks: [198.51.100.0/24]
        install: [{ action: reject }]
        neighbors: [{ address: 10.0.1.2, as: 65000, passive: true }]
hosts: [peer]
links: [[router, peer]]
`;

/** 1,000 prefixes in 11.0.0.0/8. */
function updateNumber(n) {
  const prefixes = Array.from({ length: 1000 }, (_, index) => (0x180b0000 + n * 1000 + index).toString(16));
  const body = updateBody('40010100 400200 400304 0a000102 400504 00000064', prefixes.join(''));
  return encodeMessage(MessageType.update, body);
}

const REFRESH = encodeMessage(MessageType.routeRefresh, Buffer.of(0, 1, 0, 1));

// With more than one read's worth, the answer to the refresh is written while the rest is still in the kernel.
test.each([
  ['a read', 10, []],
  ['a write', 40, [REFRESH]],
])(
  'a NOTIFICATION that waits behind UPDATEs counts, though %s meets the reset after it',
  async (_, updates, first) => {
    const lab = await startLab(LAB);
    lab.sysctl('router', 'net/ipv4/tcp_rmem', '4096 2097152 6291456');
    await lab.restart('router');
    const host = lab.address('router');
    const socket = new Socket({ fd: lab.inside('peer', () => openTcpClient(host)), manualStart: true });
    onTestFinished(() => void socket.destroy());
    await once(socket.connect({ host, port: 179 }), 'connect');
    const families = ['ipv4-unicast'];
    const gracefulRestart = { isRestarting: false, seconds: 120, families, forwarding: [] };
    const open = { as: 65000, holdSeconds: 0, routerId: '192.0.2.2', families, extendedNextHop: [] };
    socket.write(Buffer.concat([encodeOpen({ ...open, gracefulRestart }), KEEPALIVE]));
    await expectEstablished(lab, 'router');

    const burst = Buffer.concat([
      ...first,
      ...Array.from({ length: updates }, (_, n) => updateNumber(n)),
      encodeNotification(notification('administrative shutdown')),
    ]);
    const unread = async () =>
      Number((await lab.run('router', 'ss', ['-Htn', 'sport = 179'])).split(/\s+/)[1]);
    process.kill(lab.pid('router'), 'SIGSTOP');
    try {
      socket.write(burst);
      await expect.poll(unread).toBe(burst.length);
      await once(socket.resetAndDestroy(), 'close');
    } finally {
      process.kill(lab.pid('router'), 'SIGCONT');
    }
    const neighbor = async () => (await lab.show('router', 'bgp neighbors'))[0];
    await expect.poll(neighbor).toMatchObject({ state: 'active' });
    expect((await neighbor()).lastError).toMatch(/^received: administrative shutdown/);
    await expect.poll(neighbor).toMatchObject({ received: 0 });
  },
);
