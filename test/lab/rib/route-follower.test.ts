// Routes to listed addresses as routing daemons install them, against the kernel, in a namespace of this process's own.
import { execFileSync } from 'node:child_process';
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { InterfaceMonitor } from '../../../src/linux/interface-monitor.js';
import { enterNewNamespace } from '../../../src/linux/namespace.js';
import { Netlink } from '../../../src/linux/netlink.js';
import { lookUpRoute } from '../../../src/linux/next-hops.js';
import { formatPrefix } from '../../../src/net/address.js';
import { writeSysctl } from '../../../src/linux/sysctl.js';
import { RouteFollower } from '../../../src/rib/route-follower.js';
import { systemClock } from '../../../src/util/clock.js';
import { stayOnCpu } from '../../support/cpus.js';
import { times } from '../../support/config.js';

const COUNT = 300;
/** Without the periodic recheck, which would hide a missed event. */
const clock = { ...systemClock, after: (ms, callback) => systemClock.after(ms > 5000 ? 1e6 : ms, callback) };

describe.each([
  {
    family: '-4',
    at: (index) => `10.9.${index >> 8}.${index & 255}`,
    all: '10.8.0.0/15',
    half: '10.9.1.0/24',
  },
  {
    family: '-6',
    at: (index) => `2001:db8:9::${index.toString(16)}`,
    all: '2001:c00::/23',
    half: '2001:db8:9::100/120',
  },
])('ip $family', ({ family, at, all, half }) => {
  const ip = (...lines) => execFileSync('ip', [family, '-batch', '-'], { input: lines.join('\n') });
  const [viaA, viaB] = family === '-4' ? ['10.0.1.2', '10.0.2.2'] : ['fe80::1', 'fe80::2'];
  const [A, B] = [`via ${viaA} dev a`, `via ${viaB} dev b`];
  const source = family === '-4' ? '192.0.2.1' : '2001:db8::1';
  const addresses = times(COUNT, at);
  let netlink, follower, told, lookups;

  beforeEach(async () => {
    enterNewNamespace();
    const links = ['a', 'b'].flatMap((name, index) => [
      `link add name ${name} up type veth peer name far-${name}`,
      `link set far-${name} up`,
      `address add 10.0.${index + 1}.1/24 dev ${name}`,
    ]);
    execFileSync('ip', ['-batch', '-'], { input: ['link set lo up', ...links].join('\n') });
    netlink = new Netlink();
    const monitor = new InterfaceMonitor(netlink);
    await expect.poll(() => monitor.get('a').up && monitor.get('b').up).toBe(true);
    const requestAll = netlink.requestAll.bind(netlink);
    netlink.requestAll = (...args) => ((lookups += args[1].length), requestAll(...args));
    const interfaces = { all: () => monitor.all(), onChanged: (listener) => monitor.changed.add(listener) };
    told = new Map();
    follower = new RouteFollower({ netlink, clock, interfaces, guarded: (action) => action }, (changed) => {
      for (const address of changed) told.set(address, follower.hopsTo(address));
    });
    follower.follow(addresses, ['a', 'b'], source);
    onTestFinished(() => [follower, monitor, netlink].forEach((opened) => opened.close()));
  });

  /** By their interfaces, how many addresses the listener was last told of. */
  function expectTold(counts) {
    const tally = () => {
      const keys = addresses.map((address) =>
        (told.get(address) ?? []).map((hop) => hop.interface).join('+'),
      );
      return Object.fromEntries(
        [...new Set(keys)].map((key) => [key, keys.filter((each) => each === key).length]),
      );
    };
    return expect.poll(tally).toEqual(counts);
  }

  it('follows the longest match, whichever route comes or goes', async () => {
    ip(`route add default ${A}`);
    await expectTold({ a: COUNT });
    ip(`route add ${all} ${B}`);
    await expectTold({ b: COUNT });
    ip(
      `route add ${half} nexthop ${A} nexthop ${B}`,
      `route add blackhole ${at(5)}`,
      `route add ${at(6)} dev a`,
    );
    await expectTold({ b: 254, 'a+b': COUNT - 256, '': 1, a: 1 });
    expect([6, 7].map((index) => follower.hopsTo(at(index)))).toEqual([
      [{ interface: 'a', address: undefined }],
      [{ interface: 'b', address: viaB }],
    ]);
    ip(`route replace ${all} ${A}`, `route del ${half}`);
    await expectTold({ a: COUNT - 1, '': 1 });
    ip(`route del ${all}`, `route replace default ${B}`);
    await expectTold({ b: COUNT - 2, '': 1, a: 1 });
  });

  it('follows a burst of host routes, and looks nothing up for routes elsewhere', async () => {
    ip(...addresses.map((address) => `route add ${address} ${A}`));
    await expectTold({ a: COUNT });
    ip(...addresses.map((address) => `route replace ${address} ${B}`));
    await expectTold({ b: COUNT });
    // Link-local addresses are still coming, and each has all looked up.
    await expect
      .poll(async () => {
        lookups = 0;
        const elsewhere = (index) =>
          family === '-4' ? `172.16.${index >> 8}.${index & 255}` : `3fff::${index}`;
        ip(
          ...times(2000, (index) => `route replace ${elsewhere(index)} ${A}`),
          `route replace ${at(1)} ${A}`,
        );
        await expectTold({ b: COUNT - 1, a: 1 });
        ip(`route replace ${at(1)} ${B}`);
        await expectTold({ b: COUNT });
        return lookups;
      })
      .toBe(2);
  });

  it.each([0, 1])('follows next-hop objects, with nexthop_compat_mode=%i', async (compat) => {
    writeSysctl('net/ipv4/nexthop_compat_mode', compat);
    ip(`nexthop add id 1 ${A}`, `nexthop add id 2 ${B}`, `route add default ${B}`);
    const group = (...words) => execFileSync('ip', ['nexthop', ...words]);
    group('add', 'id', '10', 'group', '1/2');
    ip(...addresses.map((address) => `route add ${address} nhid 10`));
    await expectTold({ 'a+b': COUNT });
    group('replace', 'id', '10', 'group', '1');
    await expectTold({ a: COUNT });
    group('del', 'id', '1');
    await expectTold({ b: COUNT });
  });

  // In IPv6 the kernel then answers a lookup with whichever route used the next hop first.
  it.each([0, 1])(
    'tells apart routes whose objects share next hops, with nexthop_compat_mode=%i',
    async (compat) => {
      writeSysctl('net/ipv4/nexthop_compat_mode', compat);
      ip(`nexthop add id 1 ${A}`, `nexthop add id 2 ${B}`);
      execFileSync('ip', ['nexthop', 'add', 'id', '3', 'group', '1/2']);
      const hosts = addresses.slice(0, 200);
      ip(
        'route add default nhid 1',
        `route add ${half} nhid 3`,
        ...hosts.map((address, index) => `route add ${address} nhid ${2 + (index % 2)}`),
      );
      await expectTold({ a: 56, b: 100, 'a+b': 100 + COUNT - 256 });
      const found = (index) => {
        const { key, paths } = lookUpRoute(netlink, at(index));
        return [
          key.prefix.length === 0 ? 'default' : formatPrefix(key.prefix).replace(/\/(32|128)$/, ''),
          paths.length,
        ];
      };
      expect([2, 1, 200, 256].map(found)).toEqual([
        [at(2), 1],
        [at(1), 2],
        ['default', 1],
        [half, 2],
      ]);

      ip(`route del ${at(1)}`, `route replace ${at(3)} ${B}`, `route add ${at(5)} nhid 1 metric 5000`);
      await expectTold({ a: 57, b: 101, 'a+b': 98 + COUNT - 256 });
      execFileSync('ip', ['nexthop', 'del', 'id', '3']);
      ip(`route del ${at(3)}`);
      await expectTold({ a: COUNT - 100, b: 100 });
    },
  );

  // In IPv6 the kernel then answers that there is no route.
  it('keeps the routes by a next hop when the one that used it first is withdrawn', async () => {
    stayOnCpu();
    const other = family === '-4' ? '172.16.0.1' : '3fff::1';
    ip(`nexthop add id 1 ${A}`, 'route add default nhid 1', `route add unreachable ${at(9)}`);
    await expectTold({ a: COUNT - 1, '': 1 });
    ip(`route add ${other} nhid 1`);
    ip(`route get ${other}`);
    ip(`route del ${other}`);
    follower.follow(addresses, ['a', 'b'], source);
    expect([1, 9].map((index) => follower.hopsTo(at(index)).length)).toEqual([1, 0]);
    expect(lookUpRoute(netlink, at(1)).paths).toHaveLength(1);
  });

  it('gives each its own route when a covering one is split', async () => {
    const lower = family === '-4' ? '10.9.0.0/24' : '2001:db8:9::/120';
    for (let round = 0; round < 3; round++) {
      ip(`nexthop add id 1 ${A}`, `route add ${all} nhid 1`);
      await expectTold({ a: COUNT });
      ip(`route add ${lower} ${B}`, `route add ${half} ${A}`, 'nexthop del id 1');
      await expectTold({ b: 256, a: COUNT - 256 });
      ip(`route del ${lower}`, `route del ${half}`);
      await expectTold({ '': COUNT });
    }
  });

  it("follows rules that go by the router's own address, once it has that", async () => {
    ip(`route add default ${A}`, `route add default ${B} table 9`, `rule add from ${source} table 9`);
    await expectTold({ a: COUNT });
    ip(`address add ${source} dev lo`);
    await expectTold({ b: COUNT });
  });

  it('finds the next route when one goes with its link', async () => {
    ip(`route add ${all} ${A} metric 10`, `route add ${all} ${B} metric 20`);
    await expectTold({ a: COUNT });
    ip('link set dev a down');
    await expectTold({ b: COUNT });
    ip('link set far-b down');
    await expectTold({ '': COUNT });
    ip('link set far-b up');
    await expectTold({ b: COUNT });
  });

  it('follows rules to other tables, as wg-quick has them', async () => {
    ip(`route add ${half} ${A}`, `route add default ${B} table 51820`);
    await expectTold({ '': 256, a: COUNT - 256 });
    ip('rule add table 51820');
    await expectTold({ b: COUNT });
    ip('rule add table 7 priority 5');
    ip(`route add ${all} ${A} table 7`);
    await expectTold({ a: COUNT });
  });
});
