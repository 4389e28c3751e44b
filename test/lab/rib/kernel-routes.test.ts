// One protocol's kernel routes beside other programs, in a namespace of this process's own. While `ip` runs, the
// event loop does not, so a long batch overruns every socket that takes its events.
import { execFileSync } from 'node:child_process';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { dumpInBackground } from '../../../src/linux/background-dump.js';
import { InterfaceMonitor } from '../../../src/linux/interface-monitor.js';
import { enterNewNamespace } from '../../../src/linux/namespace.js';
import { Netlink } from '../../../src/linux/netlink.js';
import { watchLookups } from '../../../src/linux/next-hops.js';
import { flushRoutesInBackground, visitRoutes } from '../../../src/linux/routes.js';
import { writeSysctl } from '../../../src/linux/sysctl.js';
import { parsePrefix } from '../../../src/net/address.js';
import { KernelRoutes, ROUTE_OWNERS } from '../../../src/rib/kernel-routes.js';
import { systemClock } from '../../../src/util/clock.js';

vi.mock('../../../src/linux/background-dump.js', { spy: true });

const RTM_GETROUTE = 26;
const OVERRUN = 30_000;
const OURS = 'proto 202 metric 1200';
const run = (args, input?) => execFileSync('ip', args, { input, encoding: 'utf8', maxBuffer: 64 << 20 });
const batch = (lines) => run(['-batch', '-'], lines.join('\n'));
const ip = (...lines) => batch(lines);
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

let netlink, monitor;

beforeEach(async () => {
  enterNewNamespace();
  // No route of the kernel's own is to appear later, after DAD.
  writeSysctl('net/ipv6/conf/default/addr_gen_mode', 1);
  ip('link add name a index 10 up type veth peer name b index 11', 'link set dev b up');
  ip('address add 10.0.0.1/24 dev a');
  netlink = new Netlink();
  monitor = new InterfaceMonitor(netlink);
  await expect.poll(() => monitor.get('a').up).toBe(true);
  dumpInBackground.mockClear();
  const blocking = vi.spyOn(netlink, 'dump');
  onTestFinished(() => {
    [monitor, netlink].forEach((opened) => opened.close());
    expect(blocking.mock.calls.filter(([, type]) => type === RTM_GETROUTE)).toEqual([]);
  });
});

