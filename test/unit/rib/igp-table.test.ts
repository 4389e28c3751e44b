import { expect, test, vi } from 'vitest';
import { IgpTable } from '../../../src/rib/igp-table.js';
import { KernelRoutes, ROUTE_OWNERS } from '../../../src/rib/kernel-routes.js';
import { formatPrefix } from '../../../src/net/address.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

// The host's `netlink` is a list, which stands for the kernel and gets a line for each request.
vi.mock('../../../src/linux/route-events.js', () => ({ watchRoutes: () => undefined }));
vi.mock('../../../src/linux/routes.js', () => {
  const note = (verb) => (requests, key) => requests.push(`${verb} ${formatPrefix(key.prefix)}`);
  return { addRoute: note('add'), replaceRoute: note('replace'), deleteRoute: note('delete') };
});

function routesVia(gateways) {
  return new Map(
    Object.entries(gateways).map(([text, gateway]) => {
      const [address, length] = text.split('/');
      const nextHops = [{ interface: 'east', address: gateway }];
      return [text, { prefix: { address, length: Number(length) }, nextHops }];
    }),
  );
}

const bierVia = (address) => ({
  tables: [{ subDomain: 1, bsl: 256, routes: [{ bfrId: 2, neighbors: [{ address, php: false }] }] }],
  bierAddresses: [],
  bfrPrefixes: [],
});
const BEFORE = [
  '2001:db8:b::2/128',
  '2001:db8:b::/64',
  '2001:db8::/32',
  '2001:db8::3/128',
  '2001:db8::4/128',
];
const AFTER = {
  underlay: bierVia('2001:db8:b::2'),
  routes: routesVia({
    '2001:db8::/32': 'fe80::2',
    '2001:db8:b::/64': 'fe80::2',
    '2001:db8::3/128': 'fe80::1',
  }),
};
const TO_NEIGHBOR = ['delete 2001:db8:b::2/128', 'replace 2001:db8:b::/64'];
const OTHERS = ['replace 2001:db8::/32', 'delete 2001:db8::4/128'];

/** A table with the routes of BEFORE. `writeBifts` stands for the data plane, which finishes when the test says. */
function start() {
  const [clock, writes, waiting] = [new VirtualClock(), [], []];
  const kernel = new KernelRoutes(
    {
      clock,
      netlink: writes,
      claimRoutes() {},
      restart: { isPending: () => false },
      interfaces: { all: () => [{ name: 'east', ifindex: 2, up: true }], onChanged() {} },
    },
    ROUTE_OWNERS.isis,
  );
  const host = { setBierRoutes() {}, afterWritten: (listener) => waiting.push(listener), routesChanged() {} };
  const table = new IgpTable(host, kernel);
  const routes = routesVia(Object.fromEntries(BEFORE.map((prefix) => [prefix, 'fe80::1'])));
  table.update({ underlay: bierVia('2001:db8:b::2'), routes });
  clock.advance(100);
  expect(writes.splice(0)).toEqual(BEFORE.map((prefix) => `add ${prefix}`));
  const writeBifts = () => {
    writes.push('BIFTs');
    for (const listener of waiting.splice(0)) listener();
    clock.advance(1);
  };
  return { clock, writes, table, writeBifts };
}

test('the routes to BIER neighbours go before the BIFTs, and the others after them', () => {
  const { clock, writes, table, writeBifts } = start();
  table.update(AFTER);
  clock.advance(10);
  expect(table.isForwarding).toBe(false);
  writeBifts();
  expect(writes).toEqual([...TO_NEIGHBOR, 'BIFTs', ...OTHERS]);
  expect(table.isForwarding).toBe(true);
});

test('in a fast reroute the BIFTs go first', () => {
  const { clock, writes, table, writeBifts } = start();
  table.repair(AFTER);
  clock.advance(10);
  writeBifts();
  expect([writes[0], writes.slice(1).sort()]).toEqual(['BIFTs', [...TO_NEIGHBOR, ...OTHERS].sort()]);
});

test('a slow data plane does not hold up the kernel routes for long', () => {
  const { clock, writes, table } = start();
  table.update(AFTER);
  clock.advance(25);
  expect(writes).toEqual([...TO_NEIGHBOR, ...OTHERS]);
});
