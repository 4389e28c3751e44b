import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { parseConfig } from '../../../src/config/load.js';
import { framesOf } from '../../../src/daemon/services/bmld-carrier.js';
import { encodeIpPacket } from '../../../src/net/ip-packet.js';
import { encodeIdentity } from '../../../src/overlay/bmld/extensions.js';
import { encodeMessage } from '../../../src/overlay/igmp-mld/messages.js';
import { over, spread } from '../../support/lab/encapsulations.js';
import { fragmentsOf } from '../../support/fragments.js';
import { sharedLab } from '../../support/lab/lab.js';
import { expectDelivery, expectWanted } from '../../support/lab/traffic.js';
import { relearnt } from '../../support/lab/restart.js';

// Static neighbours tell no router that another has stopped.
const lab = (php) => `
underlay: static
config:
  instances:
    - { name: red, bmld: {}, static-roots: 2001:db8:a:1::/64 }
    - { name: blue, bmld: {}, static-roots: 2001:db8:a:2::/64 }
routers: { a: , b: { php-request: ${php} } }
hosts: [red-source, red-tv, blue-source, blue-tv]
links:
  - { nodes: [a, b], capture: true }
  - { nodes: [a, red-source], instance: red }
  - { nodes: [b, red-tv], instance: red }
  - { nodes: [a, blue-source], instance: blue }
  - { nodes: [b, blue-tv], instance: blue }
`;

const named = ({ instances }, name) => instances.find((instance) => instance.name === name);

function exchange(config) {
  const [red, blue] = [named(config, 'red'), named(config, 'blue')];
  for (const key of ['source-address', 'static-roots', 'label'])
    [red[key], blue[key]] = [blue[key], red[key]];
}

/** Sends until the returned function is called, which resolves with how many datagrams each sender has sent. */
function keepSending(...senders) {
  let isOver = false;
  const sending = (async () => {
    let count = 0;
    for (; !isOver && count < 100_000; count++) {
      for (const sender of senders) await sender.send();
      await new Promise((resolve) => setTimeout(resolve, 1));
    }
    return count;
  })();
  return () => ((isOver = true), sending);
}

