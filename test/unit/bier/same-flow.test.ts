import { expect, test } from 'vitest';
import { sameFlow } from '../../../src/bier/flows.js';

const network = { encapsulation: 'vxlan', id: 7 };
const standby = { root: '2001:db8::2', periodMs: 5, waitToRestoreMs: 1000 };
const fields = {
  source: '192.0.2.1',
  network,
  bfrIds: [2, 5],
  ports: ['lan0'],
  standbyPorts: ['lan1'],
  rpfCheck: true,
  root: '2001:db8::1',
  standby,
  control: true,
  byNetwork: true,
};
const flow = { instance: 'red', group: '232.1.1.1', ...fields };

test('a flow equals its copy, whatever the instance and the group, but not an absent flow', () => {
  expect(sameFlow(flow, { ...structuredClone(flow), instance: 'blue', group: '232.2.2.2' })).toBe(true);
  expect(sameFlow({}, undefined)).toBe(false);
});

test.each([
  ...Object.keys(fields).map((field) => [field, undefined]),
  ['source', '192.0.2.2'],
  ['network', { ...network, id: 8 }],
  ['network', { ...network, encapsulation: 'geneve' }],
  ['bfrIds', [2, 6]],
  ['bfrIds', [2]],
  ['ports', ['lan2']],
  ['ports', []],
  ['standbyPorts', ['lan2']],
  ['standbyPorts', ['lan1', 'lan2']],
  ['rpfCheck', false],
  ['root', '2001:db8::3'],
  ['standby', { ...standby, root: '2001:db8::3' }],
  ['standby', { ...standby, periodMs: 6 }],
  ['standby', { ...standby, waitToRestoreMs: 2000 }],
  ['standby', { ...standby, waitToRestoreMs: undefined }],
  ['standby', { ...standby, isNew: true }],
  ['control', false],
  ['byNetwork', false],
])('a flow differs from one whose %s is %j', (field, value) => {
  const other = { ...flow, [field]: value };
  expect([sameFlow(flow, other), sameFlow(other, flow)]).toEqual([false, false]);
});
