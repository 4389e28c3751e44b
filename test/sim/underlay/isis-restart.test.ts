// RFC 5306, from both sides.
import { describe, expect, test } from 'vitest';
import { TLV } from '../../../src/underlay/isis/packet/code-points.js';
import { seal } from '../../../src/underlay/isis/packet/authentication.js';
import { decodeHelloContent } from '../../../src/underlay/isis/packet/hello.js';
import { chain, IsisNetwork, pduOf, systemId } from '../../support/sim/isis.js';

const hellosOf = (link, router) =>
  link.sent
    .filter(({ from }) => from === router)
    .map(({ frame }) => pduOf(frame))
    .filter(({ kind }) => kind.endsWith('hello'));
const signalsOf = (link, router) =>
  hellosOf(link, router).map(({ tlvs }) => decodeHelloContent(tlvs).restart);

/** Requires that every route that any router computes meanwhile is as it was. */
function expectUndisturbed(network, restarting, ms) {
  const before = network.routers.map((router) => router.bierRoutes());
  for (const router of restarting) router.crash();
  network.advance(2000);
  for (const router of restarting) router.start(router.checkpoint);
  for (let elapsed = 0; elapsed < ms; elapsed += 20) {
    network.advance(20);
    network.routers.forEach((router, index) => {
      if (router.routing) expect(router.bierRoutes()).toEqual(before[index]);
    });
  }
  expect(network.routers.map((router) => router.bierRoutes())).toEqual(before);
  for (const router of network.routers) expect(router.lsps()).toEqual(network.routers[0].lsps());
}

describe.each(['point-to-point', 'broadcast'])('on %s links', (kind) => {
  function started(options = {}) {
    const made = chain([{}, {}, {}, {}], { network: kind, ...options });
    made.network.start(15_000);
    return made;
  }

  test.each([[[0]], [[1]], [[3]], [[1, 2]], [[0, 1, 2, 3]]])('routers %j restart unnoticed', (indexes) => {
    const { network, routers } = started();
    expectUndisturbed(
      network,
      indexes.map((index) => routers[index]),
      8000,
    );
  });

  test('lost requests are repeated', () => {
    const { network, routers, links } = started();
    for (const link of links.slice(0, 2)) link.loss = 1;
    network.clock.after(4500, () => links.forEach((link) => (link.loss = 0)));
    expectUndisturbed(network, [routers[1]], 5000);
  });

  test('the request is acknowledged, and then withdrawn', () => {
    const { network, routers, links } = started();
    links[0].sent.length = 0;
    expectUndisturbed(network, [routers[0]], 200);
    const requests = signalsOf(links[0], routers[0]).map((signal) => signal.requests);
    expect([requests.includes(true), requests.at(-1)]).toEqual([true, false]);
    const answer = signalsOf(links[0], routers[1]).find(({ acknowledges }) => acknowledges);
    expect(answer.acknowledges).toEqual({ neighbor: systemId(1), remainingTime: expect.any(Number) });
  });

  test('a neighbour that went meanwhile is dropped, and one that forgot this router is found again', () => {
    const { network, routers } = started();
    for (const index of [2, 3]) routers[index].crash();
    network.advance(120_000);
    routers[2].start(routers[2].checkpoint);
    network.advance(60_000);
    expect(routers[2].bierRoutes()).toEqual({ 1: [2], 2: [2] });
    expect(routers[0].bierRoutes()).toEqual({ 2: [2], 3: [2] });
  });

  /** A hello of router 1 that names no neighbour, as other implementations send them, or its usual one. */
  function signal({ routers, links }, flags, isBare) {
    const hello = hellosOf(links[0], routers[0]).at(-1);
    const dropped = [TLV.restart, TLV.padding, ...(isBare ? [TLV.lanNeighbors, TLV.threeWay] : [])];
    const tlvs = [
      ...hello.tlvs.filter(({ type }) => !dropped.includes(type)),
      { type: TLV.restart, value: Buffer.of(flags) },
    ];
    const initializing =
      isBare && kind === 'point-to-point' ? [{ type: TLV.threeWay, value: Buffer.of(1) }] : [];
    const pdu = seal({ ...hello, tlvs: [...tlvs, ...initializing] }, []);
    return { send: () => links[0].ports[0].sendPdu(pdu), holdMs: 1000 * hello.holdingTime };
  }

  test('a helper keeps the adjacency for one hold time, however often it is asked', () => {
    const made = started();
    const { network, routers, links } = made;
    const { send, holdMs } = signal(made, 1, true);
    routers[0].crash();
    routers[0].isis = {};
    links[0].sent.length = 0;
    for (let elapsed = 0; elapsed < holdMs - 1000; elapsed += 1000) {
      send();
      network.advance(1000);
    }
    expect(routers[3].bierRoutes()).toHaveProperty('1');
    const sent = links[0].sent.map(({ frame }) => pduOf(frame));
    expect(sent.map((pdu) => pdu.kind)).toContain('csnp');
    expect(sent.map(({ id }) => id)).toContain(`${systemId(4)}.00-00`);
    network.advance(3000);
    expect(routers[3].bierRoutes()).not.toHaveProperty('1');
  });

  test('a planned restart may take longer than the hold time', () => {
    const { network, routers } = started();
    routers[1].isis.announceAbsence(60);
    routers[1].crash();
    network.advance(55_000);
    expect(routers[0].bierRoutes()).toHaveProperty('4');
  });

  test('an adjacency is not used while the neighbour suppresses it', () => {
    const made = started();
    const { network, routers } = made;
    const [suppress, release] = [signal(made, 4, false), signal(made, 0, false)];
    routers[0].crash();
    routers[0].isis = {};
    suppress.send();
    network.advance(1000);
    expect(routers[1].bierRoutes()).not.toHaveProperty('1');
    release.send();
    network.advance(2000);
    expect(routers[1].bierRoutes()).toHaveProperty('1');
  });
});

