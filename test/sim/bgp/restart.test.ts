// RFC 4724, from both sides: A - reflector - C.
import { expect, test } from 'vitest';
import { encodeNotification } from '../../../src/bgp/codec/message.js';
import { notification } from '../../../src/bgp/codec/notification.js';
import { decodeOpen, encodeOpen } from '../../../src/bgp/codec/open.js';
import { bgpConfig, BgpNetwork, hex } from '../../support/sim/bgp.js';

const [A, R, C] = ['2001:db8::1', '2001:db8::2', '2001:db8::3'];
const [KEPT, DROPPED] = ['198.51.100.0/24', '2001:db8:99::/48'];

function configOf(address, networks = [], neighbor = {}) {
  const neighbors = (address === R ? [A, C] : [R]).map((each) => {
    return { address: each, as: 65000, 'route-reflector-client': address === R, ...neighbor };
  });
  return bgpConfig(address, { as: 65000, 'router-id': `192.0.2.${address.at(-1)}`, neighbors, networks });
}

function started(neighbor = {}) {
  const network = new BgpNetwork();
  network.add(A, configOf(A, [KEPT, DROPPED], neighbor));
  network.add(R, configOf(R));
  const watcher = network.add(C, configOf(C));
  network.clock.advance(2000);
  const routes = () => watcher.routes().map(({ route }) => route);
  expect(routes()).toEqual([KEPT, DROPPED]);
  const withdrawn = [];
  for (const family of ['ipv4-unicast', 'ipv6-unicast']) {
    watcher
      .client()
      .watch(family, ({ nlri, paths }) => paths.length === 0 && withdrawn.push(nlri.prefix.address));
  }
  return { network, routes, withdrawn };
}

const restartWith = (...neighbors) => ({ neighbors, isIgpReady: () => true, resumed() {} });

test('routes outlast a restart, and those not sent again go at the End-of-RIB', () => {
  const { network, routes, withdrawn } = started();
  network.kill(A);
  network.clock.advance(60_000);
  expect(network.speakers.get(R).neighbors()[0]).toMatchObject({ received: 2, stale: 2 });
  network.add(A, configOf(A, [KEPT]), restartWith(R));
  network.clock.advance(2000);
  expect([routes(), withdrawn]).toEqual([[KEPT], ['2001:db8:99::']]);
  expect(network.speakers.get(R).neighbors()[0]).toMatchObject({ received: 1, stale: 0 });
});

test('a new session replaces one whose end went unnoticed, and its routes stay', () => {
  const { network, routes, withdrawn } = started();
  const old = [...network.pipes].find(({ other }) => other.localAddresses[0] === A);
  old.stalled = true;
  network.kill(A);
  network.add(A, configOf(A, [KEPT]), restartWith(R));
  network.clock.advance(2000);
  expect([routes(), withdrawn]).toEqual([[KEPT], ['2001:db8:99::']]);
  expect(network.speakers.get(R).neighbors()[0]).toMatchObject({ state: 'established', timesEstablished: 2 });
  expect(old.isOpen).toBe(false);
  expect(
    network.logs.filter(({ address, message }) => address === R && message === 'session down'),
  ).toMatchObject([{ fields: { reason: 'the neighbour has restarted' } }]);
});

test('a connection that crossed with the established one does not replace it', () => {
  const { network, withdrawn } = started();
  const late = network.dial(A, R);
  const families = ['ipv4-unicast'];
  const gracefulRestart = { isRestarting: true, seconds: 120, families, forwarding: [] };
  late.write(
    encodeOpen({
      as: 65000,
      holdSeconds: 90,
      routerId: '192.0.2.1',
      families,
      extendedNextHop: [],
      gracefulRestart,
    }),
  );
  network.clock.advance(100);
  late.write(encodeNotification(notification('connection collision')));
  network.clock.advance(2000);
  expect(withdrawn).toEqual([]);
  expect(network.speakers.get(R).neighbors()[0]).toMatchObject({ state: 'established', timesEstablished: 1 });
});

test('routes that are still stale go at a second restart', () => {
  const { network, routes } = started();
  network.kill(A);
  network.add(A, configOf(A, [KEPT]), { ...restartWith(R), isIgpReady: () => false });
  network.clock.advance(2000);
  expect(network.speakers.get(R).neighbors()[0]).toMatchObject({ state: 'established', stale: 2 });
  network.kill(A);
  network.clock.advance(100);
  expect(routes()).toEqual([]);
});

test('a reflector sends nothing until it has heard every client, or for 60 s', () => {
  const { network, routes, withdrawn } = started();
  network.kill(R);
  network.kill(A);
  network.add(R, configOf(R), restartWith(A, C));
  network.clock.advance(59_000);
  expect(withdrawn).toEqual([]);
  network.clock.advance(2000);
  expect(routes()).toEqual([]);
});

test.each([
  ['after the restart time', 121_000, {}, (network) => network.kill(A)],
  ['at once after a NOTIFICATION', 100, {}, (network) => network.remove(A)],
  ['at once without the capability', 100, { 'graceful-restart': false }, (network) => network.kill(A)],
])('routes go %s', (_, ms, neighbor, end) => {
  const { network, routes } = started(neighbor);
  end(network);
  network.clock.advance(ms);
  expect(routes()).toEqual([]);
});

test('a cold start does not claim to have kept forwarding', () => {
  const { network, routes, withdrawn } = started();
  network.kill(A);
  network.clock.advance(100);
  network.add(A, configOf(A, [KEPT]));
  network.clock.advance(2000);
  expect([routes(), withdrawn]).toEqual([[KEPT], expect.arrayContaining(['2001:db8:99::'])]);
});

test('the capability has the layout of RFC 4724 §3', () => {
  const families = ['ipv4-unicast', 'ipv6-unicast'];
  const gracefulRestart = { isRestarting: true, seconds: 120, families, forwarding: ['ipv6-unicast'] };
  const bytes = encodeOpen({
    as: 1,
    holdSeconds: 9,
    routerId: '192.0.2.1',
    families,
    extendedNextHop: [],
    gracefulRestart,
  });
  expect(bytes.includes(hex('40 0a 8078 0001 01 00 0002 01 80'))).toBe(true);
  expect(decodeOpen(bytes.subarray(19)).gracefulRestart).toEqual(gracefulRestart);
});
