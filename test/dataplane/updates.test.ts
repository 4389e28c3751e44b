// Tables change while another process sends. Every receiver must get every packet once.
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { parsePrefix } from '../../src/net/address.js';
import { multicast } from '../support/dataplane/frames.js';
import { instance, Rig } from '../support/dataplane/rig.js';
import { numberOf, startSender } from '../support/dataplane/sender.js';
import { copiesIn, FLOW, setRoutes, transitFrame } from '../support/dataplane/star.js';

/** Its copies fit a veth's ring, however late the kernel gets round to them. */
const BURST = 60;
const LEAST_BURSTS = 60;
const RECEIVERS = [10, 70, 200];
const PORTS = { 2: 'core1', 3: 'core1', 4: 'core2', 5: 'core3' };
const ROUTINGS = [
  { 10: 2, 70: 2, 200: 2 },
  { 10: 2, 70: 3, 200: 4 },
  { 10: [4, 5], 70: 5, 200: [2, 3, 4] },
];

const rig = new Rig();
const senders = {};

beforeAll(async () => {
  for (const name of ['core0', 'core1', 'core2', 'core3']) rig.addPort(name, 'core');
  rig.addPort('lan0', 'access', { instance: 'public' });
  for (const name of ['core0', 'lan0']) {
    rig.batchOn(name);
    senders[name] = await startSender(rig.farIfindex(name));
  }
});
beforeEach(async () => {
  await rig.start();
  setRoutes(rig, ROUTINGS[0], PORTS);
});
afterAll(async () => {
  for (const sender of Object.values(senders)) sender.stop();
  await rig.close();
});

/** Sends until `change` has run at least `changes` times. Returns how many frames that took. */
async function expectExactDelivery(port, frame, changes, change) {
  await rig.dataplane.settled();
  let sent = 0;
  let step = 0;
  let isChanging = true;
  const got = Object.fromEntries(RECEIVERS.map((bfrId) => [bfrId, []]));
  const gather = async () => {
    for (const copy of copiesIn((await rig.collect(port)).out)) {
      for (const bfrId of copy.bfrIds) got[bfrId]?.push(numberOf(copy.frame));
    }
  };
  const sending = async () => {
    for (; isChanging; sent += BURST) {
      await senders[port].send(frame, sent, BURST);
      await gather();
    }
  };
  const changing = async () => {
    try {
      while (step < changes || sent < LEAST_BURSTS * BURST) {
        await change(++step);
        await rig.dataplane.settled();
      }
    } finally {
      isChanging = false;
    }
  };
  await Promise.all([sending(), changing()]);
  await gather();

  const all = Array.from({ length: sent }, (_, number) => number);
  for (const bfrId of RECEIVERS) expect(got[bfrId].sort((a, b) => a - b)).toEqual(all);
  expect(rig.errors).toEqual([]);
  return sent;
}

const flow = (fields) => ({ instance: 'public', ...FLOW, bfrIds: RECEIVERS, ports: [], ...fields });

test('routes move between neighbours and ports', async () => {
  await expectExactDelivery('core0', transitFrame(rig, RECEIVERS), 60, (step) =>
    setRoutes(rig, ROUTINGS[step % ROUTINGS.length], PORTS),
  );
});

test('other receivers of a flow come and go, while its routes move', async () => {
  rig.dataplane.setFlow(flow());
  await expectExactDelivery('lan0', multicast(FLOW), 60, (step) => {
    rig.dataplane.setFlow(flow({ bfrIds: [...RECEIVERS, ...[201, 300, 900].slice(step % 4)] }));
    if (step % 5 === 0) setRoutes(rig, { ...ROUTINGS[step % ROUTINGS.length], 201: 5, 300: 5 }, PORTS);
  });
});

test('(S,G) and (*,G) take each other’s place', async () => {
  const forms = [flow(), flow({ source: undefined })];
  rig.dataplane.setFlow(forms[0]);
  await expectExactDelivery('lan0', multicast(FLOW), 60, (step) => {
    rig.dataplane.deleteFlow(forms[(step + 1) % 2]);
    rig.dataplane.setFlow(forms[step % 2]);
  });
});

test('a root inside another instance’s prefix never falls into that instance', async () => {
  await rig.configure({ instances: [instance(), instance({ name: 'red' })] });
  rig.dataplane.setFlow(flow({ bfrIds: [], ports: ['lan0'] }));
  const others = Array.from({ length: 200 }, (_, low) => `2001:db8:e::${low}/128`);
  const roots = ['2001:db8::9/128', ...others, '2001:db8::/32'].map((prefix, index) => {
    return { prefix: parsePrefix(prefix), instance: index === 0 ? 'red' : 'public' };
  });
  await expectExactDelivery('core0', transitFrame(rig, [1, ...RECEIVERS]), 60, (step) =>
    rig.dataplane.setRoots(step % 2 ? roots : []),
  );
  expect(rig.dataplane.counters()['egress-delivered']).toBe(0);
  expect(rig.dataplane.counters()['egress-no-flow']).toBeGreaterThan(0);
});

test('the programs are replaced, and the counts go on', async () => {
  const sent = await expectExactDelivery('core0', transitFrame(rig, RECEIVERS), 12, async (step) => {
    setRoutes(rig, ROUTINGS[step % 2], PORTS);
    await rig.configure({ ttl: 100 + (step % 2) });
  });
  expect(rig.dataplane.counters()['bier-received']).toBe(sent);
  expect(rig.dataplane.portTraffic('core0').received.packets).toBe(sent);
  expect(rig.dataplane.bift().find(({ bfrIds }) => bfrIds.includes(10)).packets).toBe(sent);
});

test('flows that only change reuse their cells, and need no new programs', async () => {
  await rig.dataplane.close();
  let loads = 0;
  rig.create({ onPrograms: () => loads++ });
  await rig.configure();
  for (let round = 0; round < 30; round++) {
    for (let low = 0; low < 200; low++)
      rig.dataplane.setFlow(flow({ group: `232.2.0.${low}`, bfrIds: [2 + round], ports: ['lan0'] }));
    await rig.dataplane.settled();
  }
  expect(loads).toBe(1);
});

test('the flows outgrow their maps', async () => {
  const steps = 20;
  rig.dataplane.setFlow(flow());
  const sent = await expectExactDelivery('lan0', multicast(FLOW), steps, (step) => {
    for (let low = 0; low < 250; low++)
      rig.dataplane.setFlow(flow({ group: `232.2.${step % steps}.${low}` }));
  });
  expect(rig.dataplane.flowTraffic(flow()).packets).toBe(sent);
  const { counters } = await rig.exchange('lan0', multicast({ ...FLOW, group: '232.2.19.249' }));
  expect(counters).toEqual({ 'ingress-forwarded': 1 });

  await rig.configure({ ttl: 100 });
  const counted = [...rig.dataplane.flows()]
    .map((each) => [each.group, rig.dataplane.flowTraffic(each).packets])
    .filter(([, packets]) => packets > 0);
  expect(Object.fromEntries(counted)).toEqual({ [FLOW.group]: sent, '232.2.19.249': 1 });
});