/** Stops the router, and gives a function that sends its last hello with other restart flags. */
function impersonate(link, router) {
  const hello = hellosOf(link, router).at(-1);
  const others = hello.tlvs.filter(({ type }) => type !== TLV.restart && type !== TLV.padding);
  router.crash();
  router.isis = {};
  return (flags) => {
    const tlvs = [...others, { type: TLV.restart, value: Buffer.of(flags) }];
    router.ports[0].sendPdu(seal({ ...hello, tlvs }, []));
    router.network.advance(1000);
  };
}

test('the DIS follows the SA bit of a neighbour that routes the other family', () => {
  const { network, routers, links } = chain([{ prefix: '10.255.0.1', subDomains: [] }, {}], {
    network: 'broadcast',
  });
  network.start(15_000);
  const members = () => routers[1].isis.database().find(({ id }) => id === `${systemId(2)}.01-00`).neighbors;
  const sayHello = impersonate(links[0], routers[0]);
  sayHello(4);
  expect(members()).toHaveLength(1);
  sayHello(0);
  expect(members()).toHaveLength(2);
});

test.each(['point-to-point', 'broadcast'])('on a %s link, BFD runs with a suppressed neighbour', (kind) => {
  const { network, routers, links } = chain([{ isis: { bfd: true } }, { isis: { bfd: true } }], {
    network: kind,
  });
  let [listener, watched, isUsable] = [undefined, [], true];
  routers[1].monitorPeers = (_, given) => {
    listener = given;
    return { watch: (peers) => (watched = peers.map(({ peer }) => peer)), isUsable: () => isUsable };
  };
  const state = () => routers[1].isis.neighbors()[0].state;
  network.start(15_000);
  const sayHello = impersonate(links[0], routers[0]);
  sayHello(4);
  expect([watched, state()]).toEqual([['fe80::1'], 'up']);
  isUsable = false;
  listener.failed('fe80::1');
  expect(state()).toBe('down');
});

test('a border router leaks the same prefixes throughout', () => {
  const network = new IsisNetwork();
  const routers = [1, '1-2', 2].map((level) => network.router({ isis: { level } }));
  for (const index of [0, 1]) network.link(routers.slice(index, index + 2));
  network.start(15_000);
  const before = routers[2].bierRoutes();
  expect(before).toHaveProperty('1');
  routers[1].crash();
  routers[1].start(routers[1].checkpoint);
  for (let step = 0; step < 400; step++) {
    network.advance(5);
    expect(routers[2].bierRoutes()).toEqual(before);
  }
  expect(routers[1].isis.summary().settled).toBe(true);
});
