import { afterAll, beforeAll, expect, test } from 'vitest';
import { Rig } from '../support/dataplane/rig.js';
import { copiesIn, setRoutes, transitFrame } from '../support/dataplane/star.js';

const ENTROPIES = 1200;
const BURST = 60;
const PORTS = { 2: 'core1', 3: 'core2', 4: 'core3' };

const rig = new Rig();

beforeAll(() => ['core0', 'core1', 'core2', 'core3'].forEach((name) => rig.addPort(name, 'core')));
afterAll(() => rig.close());

/** For each BFR-id, where each entropy took it. */
async function paths(bfrIds) {
  const taken = Object.fromEntries(
    bfrIds.map((bfrId) => [bfrId, Array.from({ length: ENTROPIES }, () => [])]),
  );
  for (let first = 0; first < ENTROPIES; first += BURST) {
    const frames = Array.from({ length: BURST }, (_, at) =>
      transitFrame(rig, bfrIds, { entropy: first + at }),
    );
    for (const copy of copiesIn((await rig.exchange('core0', ...frames)).out)) {
      for (const bfrId of copy.bfrIds) taken[bfrId][copy.entropy].push(`${copy.to} by ${copy.port}`);
    }
  }
  return Object.fromEntries(bfrIds.map((bfrId) => [bfrId, taken[bfrId].map(String)]));
}

/** Also fails if a packet took no path, or two. */
function expectEvenOver(taken, ways) {
  expect([...new Set(taken)].sort()).toEqual(ways);
  for (const way of ways) {
    const share = taken.filter((each) => each === way).length / taken.length;
    expect(Math.abs(share - 1 / ways.length)).toBeLessThan(0.05);
  }
}

test('each BFR-id is spread evenly over its own neighbours, and gets every packet once', async () => {
  await rig.start();
  setRoutes(rig, { 10: [2, 3], 11: [2, 3, 4], 12: 4 }, PORTS);
  const taken = await paths([10, 11, 12]);
  expectEvenOver(taken[10], ['2 by core1', '3 by core2']);
  expectEvenOver(taken[11], ['2 by core1', '3 by core2', '4 by core3']);
  expectEvenOver(taken[12], ['4 by core3']);
});

test('the path depends on neither the other bits, nor the order of the neighbours, nor a restart', async () => {
  await rig.start();
  setRoutes(rig, { 10: [2, 3], 9: 3 }, PORTS);
  const together = await paths([9, 10]);
  await rig.start();
  setRoutes(rig, { 10: [3, 2], 9: 3 }, PORTS);
  expect((await paths([10]))[10]).toEqual(together[10]);
});

test('parallel links to one neighbour share its flows', async () => {
  await rig.start();
  setRoutes(rig, { 10: [2, 3] }, { 2: ['core1', 'core2'], 3: ['core2', 'core3'] });
  expectEvenOver((await paths([10]))[10], ['2 by core1', '2 by core2', '3 by core2', '3 by core3']);
});

test('a neighbour without a next hop gets no share', async () => {
  await rig.start();
  setRoutes(rig, { 10: [2, 3, 4] }, { ...PORTS, 3: [] });
  expectEvenOver((await paths([10]))[10], ['2 by core1', '4 by core3']);
});

test('routers in a row choose apart', async () => {
  const choices = [];
  for (const prefix of ['2001:db8::1', '2001:db8::2']) {
    await rig.start({ prefix });
    setRoutes(rig, { 10: [2, 3] }, PORTS);
    choices.push((await paths([10]))[10]);
  }
  const agreements = choices[0].map((way, entropy) => `${way === choices[1][entropy]}`);
  expectEvenOver(agreements, ['false', 'true']);
});
