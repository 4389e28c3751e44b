// BIER over MPLS crosses routers without BIER in UDP: source - a - b - plain - narrow - c - viewer. The link between
// the two plain routers is narrower than the others, and a PHP requester hangs off the second.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { checkpointsPath } from '../../../src/daemon/restart/checkpoints.js';
import { setOption } from '../../../src/linux/socket.js';
import { ip } from '../../support/dataplane/frames.js';
import { datagram, mpls } from '../../support/dataplane/tunnel.js';
import { decodeFrames, temporaryFile, tsharkFields } from '../../support/decode.js';
import { pcapOf, sharedLab } from '../../support/lab/lab.js';
import { outcomes, ping, trace } from '../../support/lab/oam.js';
import { expectNoLoss, restart, status } from '../../support/lab/restart.js';
import { expectDelivery } from '../../support/lab/traffic.js';

const GROUP = '232.1.1.1';
const FULL_SIZE = 1472;
const NARROW_MTU = 1460;
const CHECKING = ['-o', 'ip.check_checksum:TRUE', '-o', 'udp.check_checksum:TRUE'];
const [SOL_UDP, UDP_SEGMENT] = [17, 103];
const [GOOD, ABSENT] = ['1', '3'];

describe.each([
  { underlay: 'isis', family: 6, mode: 'xdp' },
  { underlay: 'static', family: 4, mode: 'tc' },
])('with $underlay over IPv$family on $mode', ({ underlay, family, mode }) => {
  const lab = sharedLab(`
underlay: ${underlay}
encapsulation: mpls
tunnel: udp
core: ipv${family}
mode: ${mode}
mtu: 1500
routers: { a: , b: , plain: { bier: false }, narrow: { bier: false }, c: , leaf: { php-request: true } }
hosts: [source, viewer, popped]
links:
  - [a, b]
  - { nodes: [b, plain], capture: true }
  - { nodes: [plain, narrow], mtu: ${NARROW_MTU} }
  - [narrow, c]
  - [narrow, leaf]
  - [a, source]
  - [c, viewer]
  - [leaf, popped]
flows: { sender: source, group: ${GROUP}, receivers: [viewer, popped] }
`);
  const prefix = (name) => lab.router(name).prefix;
  const stream = async () => [
    await lab.sender('source', GROUP),
    await lab.receiver('viewer', GROUP),
    await lab.receiver('popped', GROUP),
  ];

  async function openSocket(router, port) {
    const socket = createSocket({
      type: `udp${family}`,
      lookup: (address, _, done) => done(null, address, family),
    });
    onTestFinished(() => void socket.close());
    const listening = once(socket, 'listening');
    lab.inside(router, () => socket.bind(port, prefix(router)));
    await listening;
    return socket;
  }

  test('only the neighbours that are not adjacent get a tunnel', async () => {
    const tunnels = async () =>
      (await lab.show('b', 'bift')).map(({ neighbor, tunnel }) => [neighbor, tunnel]);
    await expect
      .poll(async () => Object.fromEntries(await tunnels()))
      .toEqual({ [prefix('a')]: undefined, [prefix('c')]: 'udp', [prefix('leaf')]: 'udp' });
    const routes = await lab.show('b', 'routes');
    expect(routes.map(({ tunnelled, problem }) => problem ?? tunnelled)).toEqual([
      undefined,
      [prefix('c')],
      [prefix('leaf')],
    ]);
    expect((await lab.bierctl('b', 'show', 'bift')).stdout).toMatch(/ udp php /);
  });

  test('tshark and decode read the packets, and find their checksums right', async () => {
    const capture = await lab.capture('b', 'plain');
    const [sender, ...receivers] = await stream();
    await expectDelivery(sender, receivers, { count: 5, size: 333 });
    const carried = () =>
      capture.frames.filter((frame) => sender.countIn({ frames: [frame] })).map(({ bytes }) => bytes);
    await expect.poll(carried).toHaveLength(10);
    const layer = family === 4 ? 'ip' : 'ipv6';
    const fields = [
      `${layer}.src`,
      `${layer}.dst`,
      'ip.checksum.status',
      'udp.srcport',
      'udp.dstport',
      'udp.checksum.status',
      'mpls.label',
      'bier.bit',
      'bier.entropy',
      '_ws.malformed',
      '_ws.lua.error',
    ];
    const rows = await tsharkFields(temporaryFile(pcapOf(carried())), fields, ...CHECKING);
    const [whole, popped] = ['c', 'leaf'].map((name) =>
      rows.filter((row) => row[`${layer}.dst`][0] === prefix(name)),
    );
    const entropy = Number(whole[0]['bier.entropy'][0]);
    for (const row of rows) {
      expect(row[`${layer}.src`][0]).toBe(prefix('b'));
      expect(row['udp.srcport'][0]).toBe(String(49152 + ((entropy ^ (entropy >> 14)) % 16384)));
      expect(row['udp.dstport']).toEqual(['6635', '5001']);
      expect(row['udp.checksum.status']).toEqual([family === 4 ? ABSENT : GOOD, GOOD]);
      expect(new Set(row['ip.checksum.status'])).toEqual(new Set([GOOD]));
      expect(row['_ws.malformed'] ?? row['_ws.lua.error']).toBeUndefined();
    }
    expect(whole).toMatchObject(Array(5).fill({ 'mpls.label': ['16500'], 'bier.bit': ['5'] }));
    expect(popped).toMatchObject(Array(5).fill({ 'mpls.label': ['0'] }));
    const decoded = (await decodeFrames(carried())).map(({ protocols }) => protocols.join(' '));
    const outer = `ethernet ipv${family} udp mpls`;
    expect(new Set(decoded)).toEqual(new Set([`${outer} bier ipv4 udp`, `${outer} ipv4 udp`]));
  });

  test('a kernel’s tunnel packets arrive, merged and with unfinished checksums, and other labels reach a socket', async () => {
    const [sender, viewer] = await stream();
    await sender.reach(viewer);
    const [head, tail] = [await openSocket('b', 0), await openSocket('c', 6635)];
    const others = [];
    tail.on('message', (message) => others.push(message));
    const flow = { source: sender.source, group: GROUP };
    const packets = (label) =>
      ['one', 'two', 'six'].map((text) => {
        const body = datagram(flow.source, GROUP, Buffer.from(text), { to: 5001 });
        return mpls({ label, bfrIds: [5], payload: ip({ ...flow, body }) });
      });
    setOption(head._handle.fd, SOL_UDP, UDP_SEGMENT, packets(70)[0].length);
    for (const label of [16500, 70]) head.send(Buffer.concat(packets(label)), 6635, prefix('c'));
    await expect
      .poll(() => viewer.datagrams.map(({ payload }) => String(payload)))
      .toEqual(['one', 'two', 'six']);
    await expect.poll(() => others).toEqual(packets(70));
  });

  test('ping and trace take the tunnel as one hop', async () => {
    expect(outcomes(await ping(lab, 'a', '5'))).toEqual({ 5: 'reached' });
    const { tree } = await trace(lab, 'a', '5');
    expect(tree.next).toMatchObject([{ address: prefix('b'), next: [{ address: prefix('c'), next: [] }] }]);
  });

  test('the tunnel’s head learns the narrow link before data comes, and loses no full-size packet, over a restart too', async () => {
    const learnt = { mtu: NARROW_MTU, source: 'packet-too-big', from: lab.address('plain', family, 'b') };
    await expect.poll(() => lab.log('b')).toMatch(/"packet-too-big".*the sub-domain's MTU/);
    expect((await status(lab, 'b')).mtus).toMatchObject([learnt]);
    const [sender, ...receivers] = await stream();
    await expectDelivery(sender, receivers, { size: FULL_SIZE });
    await expectNoLoss([[sender, ...receivers]], {
      restart: () => Promise.all(['b', 'c'].map((router) => restart(lab, router))),
    });
    await expectDelivery(sender, receivers, { size: FULL_SIZE });
  });

  test('ten minutes on, the transit router probes whether the link is still narrow', async () => {
    const errors = async () => (await lab.show('b', 'counters'))['icmp-error-received'];
    await lab.stop('b', 'SIGUSR2');
    const path = checkpointsPath(lab.paths('b').stateDir);
    writeFileSync(path, readFileSync(path, 'utf8').replace(/"leftMs":[\d.]+/, '"leftMs":0'));
    await lab.start('b');
    await expect.poll(errors).toBeGreaterThan(0);
    expect((await status(lab, 'b')).mtus).toMatchObject([{ mtu: NARROW_MTU }]);
  });
});
