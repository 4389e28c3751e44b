import { expect, test } from 'vitest';
import { ENCAPSULATIONS } from '../../support/lab/encapsulations.js';
import { exampleLab, sharedLab } from '../../support/lab/lab.js';
import { expectDelivery } from '../../support/lab/traffic.js';

const GROUP = '239.1.1.1';
const lab = sharedLab(exampleLab('mixed'));

test.each(ENCAPSULATIONS.map((row, index) => ({ ...row, index })))(
  'beside the other three, $encapsulation carries its own VPN',
  async ({ etherType, index }) => {
    const capture = await lab.capture('b', 'c');
    const others = await Promise.all([1, 2, 3, 4].map((number) => lab.receiver(`tv-${number}`, GROUP)));
    const receivers = others.splice(index, 1);
    const sender = await lab.sender(`source-${index + 1}`, GROUP);
    await expectDelivery(sender, receivers, { others, size: 1400 });
    capture.close();
    const carried = capture.frames.filter((frame) => sender.countIn({ frames: [frame] }));
    expect(carried.map(({ bytes }) => bytes.readUInt16BE(12))).toEqual(Array(20).fill(etherType));
  },
);

test('show routes says where a tunnel would be needed, and the other sub-domains go on', async () => {
  await lab.reload(
    'b',
    ({ bier }) => (bier['sub-domains'] = bier['sub-domains'].filter(({ id }) => Number(id) !== 3)),
  );
  await expect
    .poll(async () => (await lab.bierctl('a', 'show', 'routes')).stdout)
    .toMatch(/^ *3 +256 +300 +c .* it needs a tunnel through b$/m);
  expect((await lab.show('a', 'bift')).map(({ subDomain }) => subDomain)).toEqual([1, 2, 4]);
  await expectDelivery(await lab.sender('source-4', GROUP), [await lab.receiver('tv-4', GROUP)]);
});
