// Routes by next-hop objects, against the kernel, in a namespace of this process's own.
import { execFileSync } from 'node:child_process';
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { InterfaceMonitor } from '../../../src/linux/interface-monitor.js';
import { enterNewNamespace } from '../../../src/linux/namespace.js';
import { Netlink } from '../../../src/linux/netlink.js';
import { lookUpPaths } from '../../../src/linux/next-hops.js';
import { flushRoutes } from '../../../src/linux/routes.js';
import { writeSysctl } from '../../../src/linux/sysctl.js';
import { parsePrefix } from '../../../src/net/address.js';
import { ROUTE_OWNERS } from '../../../src/rib/kernel-routes.js';
import { NextHopResolver } from '../../../src/rib/next-hop-resolver.js';
import { NextHopTracker } from '../../../src/rib/next-hop-tracker.js';
import { systemClock } from '../../../src/util/clock.js';

const ip = (...lines) => execFileSync('ip', ['-batch', '-'], { input: lines.join('\n'), encoding: 'utf8' });
const log = { info() {}, warn() {} };
const IPV4 = { prefix: '10.9.0.0/16', address: '10.9.0.9', learnt: '10.8.0.0/16' };
const IPV6 = { prefix: '2001:db8:9::/48', address: '2001:db8:9::9', learnt: '2001:db8:8::/48' };
const CASES = [
  { ...IPV4, gateways: ['10.0.1.2', '10.0.2.2'] },
  { ...IPV4, gateways: ['fe80::1', 'fe80::2'] },
  { ...IPV6, gateways: ['fe80::1', 'fe80::2'] },
].flatMap((each) => [0, 1].map((compat) => ({ ...each, compat })));

describe.each(CASES)('$prefix via $gateways, nexthop_compat_mode=$compat', (each) => {
  const { prefix, address, learnt, gateways, compat } = each;
  const [VIA_A, VIA_B] = [`a ${gateways[0]}`, `b ${gateways[1]}`];
  const family = address.includes(':') ? '-6' : '-4';
  const addBlackhole = (id) => execFileSync('ip', [family, 'nexthop', 'replace', 'id', id, 'blackhole']);
  let netlink, monitor;

  beforeEach(async () => {
    enterNewNamespace();
    writeSysctl('net/ipv4/nexthop_compat_mode', compat);
    ip('link set lo up');
    for (const [index, name] of ['a', 'b'].entries()) {
      ip(
        `link add name ${name} index ${10 + index} up type veth peer name far-${name} index ${20 + index}`,
        `link set far-${name} up`,
        `address add 10.0.${index + 1}.1/24 dev ${name}`,
        `neighbor add ${gateways[index]} lladdr 02:00:00:00:00:0${index} dev ${name}`,
      );
    }
    netlink = new Netlink();
    monitor = new InterfaceMonitor(netlink);
    await expect.poll(() => monitor.get('a').up && monitor.get('b').up).toBe(true);
    ip(
      `nexthop add id 1 via ${gateways[0]} dev a`,
      `nexthop add id 2 via ${gateways[1]} dev b`,
      'nexthop add id 10 group 1/2',
      `route add ${prefix} nhid 10`,
    );
    onTestFinished(() => [monitor, netlink].forEach((opened) => opened.close()));
  });

  const pathsVia = (id) => {
    ip(`route replace ${prefix} nhid ${id}`);
    const nameOf = (ifindex) => monitor.all().find((device) => device.ifindex === ifindex).name;
    return lookUpPaths(netlink, address).map(({ ifindex, gateway }) => `${nameOf(ifindex)} ${gateway}`);
  };

  it('a lookup gives every member of a group, and nothing for a blackhole', () => {
    ip('nexthop add id 11 group 1,5/2,1', 'nexthop add id 12 group 1/2 type resilient buckets 8');
    execFileSync('ip', [family, 'nexthop', 'add', 'id', '3', 'dev', 'a']);
    addBlackhole('4');
    ip('nexthop add id 13 group 4');
    for (const group of [10, 11, 12]) expect(pathsVia(group)).toEqual([VIA_A, VIA_B]);
    expect([2, 3, 4, 13].map(pathsVia)).toEqual([[VIA_B], ['a undefined'], [], []]);
  });

  /** Changes only the objects, never the route. */
  async function expectToFollow(paths) {
    const expectAfter = (line, wanted) => (ip(line), expect.poll(paths, { message: line }).toEqual(wanted));
    await expect.poll(paths).toEqual([VIA_A, VIA_B]);
    await expectAfter('nexthop replace id 10 group 2', [VIA_B]);
    addBlackhole('2');
    await expect.poll(paths).toEqual([]);
    await expectAfter(`nexthop replace id 2 via ${gateways[1]} dev b`, [VIA_B]);
    await expectAfter('nexthop replace id 10 group 1/2', [VIA_A, VIA_B]);
    // The kernel deletes an object whose link has lost its carrier, and does not report that.
    await expectAfter('link set far-b down', [VIA_A]);
    await expectAfter('nexthop delete id 1', []);
  }

  it("a BIER neighbour's next hops follow the objects", async () => {
    const resolver = new NextHopResolver({ netlink, monitor }, () => undefined, log);
    onTestFinished(() => resolver.close());
    resolver.setCorePorts(['a', 'b']);
    resolver.setTables([{ subDomain: 1, bsl: 256, routes: [{ bfrId: 2, neighbors: [{ address }] }] }]);
    await expectToFollow(() =>
      resolver.resolution(address).nextHops.map((hop) => `${hop.interface} ${hop.address}`),
    );
  });

  it("a BGP route's gateways follow the objects", async () => {
    const host = {
      clock: systemClock,
      log,
      netlink,
      interfaces: { all: () => monitor.all(), onChanged: (listener) => monitor.changed.add(listener) },
      restart: { isPending: () => false },
      claimRoutes() {},
    };
    const listener = { isVpnPort: () => false, costsChanged() {} };
    const tracker = new NextHopTracker(host, ROUTE_OWNERS.bgp, () => undefined, listener);
    onTestFinished(() => tracker.close());
    tracker.setRoute(parsePrefix(learnt), address);
    await expectToFollow(() =>
      JSON.parse(execFileSync('ip', ['-json', family, 'route', 'show', learnt]))
        .flatMap((route) => route.nexthops ?? route)
        .map(({ dev, gateway, via }) => `${dev} ${gateway ?? via.host}`)
        .sort(),
    );
  });

  it("a flush takes a protocol's route by an object, and leaves another's", () => {
    ip(`route add ${learnt} nhid 10 proto 201 metric 1115`, `route add ${learnt} nhid 10 proto 12 metric 9`);
    flushRoutes(netlink, 201);
    const left = JSON.parse(execFileSync('ip', ['-json', family, 'route', 'show', learnt]));
    expect(left.map(({ metric }) => metric)).toEqual([9]);
  });
});
