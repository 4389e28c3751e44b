// Tables that take several turns to go through, while the sessions change: A - reflector - C.
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { unicastRoute } from '../../../src/bgp/client.js';
import { formatPrefix } from '../../../src/net/address.js';
import { bgpConfig, BgpNetwork } from '../../support/sim/bgp.js';
import { seededRandom } from '../../support/random.js';

const [A, R, C] = ['2001:db8::1', '2001:db8::2', '2001:db8::3'];
const SIZE = 2000;
const ALL = Array.from({ length: SIZE }, (_, n) => ({
  address: `2001:db8:${(1 + n).toString(16)}::`,
  length: 48,
}));

function configOf(address, neighbor) {
  const neighbors = (address === R ? [A, C] : [R]).map((each) => {
    return { address: each, as: 65000, 'route-reflector-client': address === R, ...neighbor };
  });
  return bgpConfig(address, { as: 65000, 'router-id': `192.0.2.${address.at(-1)}`, neighbors });
}

function build(neighbor = {}) {
  const network = new BgpNetwork();
  network.clock.msPerReading = 0.5;
  const reflector = network.add(R, configOf(R, neighbor));
  const watched = new Map();
  network
    .add(C, configOf(C, neighbor))
    .client()
    .watchLearnt('ipv6-unicast', ({ key, paths: [best] }) => {
      if (best) watched.set(key, best.attributes.med);
      else watched.delete(key);
    });
  const start = (prefixes, med, restart?) => {
    const client = network.add(A, configOf(A, neighbor), restart).client();
    client.originateOnly(prefixes.map((prefix) => unicastRoute(prefix, { med })));
  };
  return { network, reflector, watched, start };
}

const tableOf = (prefixes, med) => new Map(prefixes.map((prefix) => [formatPrefix(prefix), med]));

test.each([true, false])('only the last session counts, with graceful-restart %s', (isGraceful) => {
  const random = seededRandom(3);
  const { network, reflector, watched, start } = build({ 'graceful-restart': isGraceful });
  const restart = { neighbors: [R], isIgpReady: () => true, resumed() {} };
  start(ALL, 0);
  for (let round = 1; round <= 24; round++) {
    const prefixes = ALL.filter(() => random() < 0.7);
    network.kill(A);
    start(prefixes, round, random() < 0.7 ? restart : undefined);
    network.clock.advance(400 * random());
    if (random() < 0.3) network.setCost(A, 1 + round);
    if (round % 4 !== 0) continue;
    network.clock.advance(20_000);
    expect(watched).toEqual(tableOf(prefixes, round));
    expect(reflector.neighbors()[0]).toMatchObject({ received: prefixes.length, stale: 0 });
  }
});

test('routes that wait to be swept do not count towards the limit', () => {
  const { network, reflector, watched, start } = build();
  const half = SIZE / 2;
  reflector.reconfigure(configOf(R, { 'max-prefixes': half }));
  // The sweep of the old routes has to pass these first.
  const filler = Array.from({ length: 20_000 }, (_, n) => ({
    address: `fd00:${n.toString(16)}::1`,
    length: 128,
  }));
  reflector.client().originateOnly(filler.map((prefix) => unicastRoute(prefix, {})));
  start(ALL.slice(0, half), 0);
  network.clock.advance(20_000);
  network.kill(A);
  start(ALL.slice(half), 1);
  network.clock.advance(20_000);
  expect(reflector.counters['bgp-prefix-limit']).toBe(0);
  expect(watched.size).toBe(half + filler.length);
});

test('a new export filter reaches every route, though the last is still being applied', () => {
  const { network, reflector, watched, start } = build();
  start(ALL, 0);
  network.clock.advance(20_000);
  for (const med of [5, 6]) {
    reflector.reconfigure(configOf(R, { export: [{ med }] }));
    network.clock.advance(30);
    expect(new Set(watched.values()).size).toBeGreaterThan(1);
  }
  network.clock.advance(20_000);
  expect(watched).toEqual(tableOf(ALL, 6));
});

test('a held route stays until its last holder lets go, and is no learnt route', () => {
  const { network, reflector, watched } = build();
  const client = reflector.client();
  const learnt = [];
  client.watchLearnt('ipv6-unicast', (destination) => learnt.push(destination));
  const [first, second] = [1, 2].map((med) => client.hold(unicastRoute(ALL[0], { med })));
  first.release();
  network.clock.advance(5000);
  expect(watched).toEqual(tableOf([ALL[0]], 2));
  second.release();
  network.clock.advance(5000);
  expect([watched.size, learnt]).toEqual([0, []]);
});

function liveBytes() {
  setFlagsFromString('--expose-gc');
  runInNewContext('gc')();
  return process.memoryUsage().heapUsed;
}

test('a peer that stops reading during a review costs no memory for each change, and misses none', () => {
  const { network, reflector, watched } = build();
  const client = reflector.client();
  // A message for each route, so that the table overfills the connection.
  const routes = ALL.map((prefix, med) => unicastRoute(prefix, { med }));
  client.originateOnly(routes);
  network.clock.advance(20_000);
  const pipe = [...network.pipes].find(({ localAddresses }) => localAddresses[0] === C);
  pipe.stalled = true;
  reflector.reconfigure(configOf(R, { export: [{ 'local-pref': 7 }] }));
  network.clock.advance(10_000);

  const before = liveBytes();
  for (let round = 0; round < 100; round++) {
    for (const route of routes) {
      client.withdraw(route.family, route.nlri);
      client.originate(route);
    }
  }
  expect(liveBytes() - before).toBeLessThan(5e6);

  const kept = routes.filter((_, index) => index % 2 === 0);
  client.originateOnly(kept);
  pipe.stalled = false;
  network.clock.advance(20_000);
  expect(watched).toEqual(new Map(kept.map((_, n) => [formatPrefix(ALL[2 * n]), 2 * n])));
  expect(reflector.neighbors()[1]).toMatchObject({ timesEstablished: 1, advertised: kept.length });
});
