// The programs read the real clock, so each step here waits until a span has surely passed. No step has to be
// quick, except that the two roots' copies of a packet (twins) must arrive within one period.
import { setTimeout as after } from 'node:timers/promises';
import { beforeEach, expect, test } from 'vitest';
import { fragmentsOf } from '../support/fragments.js';
import { arriving, rig, ROOT, useEdgeRouter } from '../support/dataplane/edge-router.js';
import { ip, udp } from '../support/dataplane/frames.js';

const PERIOD_MS = 150;
const STANDBY = '2001:db8::8';
const ROOTS = { p: ROOT, s: STANDBY, x: '2001:db8::7' };

useEdgeRouter();

let flow;
let groups = 0;
beforeEach(() => {
  flow = { instance: 'public', source: '198.51.100.2', group: `232.1.1.${++groups}`, bfrIds: [] };
});

function setFlow(standby = {}, fields = {}) {
  const roots = { root: ROOT, standby: { root: STANDBY, periodMs: PERIOD_MS, ...standby } };
  rig.dataplane.setFlow({ ...flow, ports: ['lan0'], ...roots, ...fields });
}

/** `p1` is packet 1 from the primary, and `s1` its twin. Gives those that were delivered. */
async function delivered(names) {
  const frames = names.split(' ').map((name) => {
    const trafficClass = name.charCodeAt(0);
    const payload = ip({ ...flow, trafficClass, body: udp([Number(name.slice(1))]) });
    return arriving({ source: ROOTS[name[0]], bfrIds: [1], payload });
  });
  const { out } = await rig.exchange('core0', ...frames);
  return (out.lan0 ?? []).map((frame) => String.fromCharCode(frame[15]) + frame[42]).join(' ');
}

const silence = () => after(2 * PERIOD_MS + 5);
const active = () => rig.dataplane.activeRoot(flow);

async function failOver() {
  expect(await delivered('s1')).toBe('');
  await silence();
  expect(await delivered('s2')).toBe('s2');
}

test('the primary is taken, the standby and strangers are not', async () => {
  setFlow();
  const before = rig.dataplane.counters();
  expect(await delivered('s1 p1 p2 s2 x2')).toBe('p1 p2');
  const moved = (name) => rig.dataplane.counters()[name] - before[name];
  expect([moved('egress-spare-root'), moved('egress-wrong-root'), active()]).toEqual([2, 1, ROOT]);
});

test('a slow flow never switches, whichever twin comes first', async () => {
  setFlow();
  for (const pair of ['p1 s1', 's2 p2', 's3 p3', 'p4 s4']) {
    expect(await delivered(pair)).toBe(`p${pair[1]}`);
    await silence();
  }
  expect(active()).toBe(ROOT);
});

test('a slow flow switches after losing one packet', async () => {
  setFlow();
  expect(await delivered('p1 s1')).toBe('p1');
  await silence();
  await failOver();
  expect(active()).toBe(STANDBY);
  await expect.poll(() => rig.notices.map(({ kind }) => kind)).toContain('root-switched');
});

test('without reversion, the standby is kept until it falls silent itself', async () => {
  setFlow();
  await failOver();
  expect(await delivered('p3 s3 p4 s4')).toBe('s3 s4');
  await silence();
  expect(await delivered('p5')).toBe('');
  await silence();
  expect(await delivered('p6')).toBe('p6');
});

test.each([
  ['primary', 'p4 s4 p5 s5 p6 s6', 's4 p5 p6'],
  ['standby', 's4 p4 s5 p5 s6 p6', 's4 p5 p6'],
  ['standby, by two packets', 's4 s5 p4 s6 p5 p6 s7 p7', 's4 s5 s6 p7'],
])('reverting loses and repeats nothing when the %s leads', async (_, sent, expected) => {
  setFlow({ waitToRestoreMs: 2 * PERIOD_MS });
  await failOver();
  expect(await delivered('p3 s3')).toBe('s3');
  await silence();
  expect(await delivered(sent)).toBe(expected);
});

test.each([
  ['IPv4', {}, [64, 64]],
  ['IPv4, cut at different places', {}, [64, 48]],
  ['IPv6', { source: '2001:db8:5::2', group: 'ff3e::1' }, [64, 64]],
  ['IPv6, cut by one root only', { source: '2001:db8:5::2', group: 'ff3e::2' }, [0, 48]],
])('reverting waits for the end of a fragmented datagram: %s', async (_, addresses, [primary, standby]) => {
  Object.assign(flow, addresses);
  const datagram = (number) => ip({ ...flow, body: udp(Buffer.alloc(100, number)) });
  // Each root gives its fragments an identification of its own.
  const from = (source, size, firstId) => (number) =>
    (size ? fragmentsOf(datagram(number), size, firstId + number) : [datagram(number)]).map((payload) => ({
      payload,
      frame: arriving({ source, bfrIds: [1], payload }),
    }));
  const [p, s] = [from(ROOT, primary, 100), from(STANDBY, standby, 200)];
  const send = async (pieces) => {
    const { out } = await rig.exchange('core0', ...pieces.map(({ frame }) => frame));
    return (out.host ?? []).map((frame) => frame.subarray(14));
  };
  setFlow({ waitToRestoreMs: 0 }, { root: STANDBY, standby: undefined, ports: ['host'] });
  await send(s(1));
  setFlow({ waitToRestoreMs: 0 }, { ports: ['host'] });
  const interleaved = (number) => [0, 1, 2].flatMap((at) => [s(number)[at], p(number)[at]].filter(Boolean));
  const taken = await send([...p(1), ...interleaved(2), ...interleaved(3)]);
  expect(taken).toEqual([...s(2), ...p(3)].map(({ payload }) => payload));
});

test.each([
  ['that waits to restore', { waitToRestoreMs: 3_600_000 }],
  ['that does not revert', {}],
])('a new flow %s takes a late primary at once, but not one that has failed', async (_, standby) => {
  setFlow({ ...standby, isNew: true });
  await failOver();
  expect(await delivered('p3 s3 p4 s4')).toBe('s3 p4');
  await silence();
  await failOver();
  expect(await delivered('p5 s5 p6 s6')).toBe('s5 s6');
});

test('a primary that falls silent again starts its wait anew', async () => {
  setFlow({ waitToRestoreMs: 4 * PERIOD_MS });
  await failOver();
  expect(await delivered('p3 s3')).toBe('s3');
  for (const name of ['s4', 's5']) {
    await silence();
    expect(await delivered(name)).toBe(name);
  }
  expect(await delivered('p6 s6 p7 s7')).toBe('s6 s7');
});

test('the root in use is kept when the primary is announced again, and when the programs are replaced', async () => {
  setFlow({}, { root: STANDBY, standby: undefined });
  expect(await delivered('s1')).toBe('s1');
  setFlow();
  expect(await delivered('p2 s2')).toBe('s2');
  await rig.dataplane.capture({}, () => undefined).then((stop) => stop());
  expect(await delivered('p3 s3')).toBe('s3');
});
