// Some drivers close the device when its program is replaced, so a restart must leave the NICs alone.
import { describe, expect, it } from 'vitest';
import { expectNoLoss } from '../../support/lab/restart.js';
import { DRIVER, USUAL_HOOK } from '../support/driver.js';
import { ROUTERS, sharedLine } from '../support/line.js';

const line = sharedLine();

const WAYS = {
  'a restart': (router) => line.restart(router),
  'a kill and a start': async (router) => {
    await line.lab.kill(router);
    await line.start(router);
  },
};

async function routersNics() {
  const nics = [];
  for (const { node, device } of line.ends.filter(({ node }) => ROUTERS.includes(node))) {
    const { stats64, xdp } = (await line.links(node))[device];
    nics.push({ device, carrierChanges: stats64.tx.carrier_changes, program: xdp?.prog.id });
  }
  return nics;
}

describe(DRIVER, () => {
  it.for(Object.keys(WAYS))('%s loses nothing, and leaves carriers and programs alone', async (way) => {
    const before = await routersNics();
    const program = USUAL_HOOK === 'xdp' ? expect.any(Number) : undefined;
    expect(before).toMatchObject(before.map(() => ({ carrierChanges: expect.any(Number), program })));

    const steps = ROUTERS.map((router) => [`${way} of ${router}`, () => WAYS[way](router)]);
    await expectNoLoss([await line.flow()], Object.fromEntries(steps));
    expect(await routersNics()).toEqual(before);
  });
});
