// With this private flag igb takes an XDP program, but leaves no room in front of a frame, so no redirect works.
import { afterAll, beforeAll, it } from 'vitest';
import { ROUTERS, sharedLine } from '../support/line.js';

const line = sharedLine();

function setLegacyRx(state) {
  return line.withoutXdp(async () => {
    for (const { node, device } of line.ends.filter(({ node }) => ROUTERS.includes(node)))
      await line.lab.run(node, 'ethtool', ['--set-priv-flags', device, 'legacy-rx', state]);
  });
}

beforeAll(async () => {
  await setLegacyRx('on');
  await line.configure();
});
afterAll(() => setLegacyRx('off'));

it('igb delivers with legacy-rx', async () => line.expectExact(await line.flow(), [64, 1316, 1472]));

it('auto takes tc for igb with legacy-rx', () => line.expectHook('tc'));
