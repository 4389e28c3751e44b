import { expect, it } from 'vitest';
import { isVirtual, reasonForTc } from '../../../src/daemon/nic/mode.js';

const nic = (device, rest = {}) => ({
  device: { name: 'port', mtu: 1500, up: true, ...device },
  hasVlans: false,
  features: new Map(),
  ...rest,
});
const stripping = (changeable) => ({
  features: new Map([['rx-vlan-hw-parse', { active: true, changeable }]]),
});
/** With IFLA_TUN_VNET_HDR. */
const tap = (hasHeaders) => ({ kind: 'tun', kindData: Buffer.of(5, 0, 5, 0, Number(hasHeaders), 0, 0, 0) });

it.each([
  ['a NIC that can stop stripping tags', nic({}, stripping(true))],
  ['a veth whose far end is in reach', nic({ kind: 'veth' }, { isPeerReachable: true })],
  ['a plain tap', nic(tap(false))],
])('auto takes XDP for %s', (_, port) => expect(reasonForTc(port)).toBeUndefined());

it.each([
  ['cannot show VLAN tags', nic({}, stripping(false))],
  ['is out of reach', nic({ kind: 'veth' }, { isPeerReachable: false })],
  ['is a veth with VLANs', nic({ kind: 'veth' }, { isPeerReachable: true, hasVlans: true })],
  ['several datagrams in one packet', nic(tap(true))],
])('auto takes tc for the reason "%s"', (reason, port) => expect(reasonForTc(port)).toContain(reason));

it('only virtual devices are checked for unfinished checksums', () => {
  const verdicts = [isVirtual({}, 'ixgbe'), isVirtual({}, 'virtio_net'), isVirtual({ kind: 'veth' }, 'veth')];
  expect(verdicts).toEqual([false, true, true]);
});
