// A router with four neighbours on three ports.
import { afterAll, beforeAll } from 'vitest';
import { Rig } from './rig.js';
import { copiesIn, setRoutes, transitFrame } from './star.js';

const ROUTES = { 2: 2, 3: 3, 4: 4, 5: 5 };
const PORTS = { 2: 'core1', 3: 'core2', 4: 'core3', 5: 'core3' };

export const rig = new Rig();

beforeAll(() => {
  // The daemon and the programs have to agree on the slot of any ifindex.
  const indexes = { core0: 2 ** 31 - 1, core1: 0, core2: 0, core3: 123_456_789 };
  for (const [name, ifindex] of Object.entries(indexes)) rig.addPort(name, 'core', { ifindex });
  rig.addPort('lan0', 'access', { instance: 'public' });
});
afterAll(() => rig.close());

export async function start(fields) {
  await rig.start(fields);
  setRoutes(rig, ROUTES, PORTS);
}

export async function reached(bfrIds) {
  const { out } = await rig.exchange('core0', transitFrame(rig, bfrIds));
  return copiesIn(out)
    .flatMap((copy) => copy.bfrIds)
    .sort();
}
