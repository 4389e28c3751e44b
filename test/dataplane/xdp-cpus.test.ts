// What one receive queue brings is spread over CPUs by its entropy.
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { decodeBierPacket } from '../../src/bier/packet.js';
import { parsePrefix } from '../../src/net/address.js';
import { finished, unfinished } from '../support/checksums.js';
import { FIRST_CPU, LAST_CPU, stayOnCpu } from '../support/cpus.js';
import { ethernet, ip, multicast, tagged, udp } from '../support/dataplane/frames.js';
import { instance, Rig, until } from '../support/dataplane/rig.js';
import { copiesIn, FLOW, setRoutes, transitFrame } from '../support/dataplane/star.js';

const rig = new Rig();
const counter = (name) => rig.dataplane.counters()[name];

beforeAll(() => {
  for (const name of ['core0', 'core1', 'core2']) rig.addPort(name, 'core', { mtu: 9000 });
  Object.assign(rig.addPort('lan0', 'access', { instance: 'public', mtu: 9000, tags: [0xa000] }), {
    takesOffloads: true,
  });
});
beforeEach(() => stayOnCpu(FIRST_CPU));
afterAll(() => rig.close());

const fields = (cpus) => ({ cpus, instances: [instance({ maxPayload: 8000 })] });

async function start(cpus) {
  await rig.start(fields(cpus));
  setRoutes(rig, { 2: 2, 3: 3 }, { 2: 'core1', 3: 'core2' });
  rig.dataplane.setRoots([{ prefix: parsePrefix('2001:db8::/112'), instance: 'public' }]);
  rig.dataplane.setFlow({ instance: 'public', ...FLOW, bfrIds: [2], ports: [] });
  await rig.dataplane.settled();
}

/** The rig's marker does not follow the frames to their CPU. */
async function exchange(port, frames, name = 'bier-received') {
  const due = counter(name) + frames.length;
  for (const frame of frames) rig.send(port, frame);
  await until(() => counter(name) >= due, name);
  return rig.collect(port);
}

const numbered = (entropy, id, length = 0) =>
  transitFrame(rig, [2, 3], { entropy, payload: ip({ ...FLOW, id, length }) });

/** By port and entropy, the numbers of the packets as they left. */
function sequences(out) {
  const found = {};
  for (const { port, entropy, frame } of copiesIn(out))
    (found[`${port} ${entropy}`] ??= []).push(decodeBierPacket(frame.subarray(14)).payload.readUInt16BE(4));
  return Object.values(found);
}

const range = (length) => Array.from({ length }, (_, index) => index);

test('both CPUs forward, and each flow keeps its order', async () => {
  await start([FIRST_CPU, LAST_CPU]);
  const frames = range(10).flatMap((id) => range(20).map((entropy) => numbered(entropy + 1, id)));
  expect(sequences((await exchange('core0', frames)).out)).toEqual(Array(40).fill(range(10)));
  const received = rig.dataplane.receivedByCpu();
  expect([received[FIRST_CPU] + received[LAST_CPU], received[LAST_CPU] % 10]).toEqual([200, 0]);
  expect(Math.min(received[FIRST_CPU], received[LAST_CPU])).toBeGreaterThan(40);
  expect(counter('cpu-spread')).toBe(received[LAST_CPU]);
});

test('a long frame reaches tc on its own CPU', async () => {
  await start([LAST_CPU]);
  expect(sequences((await exchange('core0', [numbered(1, 0, 8000), numbered(1, 1, 8000)])).out)).toEqual([
    range(2),
    range(2),
  ]);
  expect([rig.dataplane.receivedByCpu()[LAST_CPU], counter('handed-to-tc')]).toEqual([2, 2]);
});

