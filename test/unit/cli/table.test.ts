import { expect, it } from 'vitest';
import { formatTable } from '../../../src/cli/table.js';

it('aligns columns, and keeps outside text from steering the terminal', () => {
  const rows = [
    { name: 'a\x1b[2J', count: 5, ports: [] },
    { name: 'b', count: 123456, ports: ['x', 'y'] },
  ];
  const columns = { Name: (row) => row.name, Count: (row) => row.count, Ports: (row) => row.ports };
  expect(formatTable(rows, columns).split('\n')).toEqual([
    'Name         Count  Ports',
    'a\\u{1b}[2J       5  -',
    'b           123456  x,y',
  ]);
});
