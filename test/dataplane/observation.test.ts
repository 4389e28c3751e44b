// Echo requests and captures.
import { cpus } from 'node:os';
import { beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import {
  arriving,
  G_BIER_ADDRESS,
  rig,
  toNeighbor,
  useEdgeRouter,
} from '../support/dataplane/edge-router.js';
import { ip, multicast } from '../support/dataplane/frames.js';

const IPV4 = { source: '198.51.100.2', group: '232.1.1.1' };
const IPV6 = { source: '2001:db8:f::2', group: 'ff3e::1' };
const payload = ip(IPV4);

useEdgeRouter([IPV4, IPV6].map((flow) => ({ ...flow, bfrIds: [2] })));

describe('an echo request', () => {
  const echo = (length = 100) => ip({ source: '2001:db8:77::9', group: '::ffff:7f00:1', length });
  const echoes = () => rig.notices.filter(({ kind }) => kind === 'echo').map(({ frame }) => frame);
  beforeEach(() => void (rig.notices.length = 0));

  test.each([
    ['with our bit reaches the daemon, and goes on', { bfrIds: [1, 2] }, ['core0']],
    ['that expires reaches the daemon', { bfrIds: [2], ttl: 1 }, []],
    ['that expires without a route reaches the daemon', { bfrIds: [99], ttl: 1 }, []],
    ['that was popped reaches the daemon', { destination: G_BIER_ADDRESS }, []],
    ['that is long reaches the daemon whole', { bfrIds: [1], payload: echo(2800) }, []],
  ])('%s', async (_, fields, ports) => {
    const frame = arriving({ payload: echo(), ...fields }, 'wide');
    const { out, counters } = await rig.exchange('wide', frame);
    expect(Object.keys(out)).toEqual(ports);
    expect(counters['echo-received']).toBe(1);
    await expect.poll(echoes).toEqual([frame]);
  });

  test('for others, and data that expires, stay out of the daemon', async () => {
    const frames = [arriving({ bfrIds: [2], payload: echo() }), arriving({ bfrIds: [2], ttl: 1, payload })];
    const { counters } = await rig.exchange('core0', ...frames);
    expect(counters).toEqual({ 'bier-received': 2, 'ttl-expired': 1 });
  });

  // Last, since it uses up the allowance: on each CPU, a burst of 100 and then one a millisecond.
  test('in a flood is held back, and counted', async () => {
    const frames = Array(2000).fill(arriving({ bfrIds: [2], ttl: 1, payload: echo() }));
    const suppressed = () => rig.dataplane.counters()['notice-suppressed'];
    const [before, started] = [suppressed(), performance.now()];
    const { counters } = await rig.exchange('core0', ...frames);
    const allowed = cpus().length * (101 + performance.now() - started);
    const reported = frames.length - (suppressed() - before);
    expect(counters['echo-received']).toBe(frames.length);
    expect(reported).toBeLessThanOrEqual(allowed);
    await expect.poll(() => echoes().length).toBe(reported);
  });
});

describe('a capture', () => {
  const [good, bad] = [{ bfrIds: [2] }, { bfrIds: [2], ttl: 0 }].map((each) => ({ ...each, payload }));

  /** The last frame must be one that the filter keeps. */
  async function captured(filter, port, frames, count) {
    const records = [];
    onTestFinished(await rig.dataplane.capture(filter, (record) => records.push(record)));
    await rig.exchange(port, ...frames);
    await expect.poll(() => records.length).toBeGreaterThanOrEqual(count);
    return records.map((record) => ({ ...record, port: record.port.name }));
  }

  test('has each frame as it came and as it left, with the time', async () => {
    const before = Date.now();
    const records = await captured({}, 'core1', [arriving(good, 'core1')], 2);
    expect(records).toMatchObject([
      { port: 'core1', direction: 'in', frame: arriving(good, 'core1'), dropped: false, problem: undefined },
      { port: 'core0', direction: 'out', frame: toNeighbor(2, good)[1] },
    ]);
    const milliseconds = Number(records[0].nanoseconds / 1_000_000n);
    expect(milliseconds).toBeGreaterThanOrEqual(before - 1);
    expect(milliseconds).toBeLessThanOrEqual(Date.now());
  });

  test('has a frame as it came, though several copies of it leave meanwhile', async () => {
    const frame = arriving({ bfrIds: [2, 3, 6], payload });
    const records = await captured({}, 'core0', [frame], 4);
    expect(records.filter(({ direction }) => direction === 'in')).toMatchObject([{ frame }]);
  });

  test('of problems names each, whether or not some copies left', async () => {
    const frames = [good, bad, { bfrIds: [2, 99], payload }].map((fields) => arriving(fields));
    expect(await captured({ problemsOnly: true }, 'core0', frames, 2)).toMatchObject([
      { problem: 'ttl-expired', dropped: true },
      { problem: 'no-route', dropped: false },
    ]);
  });

  test.each([[{ group: IPV4.group }], [{ source: IPV6.source }], [IPV6]])(
    'finds %o inside BIER',
    async (filter) => {
      const wanted = filter.group === IPV4.group ? IPV4 : IPV6;
      const others = [wanted === IPV4 ? IPV6 : IPV4].map((flow) => multicast(flow));
      const records = await captured(filter, 'lan0', [...others, multicast(wanted)], 2);
      expect(records).toMatchObject([{ frame: multicast(wanted) }, { port: 'core0', direction: 'out' }]);
    },
  );

  test('keeps to its port, direction and length', async () => {
    const frame = arriving({ bfrIds: [2, 3], payload });
    const filter = { ports: ['core0', 'core2'], direction: 'out', snapLength: 20 };
    const [, copy] = toNeighbor(2, good);
    expect(await captured(filter, 'core0', [frame], 1)).toMatchObject([
      { port: 'core0', length: copy.length, frame: copy.subarray(0, 20) },
    ]);
  });

  test('samples', async () => {
    const records = await captured(
      { direction: 'in', oneIn: 10 },
      'core0',
      Array(100).fill(arriving(good)),
      5,
    );
    expect(records.length).toBeLessThanOrEqual(10);
  });

  test('runs alone', async () => {
    onTestFinished(await rig.dataplane.capture({}, () => undefined));
    await expect(rig.dataplane.capture({}, () => undefined)).rejects.toThrow('another capture');
  });
});
