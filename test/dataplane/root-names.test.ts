import { expect, test } from 'vitest';
import { parsePrefix } from '../../src/net/address.js';
import { arriving, RED_ROOT, rig, useEdgeRouter } from '../support/dataplane/edge-router.js';
import { ip } from '../support/dataplane/frames.js';

const [G, CONTROL, NAMES] = ['232.1.1.1', '239.255.98.1', '239.255.98.0'];
const OTHER_ROOT = '2001:db8:a::8';

useEdgeRouter([
  { instance: 'red', group: G, ports: ['red0'] },
  { instance: 'red', group: CONTROL, control: true },
]);

/** The ports that get two packets, of which the second may take the fast path, and the counters of drops. */
async function fate(root, group, protocol = 17) {
  const payload = ip({ source: '198.51.100.2', group, protocol });
  const frame = arriving({ bfrIds: [1], source: root, payload });
  const { out, counters } = await rig.exchange('core0', frame, frame);
  const drops = Object.keys(counters).filter((name) => /^egress-(?!delivered)/.test(name));
  return [...Object.entries(out).flatMap(([port, frames]) => frames.map(() => port)), ...drops];
}

const name = (...rows) =>
  rig.dataplane.setRootNames(rows.map(([prefix, instance]) => ({ prefix: parsePrefix(prefix), instance })));

test('a root that names another VPN reaches only the daemon, until the names agree', async () => {
  expect(await fate(RED_ROOT, G)).toEqual(['red0', 'red0']);
  name([`${RED_ROOT}/128`, 'public']);
  expect(await fate(RED_ROOT, G)).toEqual(['egress-wrong-vpn']);
  expect(await fate(RED_ROOT, CONTROL)).toEqual(['daemon', 'daemon']);
  expect(await fate(OTHER_ROOT, G)).toEqual(['red0', 'red0']);
  name([`${RED_ROOT}/128`, 'red']);
  expect(await fate(RED_ROOT, G)).toEqual(['red0', 'red0']);
});

test('a prefix can be closed to all but the roots that have named its VPN', async () => {
  name(['2001:db8:a::/64'], [`${RED_ROOT}/128`, 'red']);
  expect([await fate(RED_ROOT, G), await fate(OTHER_ROOT, G)]).toEqual([
    ['red0', 'red0'],
    ['egress-wrong-vpn'],
  ]);
});

test('names reach the daemon from any root, and data for their group does not', async () => {
  expect(await fate('2001:db8:f::9', NAMES, 2)).toEqual(['daemon', 'daemon']);
  expect(await fate('2001:db8:f::9', NAMES)).toEqual(['egress-unknown-root']);
});
