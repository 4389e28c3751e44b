import { expect, it } from 'vitest';
import { isVirtual, reasonForTc } from '../../../src/daemon/nic/mode.js';

const nic = (device, rest = {}) => ({
  device: { name: 'port', mtu: 1500, up: true, ...device },
  hasVlans: false,
  features: new Map(),
  privateFlags: [],
  lower: [],
  ...rest,
});
const reasonInAuto = (port) => reasonForTc('port', port, { mode: 'auto', tcInterfaces: [] });
const stripping = (changeable) => ({
  features: new Map([['rx-vlan-hw-parse', { active: true, changeable }]]),
});
const tap = (hasVnetHeaders) => ({ kind: 'tun', hasVnetHeaders });

it.each([
  ['a NIC that can stop stripping tags', nic({}, stripping(true))],
  ['a veth whose far end is in reach', nic({ kind: 'veth' }, { isPeerReachable: true })],
  ['a plain tap', nic(tap(false))],
])('auto takes XDP for %s', (_, port) => expect(reasonInAuto(port)).toBeUndefined());

it.each([
  ['cannot show VLAN tags', nic({}, stripping(false))],
  ['is out of reach', nic({ kind: 'veth' }, { isPeerReachable: false })],
  ['is a veth with VLANs', nic({ kind: 'veth' }, { isPeerReachable: true, hasVlans: true })],
  ['several datagrams in one packet', nic(tap(true))],
])('auto takes tc for the reason "%s"', (reason, port) => expect(reasonInAuto(port)).toContain(reason));

it('only virtual devices are checked for unfinished checksums', () => {
  const devices = ['ixgbe', 'virtio_net'].map((driver) => nic({}, { driver }));
  const bonds = devices.map((member) => nic({ kind: 'bond' }, { driver: 'bonding', lower: [member] }));
  const veth = nic({ kind: 'veth' }, { driver: 'veth' });
  expect([...devices, ...bonds, veth].map(isVirtual)).toEqual([false, true, false, true, true]);
});
