// igb leaves the XDP frames that do not fit its transmit ring out of its counters.
import { expect, it } from 'vitest';
import { GROUPS, sharedLine } from '../support/line.js';

const RING = 80;
const NEIGHBORS = Array.from({ length: 120 }, (_, index) => index + 10);
const SIZE = 1316;
/** With UDP, IP, BIERv6 at BSL 256, and Ethernet. */
const FRAME_BYTES = SIZE + 28 + 88 + 14;

const line = sharedLine();

it('the copies that a full ring refuses are counted for their port', async () => {
  const { lab } = line;
  const { device } = line.end('a', 'core');
  await lab.run('a', 'ethtool', ['--set-ring', device, 'tx', `${RING}`]);
  await line.cablesUp();
  await line.ip('a', 'route add 2001:db8:c::/64 via 2001:db8:f::2');
  await lab.reload('a', ({ bier, instances }) => {
    const neighbors = NEIGHBORS.map((id) => ({ address: `2001:db8:c::${id}`, 'bfr-ids': [id] }));
    bier['sub-domains'][0]['static-neighbors'] = neighbors;
    instances[0]['static-flows'] = [{ group: GROUPS[0], 'bfr-ids': NEIGHBORS }];
  });
  await expect
    .poll(async () => (await lab.show('a', 'bift')).filter(({ state }) => state === 'up'))
    .toHaveLength(120);
  const transmitted = async () => (await line.links('a'))[device].stats64.tx.bytes;
  const port = async () => (await lab.show('a', 'interfaces')).find(({ name }) => name === device);
  const before = await transmitted();

  const [sender] = await line.flow();
  await sender.send(5, SIZE);
  await expect.poll(port).toMatchObject({ hook: 'xdp', sent: { packets: 5 * NEIGHBORS.length } });
  const { sent, dropped } = await port();
  expect(dropped).toBeGreaterThan(0);
  // The kernel's own frames add up to less than one of these.
  await expect
    .poll(async () => Math.floor(((await transmitted()) - before) / FRAME_BYTES))
    .toBe(sent.packets - dropped);
  const losses = (await lab.show('a', 'doctor')).filter(({ check }) => check === 'losses');
  expect(losses).toMatchObject([{ message: expect.stringContaining(`${device} has dropped ${dropped} of`) }]);
});
