// Ping and trace over G-BIER, where no routing protocol knows the routers or mends a fault.
import { expect, it, onTestFinished } from 'vitest';
import { ipv6Transport } from '../../../src/oam/ipv6-transport.js';
import { macBytes } from '../../../src/net/address.js';
import { ip } from '../../support/lab/daemon.js';
import { sharedLab } from '../../support/lab/lab.js';
import { HASTY, outcomes, PATIENT, ping, trace } from '../../support/lab/oam.js';

const lab = sharedLab(`
underlay: static
encapsulation: g-bier
bsl: 64
routers:
  a: { bfr-id: 1 }
  b: {}
  c: {}
  d: { bfr-id: 4 }
  e: { bfr-id: 5 }
  plain: { bier: false }
links:
  - { nodes: [a, b], capture: true }
  - [a, c]
  - [b, d]
  - [c, d]
  - [d, plain]
  - { nodes: [plain, e], mtu: 1400 }
`);
const [A, B, C, D, E] = [1, 2, 3, 4, 5].map((number) => `2001:db8::${number}`);
const pathOf = ({ address, returnCode, next }) => [[address, returnCode], ...next.flatMap(pathOf)];
const traced = async (args) => outcomes(await trace(lab, 'a', '4,5', args));

async function entropyThrough(router) {
  for (let entropy = 0; entropy < 64; entropy++) {
    const { tree } = await trace(lab, 'a', '4', { ...PATIENT, entropy });
    if (tree.next[0].address === router) return entropy;
  }
  throw new Error(`no path leads through ${router}`);
}

it('follows the equal-cost path that the data plane takes for each entropy', async () => {
  const taken = new Set();
  for (let entropy = 0; entropy < 16; entropy++) {
    const { tree } = await trace(lab, 'a', '4,5', { ...PATIENT, entropy });
    const [via] = tree.next;
    expect(pathOf(via)).toEqual([
      [via.address, 5],
      [D, 4],
      [E, 3],
    ]);
    // Too long to leave `a`, so the report names the neighbour that `a` predicts.
    const blocked = await trace(lab, 'a', '4', { timeoutMs: 10, entropy, size: 3000, maxTtl: 1 });
    const predicted = blocked.tree.endings[0].towards.address;
    expect(predicted).toBe(via.address.replace('::', ':b::'));
    taken.add(via.address);
  }
  expect([...taken].sort()).toEqual([B, C]);
});

it('sends what the white paper describes', async () => {
  const entropy = await entropyThrough(B);
  const { frames } = await lab.capture('a', 'b');
  await trace(lab, 'a', '4', { ...PATIENT, entropy, maxTtl: 1 });
  const find = (nextHeader) => frames.find(({ bytes }) => bytes[20] === nextHeader)?.bytes.toString('hex');
  await expect.poll(() => find(17) && find(60)).toBeDefined();
  const [a, b, set] = [
    '20010db8000000000000000000000001',
    '20010db8000000000000000000000002',
    '000110000000000000000008',
  ];
  const udp = 'bfccbfcc.{8}';
  expect(find(60)).toMatch(
    new RegExp(
      `29027a1410100001.{32}6.{11}11..${a}0{20}ffff7f000001${udp}1010000020020000.{48}0001000c${set}0002000c${set}`,
    ),
  );
  expect(find(17)).toMatch(
    new RegExp(`${b}${a}${udp}1020000022020500.{48}0006001400000002${b}0003000c${set}`),
  );
});

it('answers only sources inside the domain', async () => {
  const socket = await lab.packetSocket('a', { interface: 'to-b', etherType: 0 });
  const counted = async () => {
    const counters = await lab.show('b', 'counters');
    return ['answered', 'outside-domain', 'malformed'].map((name) => counters[`echo-${name}`]);
  };
  const request = Buffer.from(`1010000020020000${'0'.repeat(48)}0001000c000110000000000000000008`, 'hex');
  const send = (prefix, message = request) => {
    const subDomain = { id: 1, address: '2001:db8:b::2', encapsulation: 'g-bier', lengths: [{ bsl: 64 }] };
    const transport = ipv6Transport({ prefix, optionType: 0x7a }, subDomain, 49100, (frame) => {
      frame.set(macBytes(lab.attachment('b', 'a').port.mac));
      frame.set(macBytes(lab.attachment('a', 'b').port.mac), 6);
      socket.send(frame);
    });
    transport.send({ bits: { bsl: 64, bfrIds: [4] }, ttl: 1, entropy: 0, size: 0 }, message);
  };
  const expectCounts = async (action, ...added) => {
    const before = await counted();
    action();
    await expect.poll(counted).toEqual(before.map((count, index) => count + added[index]));
  };
  const unmatched = async () => (await lab.show('a', 'counters'))['echo-reply-unmatched'];
  const unmatchedBefore = await unmatched();
  await expectCounts(() => send(A), 1, 0, 0);
  await expect.poll(unmatched).toBeGreaterThan(unmatchedBefore);
  await expectCounts(() => send(A, request.subarray(0, 20)), 0, 0, 1);
  await expectCounts(() => send('2001:db8:99::1'), 0, 1, 0);
  await ip(lab, 'b', '-6 route add default via 2001:db8:f:1::1');
  await expectCounts(() => send('2001:db8:99::1'), 0, 1, 0);
  await ip(lab, 'b', '-6 route del default', '-6 route add 2001:db8:99::/64 via 2001:db8:f:1::1');
  await expectCounts(() => send('2001:db8:99::1'), 1, 0, 0);
  await lab.reload('b', (config) => (config.oam = { 'allowed-sources': ['2001:db8::/64'] }));
  await expectCounts(() => send('2001:db8:99::1'), 0, 1, 0);
});

it('finds a small MTU behind a router without BIER', async () => {
  await expect.poll(() => traced({ ...HASTY, size: 1337 })).toEqual({ 4: 'reached', 5: `too-long at ${D}` });
  expect(outcomes(await ping(lab, 'a', '5', { ...PATIENT, size: 1336 }))).toEqual({ 5: 'reached' });
});

it('names the router that lacks a BIFT entry, or closes a loop', async () => {
  const entropy = await entropyThrough(B);
  const route = (to) => (config) => {
    const neighbors = config.bier['sub-domains'][0]['static-neighbors'];
    for (const neighbor of neighbors) neighbor['bfr-ids'] = neighbor.address === '2001:db8:b::1' ? [1] : [4];
    neighbors.find(({ address }) => address === to)?.['bfr-ids'].push(5);
  };
  onTestFinished(() => lab.reload('b', route('2001:db8:b::4')));
  await lab.reload('b', route(undefined));
  expect(await traced({ ...PATIENT, entropy })).toEqual({ 4: 'reached', 5: `no-entry at ${B}` });
  await lab.reload('b', route('2001:db8:b::1'));
  expect(await traced({ ...PATIENT, entropy })).toEqual({ 4: 'reached', 5: `loop at ${A}` });
});

it('names the router before a cut, whether or not its own link is down', async () => {
  await lab.link('plain', 'e', 'down');
  await expect.poll(() => traced(HASTY)).toEqual({ 4: 'reached', 5: `no-answer at ${D}` });
  await lab.link('d', 'plain', 'down');
  await expect.poll(() => traced(HASTY)).toEqual({ 4: 'reached', 5: `no-next-hop at ${D}` });
});