test('multicast from an access port is spread with its checksum finished, and keeps its tag if it is not forwarded', async () => {
  await start([LAST_CPU]);
  const datagram = (flow) => ip({ ...flow, body: udp(Buffer.alloc(100, 7)) });
  const frameOf = (packet) => Buffer.concat([multicast(FLOW).subarray(0, 14), packet]);
  const { out } = await exchange('lan0', [frameOf(unfinished(datagram(FLOW)))], 'ingress-forwarded');
  expect(decodeBierPacket(out.core1[0].subarray(14)).payload.subarray(20)).toEqual(
    finished(datagram(FLOW)).subarray(20),
  );

  const unknown = datagram({ ...FLOW, group: '232.9.9.9' });
  const { passed } = await exchange(
    'lan0',
    [tagged(0xa000, frameOf(unfinished(unknown)))],
    'ingress-no-flow',
  );
  expect([passed, counter('cpu-spread')]).toEqual([[tagged(0xa000, frameOf(finished(unknown)))], 2]);
});

test('a jumbo datagram from an access port follows the short ones, with its checksum finished', async () => {
  await start([LAST_CPU]);
  const packet = ip({ ...FLOW, body: udp(Buffer.alloc(7000, 7)) });
  const frame = Buffer.concat([multicast(FLOW).subarray(0, 14), unfinished(packet)]);
  const { out } = await exchange('lan0', [frame], 'ingress-forwarded');
  expect(decodeBierPacket(out.core1[0].subarray(14)).payload.subarray(20)).toEqual(
    finished(packet).subarray(20),
  );
  expect(counter('cpu-spread')).toBe(1);
});

test('unicast stays on the CPU that received it', async () => {
  await start([LAST_CPU]);
  const unicast = ethernet(
    rig.ports.core0.mac,
    '02:00:00:00:00:99',
    ip({ source: '2001:db8::7', group: '2001:db8::8' }),
  );
  expect((await rig.exchange('core0', unicast)).passed).toEqual([unicast]);
  expect(counter('cpu-spread')).toBe(0);
});

test('a swap of the programs loses and reorders nothing', async () => {
  await start([LAST_CPU]);
  let [isSwapped, sent] = [false, 0];
  const swap = rig.configure({ ...fields([LAST_CPU]), ttl: 99 }).then(() => (isSwapped = true));
  const out = { core1: [], core2: [] };
  while (!isSwapped) {
    const result = await exchange(
      'core0',
      range(20).map(() => numbered(1, sent++)),
    );
    for (const port in out) out[port].push(...result.out[port]);
  }
  await swap;
  expect(sequences(out)).toEqual([range(sent), range(sent)]);
});

test('a queue that has stopped, as when its CPU was offline, is renewed', async () => {
  await start([LAST_CPU]);
  const queue = rig.dataplane.handover.spreader.maps.cpu_queues.valueAt(LAST_CPU);
  queue.writeBigUInt64LE(queue.readBigUInt64LE() + 2048n);
  expect((await exchange('core0', [numbered(1, 0)], 'cpu-queue-full')).out).toEqual({});
  expect([rig.dataplane.mendQueues(), rig.dataplane.mendQueues()]).toEqual([false, true]);
  expect(sequences((await exchange('core0', [numbered(1, 1)])).out)).toEqual([[1], [1]]);
  expect(rig.dataplane.mendQueues()).toBe(false);
});

// Last, since it leaves more frames on the wire than a socket holds.
test('what a CPU has no room for is counted, and nothing else is lost', async () => {
  await start([LAST_CPU]);
  // Each packet costs the other CPU 200 copies, so it falls behind.
  const crowd = range(200).map((index) => index + 2);
  const each = (value) => Object.fromEntries(crowd.map((number) => [number, value ?? number]));
  setRoutes(rig, each(), each('core1'));
  await rig.dataplane.settled();
  const frame = transitFrame(rig, crowd);
  let sent = 0;
  for (; counter('cpu-queue-full') === 0 && sent < 100_000; sent += 100) {
    for (let count = 0; count < 100; count++) rig.send('core0', frame);
    // The veth's own ring must not overflow.
    await until(() => counter('cpu-spread') + counter('cpu-queue-full') === sent + 100, 'the frames');
  }
  await until(() => counter('bier-received') + counter('cpu-queue-full') === sent, 'the queue to drain');
  expect(counter('cpu-queue-full')).toBeGreaterThan(0);
  expect(counter('cpu-spread')).toBe(counter('bier-received'));
});
