// RPF routes from the kernel's tables, in a namespace of this process's own. The ports are told to the service, and so
// is the VRF, which this kernel may lack: its table is real.
import { execFileSync, spawnSync } from 'node:child_process';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { RpfService } from '../../../src/daemon/services/rpf.js';
import { InterfaceMonitor } from '../../../src/linux/interface-monitor.js';
import { enterNewNamespace } from '../../../src/linux/namespace.js';
import { Netlink } from '../../../src/linux/netlink.js';
import { lookUpPaths } from '../../../src/linux/next-hops.js';
import { watchTables } from '../../../src/linux/route-tables.js';
import { writeSysctl } from '../../../src/linux/sysctl.js';
import { RpfTable } from '../../../src/rib/rpf.js';
import { systemClock } from '../../../src/util/clock.js';
import { Listeners } from '../../../src/util/listeners.js';
import { seededRandom } from '../../support/random.js';

const ip = (...lines) => execFileSync('ip', ['-force', '-batch', '-'], { input: lines.join('\n') });
const NAMES = ['a', 'b', 'core', 'red', 'blue', 'other'];
const LIMIT = 1024;
const VRF = { ifindex: 99, kind: 'vrf', vrfTable: 1000 };
let netlink, monitor, rpf, service, ports, portsChanged, isHeld;

/** Port N has the subnets 10.0.N.0/24 and 2001:db8:f:N::/64. `red` is in a VRF with table 1000. */
beforeEach(async () => {
  enterNewNamespace();
  ip(
    'link set lo up',
    ...NAMES.flatMap((name, index) => [
      `link add name ${name} index ${10 + index} up type veth peer name far-${name} index ${20 + index}`,
      `link set far-${name} up`,
      `address add 10.0.${index + 1}.1/24 dev ${name}`,
      `address add 2001:db8:f:${index + 1}::1/64 dev ${name} nodad`,
    ]),
  );
  netlink = new Netlink();
  monitor = new InterfaceMonitor(netlink);
  await expect.poll(() => NAMES.every((name) => monitor.get(name).up)).toBe(true);
  const access = (name, instance) => ({ name, role: 'access', instance });
  ports = [access('a', 'public'), access('b', 'public'), access('red', 'red'), access('blue', 'blue')];
  ports.push({ name: 'core', role: 'core' });
  [rpf, portsChanged, service] = [new RpfTable(), new Listeners(), undefined];
  onTestFinished(() => {
    service?.stop();
    [monitor, netlink].forEach((opened) => opened.close());
  });
});

const configOf = (kernelRpf) => ({
  instances: ['public', 'red', 'blue'].map((name) => ({ name, kernelRpf })),
});

async function start(mayLoop = false) {
  isHeld = true;
  service = new RpfService(
    configOf(true),
    {
      clock: systemClock,
      guarded: (action) => action,
      log: { warn() {}, error: (fields) => expect.unreachable(fields.error) },
      netlink,
      interfaces: {
        get: (name) => monitor.get(name) && { ...monitor.get(name), master: name === 'red' ? 99 : undefined },
        all: () => [...monitor.all(), VRF],
        ports: () => ports,
        onChanged: (listener) => monitor.changed.add(listener),
        onPortsChanged: (listener) => portsChanged.add(listener),
      },
      rib: { rpfRoutes: (instance) => rpf.routesOf(instance) },
      overlay: { setRpfRoutes: (instance, source) => rpf.set('rpf', instance, source) },
      restart: { hold: () => () => (isHeld = false) },
      find: () => () => ({ sourcePolicy: () => ({ forwards: true, mayLoop }) }),
    },
    LIMIT,
  );
  await expect.poll(() => isHeld).toBe(false);
}

function pathTo(source, instance = 'public') {
  const route = rpf.lookUp(instance, source);
  return route && [route.port, route.nextHop].join(' ').trim();
}

async function expectPaths(source, steps) {
  for (const [lines, wanted] of steps) {
    ip(...[lines].flat());
    await expect.poll(() => pathTo(source), { message: String(lines), interval: 5 }).toBe(wanted);
  }
}

