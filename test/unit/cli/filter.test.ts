import { expect, test } from 'vitest';
import { filterRows, parseFilter } from '../../../src/cli/filter.js';
import { SHOW_COMMANDS } from '../../../src/cli/tables/index.js';

const filtersOf = (text) => text.split(' ').map(parseFilter);
const filterOf = (view) => SHOW_COMMANDS.find((command) => command.view === view).filter;

const idle = {
  ports: [],
  protocols: ['static'],
  packets: 0,
  bytes: 0,
  packetsPerSecond: 0,
  bitsPerSecond: 0,
};
const flows = [
  {
    ...idle,
    instance: 'public',
    source: '10.0.1.2',
    group: '232.1.1.1',
    bfrIds: [2, 3, 4],
    packetsPerSecond: 9,
  },
  { ...idle, instance: 'public', group: '232.1.1.10', bfrIds: [30], ports: ['lan0', 'lan1'] },
  { ...idle, instance: 'Red', group: 'ff3e::8000:1', bfrIds: [], problem: 'no (upstream)', control: true },
  {
    ...idle,
    instance: 'red',
    group: '239.1.1.1',
    bfrIds: [3],
    network: { encapsulation: 'vxlan', id: 5001 },
  },
];

test.each([
  ['group=232.1.1.1', [0]],
  ['232.1.1.1', [0, 1]],
  ['group=232.0.0.0/8', [0, 1]],
  ['group=FF3E:0::8000:1', [2]],
  ['FF3E:0::8000:1', [2]],
  ['group=232.1.1.10,ff00::/8', [1, 2]],
  ['instance=red', [2, 3]],
  ['instance=r*', [2, 3]],
  ['instance=r.d', []],
  ['instance!=red bfr-id=3', [0]],
  ['BFR-ids=4-30', [0, 1]],
  ['bfrIds!=3', [1, 2]],
  ['port=lan1', [1]],
  ['source=', [1, 2, 3]],
  ['problem!=', [2]],
  ['problem=*(upstream)', [2]],
  ['UPSTREAM', [2]],
  ['control=yes', [2]],
  ['pps>0', [0]],
  ['packets-per-second<=0', [1, 2, 3]],
  ['id=5001', [3]],
  ['id!=5001', [0, 1, 2]],
])('show flows %s', (text, expected) => {
  expect(filterOf('flows')(flows, filtersOf(text))).toEqual(expected.map((index) => flows[index]));
});

test('a field of an inner list narrows that list, and several must hold for one entry', () => {
  const listener = (bfrId, ...groups) => ({ bfrId, groups: groups.map((group) => ({ group })) });
  const rows = [
    { instance: 'a', listeners: [listener(1, '232.1.1.1', '232.1.1.2'), listener(2, '232.1.1.3')] },
    { instance: 'b', listeners: [] },
  ];
  expect(filterRows(rows, filtersOf('group=232.1.1.2'))).toEqual([
    { instance: 'a', listeners: [listener(1, '232.1.1.2')] },
  ]);
  expect(filterRows(rows, filtersOf('group=232.1.1.2 bfr-id=2'))).toEqual([]);
});

test('counters stay one object', () => {
  const counts = { 'isis-malformed': 0, 'isis-spf-runs': 4, 'no-route': 1 };
  expect(filterOf('counters')(counts, filtersOf('isis count!=0'))).toEqual({ 'isis-spf-runs': 4 });
});

test.each([
  ['grup=232.1.1.1', 'no row has a field "grup"; the rows have instance'],
  ['instance=blue constructor=x', 'no row has a field "constructor"'],
  ['=up', 'has no field'],
  ['packets>many', 'needs a number after >'],
  ['packets>=', 'needs a number after >='],
])('%s is refused', (text, message) => {
  const rows = flows.map(({ instance }) => ({ instance }));
  expect(() => filterRows(rows, filtersOf(text))).toThrow(message);
});
