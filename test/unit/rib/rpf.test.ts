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

const learnt = (prefix, port, more = {}) =>
  route(prefix, port, { kernel: { table: 254, protocol: 4, metric: 0 }, isConnected: false, ...more });
const portsOf = (table, ...sources) => sources.map((source) => table.lookUp('red', source)?.port);

test("source routes win over the kernel's, except that a default leaves the links their hosts", () => {
  const table = tableOf(
    learnt('10.1.1.0/24', 'b'),
    learnt('10.1.2.0/24', undefined),
    learnt('10.1.3.3/32', 'b', { isConnected: true }),
    learnt('10.2.0.0/16', 'b'),
    learnt('10.3.3.3/32', 'b', { isConnected: true }),
    route('10.1.0.0/16', 'a', { isConnected: false }),
    route('0.0.0.0/0', 'c', { isConnected: false }),
  );
  expect(portsOf(table, '10.1.1.1', '10.1.2.1', '10.1.3.3', '10.2.0.1', '10.3.3.3')).toEqual([...'aaacb']);
});

test("a kernel route by the port that stands by moves to the LAN's elected port", () => {
  const table = tableOf(
    route('10.0.0.0/24', 'a'),
    learnt('10.1.0.0/16', 'b', { forwards: false, nextHop: '10.0.0.9' }),
  );
  expect(table.lookUp('red', '10.1.0.1')).toMatchObject({ port: 'a', forwards: true, nextHop: '10.0.0.9' });
});

test('a remote root overrules kernel routes for its source alone, and no subnet', () => {
  const table = tableOf(route('10.0.0.0/24', 'a'), learnt('0.0.0.0/0', 'a'), learnt('10.1.0.1/32', 'b'));
  for (const source of ['10.0.0.1', '10.1.0.1', '10.2.0.1']) table.setRemote('red', source, true);
  expect(portsOf(table, '10.0.0.1', '10.1.0.1', '10.2.0.1', '10.2.0.2')).toEqual([
    'a',
    undefined,
    undefined,
    'a',
  ]);
  expect(table.all().map(({ port }) => port)).toEqual(['a', 'a', undefined, undefined]);
  expect(table.ownRoutesOf('red').map(({ port }) => port)).toEqual([...'aab']);
  table.setRemote('red', '10.1.0.1', false);
  expect(portsOf(table, '10.1.0.1')).toEqual(['b']);
});
