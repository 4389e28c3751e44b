// Every length of header and of frame, through drivers that leave different room around a frame.
import { describe, expect, it } from 'vitest';
import { DRIVER, USUAL_HOOK } from '../support/driver.js';
import { ROUTERS, sharedLine } from '../support/line.js';

const line = sharedLine();

async function counted(name) {
  return Promise.all(ROUTERS.map(async (router) => (await line.lab.show(router, 'counters'))[name]));
}

async function expectExactWith(options, sizes?) {
  await line.configure(options);
  const before = await counted('no-headroom');
  await line.expectExact(await line.flow(), sizes);
  expect(await counted('no-headroom')).toEqual(before);
}

describe(DRIVER, () => {
  it(`auto takes ${USUAL_HOOK}`, async () => {
    await line.configure();
    await line.expectHook(USUAL_HOOK);
  });

  it.for([256, 64, 128, 512, 1024])('delivers at BSL %i', (bsl) => expectExactWith({ bsl }));

  // At BSL 4096 the datagrams are fragmented to fit the core.
  it.for([2048, 4096])('delivers at BSL %i over MPLS', (bsl) =>
    expectExactWith({ bsl, encapsulation: 'mpls' }),
  );

  it('delivers whole datagrams at BSL 4096 over MPLS', () =>
    expectExactWith({ bsl: 4096, encapsulation: 'mpls', mtus: { access: 1500, core: 2100 } }));

  const jumbo = { mtus: { access: 9000, core: 9000 } };

  // The longest fills an access link, and is fragmented to fit the core.
  it('delivers jumbo frames', () => expectExactWith(jumbo, [64, 1316, 4000, 8800, 8972]));

  it('auto takes tc for jumbo frames, as the driver has no frags', async () => {
    await line.configure(jumbo);
    await line.expectHook('tc');
  });

  // Last, since a VLAN keeps its trunk's LRO off, and QEMU's vmxnet3 needs that for jumbo frames.
  it('delivers between VLANs', async () => {
    await line.configure({ vlans: true });
    await line.expectVlansServed();
  });

  it(`auto takes ${USUAL_HOOK} for VLANs`, async () => {
    await line.configure({ vlans: true });
    await line.expectHook(USUAL_HOOK, true);
  });
});