describe.each([
  { source: '172.16.1.9', all: '0.0.0.0/0', net: '172.16.1.0/24', via: (n) => `10.0.${n}.2` },
  { source: '2001:db8:9::9', all: '::/0', net: '2001:db8:9::/48', via: (n) => `2001:db8:f:${n}::2` },
])('$source', ({ source, all, net, via }) => {
  const [A, B] = [`a ${via(1)}`, `b ${via(2)}`];

  it('the longest prefix wins, and then the lowest metric', async () => {
    ip(`route add ${all} via ${via(1)}`);
    await start();
    expect(pathTo(source)).toBe(A);
    await expectPaths(source, [
      [`route add ${net} via ${via(3)} metric 50`, undefined],
      [`route add ${net} via ${via(2)} metric 20 proto bird`, B],
      [`route add blackhole ${net} metric 10`, undefined],
      [`route add ${source} dev a`, 'a'],
      [`route replace ${source} via ${via(6)}`, undefined],
      [[`route delete ${source}`, `route delete ${net} metric 10`], B],
      [`route replace unreachable ${net} metric 20`, undefined],
      [[`route delete ${net} metric 20`, `route delete ${net} metric 50`], A],
    ]);
  });

  it('of equal paths one access port is taken, and none beside a core port', async () => {
    await start();
    const ecmp = (...links) => `route replace ${net} ${links.map((n) => `nexthop via ${via(n)}`).join(' ')}`;
    await expectPaths(source, [
      [ecmp(1, 2), B],
      [ecmp(1, 3), undefined],
      [ecmp(2, 1), B],
      ['link set far-b down', A],
      ['link set far-b up', B],
      [ecmp(1, 6), A],
      [ecmp(1, 3), undefined],
      ['link set core down', A],
    ]);
  });

  it('routes of one metric are appended and deleted one by one', async () => {
    await start();
    await expectPaths(source, [
      [`route add ${net} via ${via(2)}`, B],
      [[`route append ${net} via ${via(1)}`, `route delete ${net} via ${via(2)}`], A],
      [`route delete ${net} via ${via(1)}`, undefined],
    ]);
  });

  it.each([0, 1])('next-hop objects are followed with nexthop_compat_mode=%i', async (mode) => {
    writeSysctl('net/ipv4/nexthop_compat_mode', mode);
    const object = (id, link) => `nexthop replace id ${id} via ${via(link)} dev ${NAMES[link - 1]}`;
    ip(object(1, 1), object(2, 2), object(3, 3), 'nexthop add id 10 group 1/2', `route add ${net} nhid 10`);
    await start();
    expect(pathTo(source)).toBe(B);
    await expectPaths(source, [
      ['nexthop replace id 10 group 1', A],
      [object(1, 3), undefined],
      [object(1, 1), A],
      [`route add ${source} nhid 3`, undefined],
      ['nexthop delete id 3', A],
      [[object(3, 3), 'nexthop replace id 10 group 2'], B],
      [`route add ${source} nhid 3`, undefined],
      ['link set far-core down', B],
    ]);
  });

  it("a VPN learns only from its VRF's table, and its routes hide none of public's", async () => {
    ip(`route add ${all} via ${via(1)}`, `route add ${net} via ${via(5)}`, `route add ${source} dev red`);
    await start();
    const paths = () => ['public', 'red', 'blue'].map((instance) => pathTo(source, instance));
    expect(paths()).toEqual([A, undefined, undefined]);
    ip(
      `route add ${net} via ${via(4)} table 1000 proto bgp metric 20`,
      `route add ${source} dev b table 1000`,
    );
    await expect.poll(paths).toEqual([A, `red ${via(4)}`, undefined]);
    const row = { instance: 'red', prefix: net, origin: 'kernel', table: 1000, protocol: 'bgp', metric: 20 };
    expect(service.rows()).toContainEqual(expect.objectContaining(row));
    service.reconfigure(configOf(false));
    expect(rpf.all()).toEqual([]);
  });
});

it('IPv4 routes that go without an event are noticed', async () => {
  await start();
  await expectPaths('172.16.1.9', [
    ['route add 172.16.0.0/16 via inet6 fe80::2 dev a', 'a fe80::2'],
    ['route add 172.16.1.0/24 via 10.0.3.2', undefined],
    [['link set core down', 'link set core up'], 'a fe80::2'],
    ['route add 172.16.1.0/24 via 10.0.2.2', 'b 10.0.2.2'],
    [['address delete 10.0.2.1/24 dev b', 'address add 10.0.2.1/24 dev b'], 'a fe80::2'],
    ['route add 172.16.1.0/24 via 10.0.6.2', undefined],
    ['link delete other', 'a fe80::2'],
  ]);
});

it('lost events are made up for', async () => {
  ip('route add 172.16.1.0/24 via 10.0.1.2');
  await start();
  // The event loop is blocked meanwhile, so the socket overflows.
  const flood = Array.from(
    { length: 15_000 },
    (_, index) => `route replace 30.0.0.0/8 via 10.0.3.${2 + (index % 2)}`,
  );
  await expectPaths('172.16.1.9', [[[...flood, 'route replace 172.16.1.0/24 via 10.0.2.2'], 'b 10.0.2.2']]);
});

it('host routes and other tables are followed during a flood, and the rest after it', async () => {
  const seen = [];
  let hasEnded;
  const watcher = watchTables({
    route: (message) =>
      message.family === 4 && seen.push(`${message.read().prefix.address} ${message.table}`),
    wantsAll: () => false,
    nextHop() {},
    unknownChanges: () => (hasEnded = true),
  });
  onTestFinished(() => watcher.close());
  // The clock stands still, so that the flood counts as one however slow this machine is.
  vi.useFakeTimers({ toFake: ['performance', 'setTimeout', 'clearTimeout'] });
  onTestFinished(() => vi.useRealTimers());
  const hear = async (count) => {
    while (seen.length < count) await nextTurn();
  };
  ip(...Array.from({ length: 1024 }, (_, n) => `route add 20.${n >> 8}.${n & 255}.0/24 dev core`));
  await hear(1024);
  [seen.length, hasEnded] = [0, false];
  ip('route add 30.0.0.0/24 dev a', 'route add 30.0.1.0/24 dev a table 7', 'route add 30.0.2.1 dev a');
  await hear(2);
  expect([seen, hasEnded]).toEqual([['30.0.1.0 7', '30.0.2.1 254'], false]);
  vi.runAllTimers();
  ip('route add 30.0.3.0/24 dev a');
  await hear(3);
  expect([seen[2], hasEnded]).toEqual(['30.0.3.0 254', true]);
});