describe.each([
  {
    family: '-4',
    gateways: ['10.0.0.2', '10.0.0.3'],
    prefixOf: (block, index) => `${block}.${index >> 8}.${index & 255}.0/24`,
  },
  {
    family: '-6',
    gateways: ['fe80::2', 'fe80::3'],
    prefixOf: (block, index) => `2001:db8:${block}:${(index + 1).toString(16)}::/64`,
  },
])('ip $family', ({ family, gateways, prefixOf }) => {
  const [FIRST, SECOND] = times(2, (index) => prefixOf(11, index));
  const listed = (selector) => run([family, '-oneline', 'route', 'show', ...selector.split(' ')]);
  const countPaths = (selector = 'proto 202') => listed(selector).match(/ via /g)?.length ?? 0;
  const addForeign = () =>
    batch(times(OVERRUN, (index) => `route add ${prefixOf(12, index)} dev a proto 12 metric 32`));

  function open(count, restart = { isPending: () => false }) {
    const host = {
      clock: systemClock,
      log: { warn() {} },
      netlink,
      interfaces: { all: () => monitor.all(), onChanged: (listener) => monitor.changed.add(listener) },
      restart,
      claimRoutes() {},
      routesOfOthers: () => () => false,
    };
    const routes = new KernelRoutes(host, ROUTE_OWNERS.bgp);
    onTestFinished(() => routes.close());
    const nextHops = gateways.map((address) => ({ interface: 'a', address }));
    for (const prefix of times(count, (index) => prefixOf(11, index)))
      routes.update(prefix, { prefix: parsePrefix(prefix), nextHops });
    return routes;
  }

  async function install(count) {
    const routes = open(count);
    await expect.poll(() => routes.isSettled).toBe(true);
    expect(countPaths()).toBe(2 * count);
    return routes;
  }

  it("puts a deleted route back amid another daemon's full table, without a dump", async () => {
    await install(2);
    addForeign();
    ip(`route delete ${FIRST} ${OURS}`);
    await expect.poll(countPaths).toBe(4);
    expect(dumpInBackground).not.toHaveBeenCalled();
  });

  it('puts back more routes than it hears of, but not over those of another protocol', async () => {
    const routes = await install(OVERRUN);
    batch([
      ...times(OVERRUN - 2, (index) => `route delete ${prefixOf(11, index + 2)} ${OURS}`),
      `route replace ${FIRST} dev a proto 12 metric 1200`,
      `route delete ${SECOND} ${family === '-6' ? `via ${gateways[0]} dev a ` : ''}${OURS}`,
    ]);
    await expect.poll(() => routes.problem(FIRST)).toMatch('another protocol has this route');
    await expect.poll(() => routes.isSettled).toBe(true);
    expect([countPaths(), listed('proto 12').split(' ')[0]]).toEqual([2 * (OVERRUN - 1), FIRST]);
    expect(dumpInBackground).toHaveBeenCalledOnce();
  });

  it("gives way to another protocol's route by a next-hop object, and returns after it", async () => {
    const routes = await install(1);
    ip(`nexthop add id 1 via ${gateways[0]} dev a`, `route replace ${FIRST} nhid 1 proto 12 metric 1200`);
    await expect.poll(() => routes.problem(FIRST)).toMatch('another protocol has this route');
    expect([countPaths(), countPaths('proto 12')]).toEqual([0, 1]);
    ip('nexthop delete id 1');
    await expect.poll(countPaths, { timeout: 45_000 }).toBe(2);
  });

  it("adopts the last daemon's routes before it writes, and holds the restart until then", async () => {
    addForeign();
    batch([FIRST, SECOND].map((prefix) => `route add ${prefix} via ${gateways[0]} dev a ${OURS}`));
    const [release, after] = [vi.fn(), vi.fn()];
    const routes = open(1, { isPending: () => true, hold: () => release, after });
    expect(release).not.toHaveBeenCalled();
    await expect.poll(() => routes.isSettled).toBe(true);
    expect([release.mock.calls.length, routes.refused, countPaths()]).toEqual([1, 0, 3]);
    after.mock.calls[0][1]();
    await expect.poll(() => [countPaths(FIRST), countPaths(SECOND)]).toEqual([2, 0]);
  });

  it("a flush takes all of a protocol's routes in the main table, and no others", async () => {
    addForeign();
    ip(`route add ${FIRST} dev a ${OURS}`, `route add ${SECOND} dev a table 7 proto 12`);
    await flushRoutesInBackground(netlink, 12, () => false);
    const left = ['proto 12', 'proto 202', 'table 7'].map((selector) => listed(selector).split(' ')[0]);
    expect(left).toEqual(['', FIRST, SECOND]);
  });

  it('a dump misses no route while others come and go', async () => {
    batch(times(1000, (index) => `route add ${prefixOf(11, index)} dev a ${OURS}`));
    const seen = new Set();
    await visitRoutes(family === '-4' ? 4 : 6, 202, (route) => {
      // The dump has passed these routes. Counting from the start, it would skip as many others.
      if (seen.size === 0) {
        batch([
          ...times(10, (index) => `route delete ${prefixOf(11, index)} ${OURS}`),
          `route add ${prefixOf(13, 0)} dev a`,
        ]);
      }
      seen.add(route.toString('hex'));
    });
    expect(seen.size).toBe(1000);
  });

  it('a storm of events is one change of the lookups, and the next event another', async () => {
    const changed = vi.fn();
    const watcher = watchLookups(changed);
    onTestFinished(() => watcher.close());
    addForeign();
    await expect.poll(() => changed.mock.calls.length).toBeGreaterThan(0);
    expect(changed).toHaveBeenCalledOnce();
    changed.mockClear();
    run([family, 'rule', 'add', 'table', '7']);
    await expect.poll(() => changed.mock.calls.length).toBeGreaterThan(0);
  });

  if (family === '-4') {
    it('puts back the routes that went, unreported, with an address', async () => {
      await install(2);
      ip('address delete 10.0.0.1/24 dev a', 'address add 10.0.0.1/24 dev a');
      expect(countPaths()).toBe(0);
      await expect.poll(countPaths).toBe(4);
    });
  }
});

it("a dump in the background fails with the kernel's reason", async () => {
  const dump = dumpInBackground('list routes', RTM_GETROUTE, Buffer.alloc(12, 2), { visit() {} });
  await expect(dump).rejects.toMatchObject({
    code: 'EINVAL',
    message: expect.stringMatching(/^list routes: Inv/),
  });
});

it.each([4, 6])('a namespace that never had an IPv%i route lists none', async (family) => {
  enterNewNamespace();
  const visit = vi.fn();
  await visitRoutes(family, 202, visit);
  expect(visit).not.toHaveBeenCalled();
});
