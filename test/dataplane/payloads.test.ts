// Payloads that an IP router must not pass on as they are.
import { expect, test } from 'vitest';
import {
  arriving,
  rig,
  testRows,
  toPort,
  UPSTREAM_MAC,
  useEdgeRouter,
} from '../support/dataplane/edge-router.js';
import { bier, ethernet, hex, ip, multicast } from '../support/dataplane/frames.js';
import { neighbor, PREFIX } from '../support/dataplane/rig.js';

const IPV4 = { source: '198.51.100.2', group: '232.1.1.1' };
const IPV6 = { source: '2001:db8:5::2', group: 'ff3e::1' };

useEdgeRouter([IPV4, IPV6].map(({ group }) => ({ group, ports: ['lan0', 'host'] })));

testRows([
  [
    'a fragment that would end beyond 65,535 bytes',
    () => ({
      port: 'lan1',
      frame: multicast({ ...IPV4, length: 1500, fragment: 0x1ff0 }),
      counters: { 'payload-malformed': 1 },
    }),
  ],
  ...[
    { ...IPV4, source: '169.254.0.1' },
    { ...IPV6, source: 'fe80::1' },
  ].map((flow) => [
    `from ${flow.source} reaches the host interface, and no LAN`,
    () => ({
      frame: arriving({ bfrIds: [1], payload: ip(flow) }),
      out: [toPort('host', flow)],
      counters: { 'bier-received': 1, 'egress-delivered': 1, 'payload-not-routable': 1 },
    }),
  ]),
]);

test('IPv6 that is too big for a local port is reported with that MTU', async () => {
  await rig.exchange('jumbo', multicast({ ...IPV6, length: 2000 }));
  await expect.poll(() => rig.notices).toMatchObject([{ kind: 'too-big', mtu: 1500 }]);
});

test('an error about a packet that we popped is counted', async () => {
  const quoted = bier({ source: PREFIX, destination: neighbor(5).address, payload: ip(IPV4) });
  const body = Buffer.concat([hex('0200 0000 0000 0500'), quoted]);
  const error = ip({ source: '2001:db8:7::1', group: PREFIX, protocol: 58, body });
  const { counters } = await rig.exchange('core0', ethernet(rig.ports.core0.mac, UPSTREAM_MAC, error));
  expect(counters).toEqual({ 'icmp-error-received': 1 });
});
