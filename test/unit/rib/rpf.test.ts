import { expect, test } from 'vitest';
import { parsePrefix } from '../../../src/net/address.js';
import { RpfTable } from '../../../src/rib/rpf.js';

const route = (prefix, port, more = {}) => {
  return { instance: 'red', prefix: parsePrefix(prefix), port, forwards: true, isConnected: true, ...more };
};

function tableOf(...routes) {
  const table = new RpfTable();
  table.set('hosts', 'red', () => routes);
  return table;
}

test('the longest prefix of the instance and family wins', () => {
  const table = tableOf(route('10.0.0.0/8', 'a'), route('10.1.0.0/16', 'b'), route('2001:db8::/64', 'c'));
  const ports = ['10.1.0.1', '10.2.0.1', '2001:db8::1', '11.0.0.1'].map(
    (source) => table.lookUp('red', source)?.port,
  );
  expect(ports).toEqual(['b', 'a', 'c', undefined]);
  expect(table.lookUp('blue', '10.1.0.1')).toBeUndefined();
});

test('protocols and the data plane agree on a prefix that two ports have', () => {
  const table = tableOf(route('10.0.0.0/24', 'a'), route('10.0.0.0/24', 'b'));
  expect([table.lookUp('red', '10.0.0.1').port, ...table.all().map(({ port }) => port)]).toEqual(['a', 'a']);
});

test("a configured route to a port's own subnet gives it an RPF neighbour", () => {
  const behind = { nextHop: '10.0.0.9', isConnected: false };
  const table = tableOf(route('10.0.0.0/24', 'a'), route('10.0.0.0/24', 'a', behind));
  expect(table.lookUp('red', '10.0.0.1')).toMatchObject(behind);
});

test("a port's subnet wins over a configured route through another port", () => {
  const behind = { nextHop: '10.0.1.9', isConnected: false };
  const table = tableOf(route('10.0.0.0/24', 'a'), route('10.0.0.0/24', 'b', behind));
  expect(table.routesOf('red')).toEqual([route('10.0.0.0/24', 'a')]);
});

test('listeners see the new routes, and none after a withdrawal', () => {
  const table = tableOf(route('10.0.0.0/24', 'a'));
  const seen = [table.lookUp('red', '10.0.0.1').port];
  table.changed.add((instance) => seen.push(table.lookUp(instance, '10.0.0.1')?.port));
  table.set('hosts', 'red', () => [route('10.0.0.0/24', 'b')]);
  table.withdraw('hosts');
  expect([seen, table.all()]).toEqual([['a', 'b', undefined], []]);
});
