import { expect, test } from 'vitest';
import { ip } from '../../support/lab/daemon.js';
import { startLab } from '../../support/lab/lab.js';
import { expectDelivery } from '../../support/lab/traffic.js';

const GROUP = '239.1.1.1';

test('a router that starts before its core and access ports takes them on as they appear', async () => {
  const lab = await startLab(`
config:
  dataplane: { missing-interfaces: wait }
  instances: [{ name: public, bmld: {} }]
routers: [a, b]
hosts: [source, viewer]
links: [[a, b], [a, source], [b, viewer]]
`);
  await lab.stop('b');
  const ports = ['to-a', 'to-viewer'];
  for (const name of ports) await ip(lab, 'b', `link set ${name} down`, `link set ${name} name x-${name}`);
  await lab.start('b');
  const states = async () =>
    (await lab.show('b', 'interfaces')).filter(({ name }) => ports.includes(name)).map(({ state }) => state);
  expect(await states()).toEqual(['missing', 'missing']);
  expect(lab.log('b')).toMatch(/"to-a".*waiting for an interface/);
  expect((await lab.bierctl('b', 'doctor')).stdout).toMatch(
    /^warning +ports +interface to-a does not exist yet/m,
  );

  for (const name of ports) await ip(lab, 'b', `link set x-${name} name ${name}`, `link set ${name} up`);
  const [sender, viewer] = [await lab.sender('source', GROUP), await lab.receiver('viewer', GROUP)];
  await sender.reach(viewer);
  await expectDelivery(sender, [viewer]);
});