it('where a delivery could loop, routes keep traffic off their link, and a default is ignored', async () => {
  ip('route add default via 10.0.1.2', 'route add 172.16.0.0/16 via 10.0.1.2');
  await start(true);
  expect(rpf.lookUp('public', '172.16.0.1')).toMatchObject({ port: 'a', isLoose: false });
  expect(pathTo('172.17.0.1')).toBeUndefined();
});

it('a route counts from when its interface is a port', async () => {
  await start();
  ip('route add 172.16.1.9 dev other', 'route add 172.16.1.8 dev a');
  await expect.poll(() => pathTo('172.16.1.8')).toBe('a');
  expect(pathTo('172.16.1.9')).toBeUndefined();
  ports.push({ name: 'other', role: 'access', instance: 'public' });
  portsChanged.call();
  await expect.poll(() => pathTo('172.16.1.9')).toBe('other');
});

it('after random changes every source is behind the port that the kernel routes it to', async () => {
  await start();
  const random = seededRandom(1);
  const pick = (items) => items[Math.floor(random() * items.length)];
  const sources = Array.from({ length: 32 }, (_, index) => `172.16.0.${index}`);
  const change = () => {
    const length = pick([27, 28, 29, 30, 31, 32]);
    const prefix = `172.16.0.${Math.floor(random() * 32) & (-1 << (32 - length))}/${length}`;
    const route = `${prefix} metric ${pick([0, 5])}`;
    const path = `via 10.0.${pick([1, 2, 3, 6])}.2`;
    const adding = `${pick(['append', 'prepend', 'replace'])} ${pick([`${route} ${path}`, `blackhole ${route}`])}`;
    return `route ${pick([adding, `delete ${route}`, `delete ${prefix} ${path}`])}`;
  };
  const kernelPort = (source) => ['a', 'b'][lookUpPaths(netlink, source)[0]?.ifindex - 10];
  for (let round = 0; round < 30; round++) {
    // Some of the changes are refused.
    const input = Array.from({ length: 12 }, change).join('\n');
    spawnSync('ip', ['-force', '-batch', '-'], { input });
    const ports = () => sources.map((source) => rpf.lookUp('public', source)?.port);
    await expect.poll(ports, { message: input, interval: 5 }).toEqual(sources.map(kernelPort));
  }
});

describe('a table beyond the limit', () => {
  const addTable = (gateway) =>
    ip(
      ...Array.from(
        { length: 3 * 512 },
        (_, index) => `route add 20.${index >> 3}.${index & 7}.0/24 via ${gateway} proto bird`,
      ),
    );
  const counted = () => service.counters()['rpf-route-limit'];

  it('in the core still hides what it should, and costs only a default route', async () => {
    await start();
    addTable('10.0.3.2');
    await expectPaths('20.100.1.1', [['route add 20.100.1.1 dev b', 'b']]);
    await expectPaths('20.100.0.1', [
      [['route delete 20.100.0.0/24', 'route add 20.100.0.0/16 via 10.0.1.2'], 'a 10.0.1.2'],
    ]);
    expect([pathTo('20.100.2.1'), counted()]).toEqual([undefined, 0]);
    ip('route add default via 10.0.1.2');
    await expect.poll(counted).toBe(1);
    expect(['20.1.1.1', '30.1.1.1', '20.100.0.1'].map((each) => pathTo(each))).toEqual([
      undefined,
      undefined,
      'a 10.0.1.2',
    ]);
  });

  it("through an access port leaves the other protocols' routes and the host routes, until it fits", async () => {
    addTable('10.0.1.2');
    ip('route add 172.16.0.0/16 via 10.0.1.3', 'route add 172.17.0.1 via 10.0.1.2 proto bird');
    await start();
    const paths = () => ['20.1.1.1', '172.16.0.1', '172.17.0.1'].map((each) => pathTo(each));
    expect([paths(), counted()]).toEqual([[undefined, 'a 10.0.1.3', 'a 10.0.1.2'], 1]);
    expect(service.diagnose()[0].message).toContain('all but the host routes of protocol bird through a');
    ip('route flush root 20.0.0.0/9', 'route add 20.1.1.0/24 via 10.0.1.2 proto bird');
    await expect.poll(paths).toEqual(['a 10.0.1.2', 'a 10.0.1.3', 'a 10.0.1.2']);
    expect(service.diagnose()).toEqual([]);
  });
});
