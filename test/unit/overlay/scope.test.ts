import { expect, test } from 'vitest';
import { parsePrefix } from '../../../src/net/address.js';
import { STATIC } from '../../../src/overlay/flow-rows.js';
import { FlowTable } from '../../../src/overlay/flow-table.js';
import { staysOnLink } from '../../../src/overlay/scope.js';

const SSDP = '239.255.255.250';

test.each([
  SSDP,
  '239.255.255.253',
  'ff05::c',
  'ff08::c',
  'ff0e::c',
  'ff05::fb',
  'ff05::1:3',
  'ff05::1:1259',
  'ff03::1',
  'ff33::8000:1',
])('%s stays on its link', (group) => expect(staysOnLink(group, [])).toBe(true));

// SAP announces channels, and PTP and NTP set clocks across routers.
test.each([
  '239.255.255.255',
  '224.2.127.254',
  '224.0.1.129',
  '224.0.1.1',
  '239.255.0.1',
  'ff15::c',
  'ff05::c:1',
  'ff3e::c',
])('%s is routed', (group) => expect(staysOnLink(group, [])).toBe(false));

test('only static rows take such a group anywhere, until its own instance routes it', () => {
  const table = new FlowTable({ setFlow: () => true, deleteFlow: () => undefined });
  const outputs = (instance) =>
    table.flowsOf(instance, SSDP).map(({ bfrIds, ports }) => [...bfrIds, ...ports]);
  for (const instance of ['red', 'blue']) {
    table.setRows(STATIC, instance, SSDP, [{ ports: ['lan0'] }]);
    table.setRows('membership', instance, SSDP, [{ ports: ['lan0', 'lan1'] }]);
    table.setRows('mvpn', instance, SSDP, [{ source: '10.0.0.1', bfrIds: [2] }]);
  }
  expect(outputs('red')).toEqual([['lan0'], ['lan0']]);
  table.setRoutedGroups(new Map([['red', [parsePrefix('239.255.0.0/16')]]]));
  expect(outputs('red')).toEqual([
    ['lan0', 'lan1'],
    [2, 'lan0', 'lan1'],
  ]);
  expect(outputs('blue')).toEqual([['lan0'], ['lan0']]);
});