describe.each(spread('bierv6', 'mpls'))('over $encapsulation', (row) => {
  const net = sharedLab(over(row, lab(row.isRfc8296)));
  const mismatches = async (router) => (await net.show(router, 'bmld')).flatMap((each) => each.mismatches);
  const counter = async (router, name) => (await net.show(router, 'counters'))[name];

  /** Each VPN sends to a group of each family, and has a receiver for both. */
  async function streams() {
    const all = [];
    for (const group of ['239.1.1.1', 'ff15::1']) {
      for (const vpn of ['red', 'blue'])
        all.push({
          source: await net.sender(`${vpn}-source`, group),
          tv: await net.receiver(`${vpn}-tv`, group),
        });
    }
    const reach = () => Promise.all(all.map(({ source, tv }) => source.reach(tv)));
    await reach();
    const stop = keepSending(...all.map(({ source }) => source));
    const leaked = () => all.map(({ source, tv }) => tv.numbers().length - tv.numbers(source).length);
    return { all, reach, stop, leaked };
  }

  const restartWith = (signal) => async (router, edit) => {
    await net.stop(router, signal);
    net.editConfig(router, edit);
    await net.start(router);
  };
  const reload = (router, edit) => net.reload(router, edit);

  // test/sim/overlay/vpn-names.test.ts has every way in either order.
  test.each([
    ['a reload', 'a', reload],
    ['a reload', 'b', reload],
    row.isRfc8296 ? ['a stop', 'a', restartWith('SIGTERM')] : ['kill -9', 'b', restartWith('SIGKILL')],
  ])('an exchange of identities by %s, at %s first, leaks nothing', async (_, first, change) => {
    const second = first === 'a' ? 'b' : 'a';
    const { reach, stop, leaked } = await streams();
    await change(first, exchange);
    for (const router of [first, second]) await expect.poll(() => mismatches(router)).not.toEqual([]);
    await expectWanted(net, 'a', { instance: 'red', group: '239.1.1.1' }, []);
    await change(second, exchange);
    await reach();
    await stop();
    expect(leaked()).toEqual([0, 0, 0, 0]);
    for (const router of [first, second]) await expect.poll(() => mismatches(router)).toEqual([]);
  });

  test('a leaf drops what a root without its daemon goes on sending, and a restart loses nothing', async () => {
    const first = await streams();
    await net.kill('a');
    await net.reload('b', exchange);
    await expect.poll(() => counter('b', 'egress-wrong-vpn')).toBeGreaterThan(0);
    await restartWith('SIGTERM')('b', () => undefined);
    await expect.poll(() => mismatches('b')).not.toEqual([]);
    await net.reload('b', exchange);
    await first.reach();
    const before = await first.stop();

    const stop = keepSending(...first.all.map(({ source }) => source));
    await net.kill('b');
    for (const router of ['a', 'b']) await net.start(router);
    for (const router of ['a', 'b']) await relearnt(net, router);
    const count = await stop();
    const got = () => first.all.map(({ source, tv }) => tv.numbers(source).filter((n) => n >= before).length);
    await expect.poll(got).toEqual([count, count, count, count]);
    expect(first.leaked()).toEqual([0, 0, 0, 0]);
  });

  test.each([
    ['0.0.0.0', '239.255.98.2', '239.9.9.9'],
    ['2001:db8::2', 'ff15::b1e:2', 'ff15::9'],
  ])('a report from %s counts although it comes in fragments', async (source, destination, group) => {
    const config = parseConfig(readFileSync(net.paths('b').config), 'b.yaml');
    const value = encodeIdentity({ subDomain: 1, bfrId: 2, prefix: config.bier.prefix });
    const records = [{ type: 'to-exclude', group, sources: [] }];
    const report = { kind: 'report', records, extensions: [{ type: 65534, value }] };
    const packet = encodeIpPacket(encodeMessage(report, { source, destination, ttl: 64 }));
    // The daemon's own veth takes whole BIER frames.
    const journal = readFileSync(`${net.paths('b').stateDir}/journal.json`, 'utf8');
    const [, daemonPort] = /"outer": ?"(bierd-\w+)"/.exec(journal);
    const socket = await net.packetSocket('b', { interface: daemonPort });
    for (const fragment of fragmentsOf(packet, 16).reverse())
      for (const frame of framesOf(config.bier, named(config, 'red'), fragment, [1])) socket.send(frame);
    await expectWanted(net, 'a', { instance: 'red', group }, [2]);
  });

  test('static flows alone stay out of a VPN with another name, until vpn-name says that it is the same', async () => {
    const group = '232.1.1.1';
    const [source, tv] = [await net.sender('red-source', group), await net.receiver('red-tv', group)];
    await net.reload('b', (config) => {
      const joins = { group, interface: 'to-red-tv' };
      Object.assign(named(config, 'red'), { name: 'green', bmld: [], 'static-joins': joins });
    });
    const stop = keepSending(source);
    await restartWith('SIGTERM')('a', (config) => {
      Object.assign(named(config, 'red'), { bmld: [], 'static-flows': { group, 'bfr-ids': 2 } });
    });
    await expect.poll(() => net.log('a')).toMatch(/VPN mismatch.*red.*green|red.*green.*VPN mismatch/);
    expect(net.log('b')).toMatch(/VPN mismatch.*green.*red|green.*red.*VPN mismatch/);
    expect((await net.bierctl('b', 'show', 'bmld')).stdout).toMatch(
      /green: VPN mismatches\n.*\n +1 .* green +red +its data is dropped/,
    );
    await stop();
    expect(tv.numbers()).toEqual([]);
    await net.reload('b', (config) => (named(config, 'green')['vpn-name'] = 'red'));
    await expectDelivery(source, [tv]);
  });

  test('a change from any source to 700 named ones loses no packet of a wanted source', async () => {
    const group = '239.7.7.7';
    const [source, tv] = [await net.sender('blue-source', group), await net.receiver('blue-tv', group)];
    const sources = [...Array.from({ length: 699 }, (_, n) => `10.0.${n >> 8}.${n & 255}`), source.source];
    const join = (list) => (config) => {
      named(config, 'blue')['static-joins'] = list.map((each) => ({
        source: each,
        group,
        interface: 'to-blue-tv',
      }));
    };
    await net.reload('b', join(sources));
    const anySource = { instance: 'blue', group };
    await expectWanted(net, 'a', anySource, [2]);
    await source.reach(tv);
    // This socket leaves the static joins as all that is wanted.
    const viewer = await net.receiver('blue-tv', group, { source: source.source });
    const core = await net.capture('a', 'b');
    const stop = keepSending(source);
    tv.leave();
    await expectWanted(net, 'a', anySource, []);
    await source.reach(viewer);
    const count = await stop();
    await expect.poll(() => viewer.numbers(source).length).toBe(count);
    expect(Math.max(...core.frames.map(({ bytes }) => bytes.length - 14))).toBeLessThanOrEqual(1280);
  });
});
