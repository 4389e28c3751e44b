// The procedures on trees too large for a lab, and with responders that say less than bierd's.
import { expect, it } from 'vitest';
import { decodeEcho } from '../../../src/oam/echo.js';
import { Ping } from '../../../src/oam/ping.js';
import { respond } from '../../../src/oam/responder.js';
import { mappingsOf } from '../../../src/oam/router.js';
import { Session } from '../../../src/oam/session.js';
import { traceTree as trace } from '../../../src/oam/trace.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

const addressOf = (id) => `2001:db8::${id}`;
const parentOf = (id) => Math.floor((id - 2) / 8) + 1;
const isBelow = (id, top) => id === top || (id > top && isBelow(parentOf(id), top));
const range = (first, last) => Array.from({ length: last - first + 1 }, (_, index) => first + index);

/** Router 1 is the root, each router has eight children, and its number is its BFR-id. */
function routerOf(id) {
  const bift = ({ set, bsl }) =>
    range(8 * id - 6, 8 * id + 1).map((child) => ({
      neighbor: { address: addressOf(child) },
      nextHop: { address: addressOf(child), mtu: 1500 },
      bfrIds: range(set * bsl + 1, (set + 1) * bsl).filter((each) => isBelow(each, child)),
    }));
  return { prefix: addressOf(id), bift };
}

/** `deliver` turns each reply into those that arrive. */
async function simulate(targets, procedure, deliver = (reply) => [reply]) {
  const clock = new VirtualClock();
  const lengths = [];
  const forward = (id, bits, ttl, message) => {
    const router = routerOf(id);
    if (ttl === 0 || bits.bfrIds.includes(id)) {
      const arrival = {
        subDomain: { id: 0, bfrId: id },
        header: { bits, entropy: 0 },
        source: addressOf(1),
        message,
      };
      const answer = respond(arrival, { router, interfaceAddress: router.prefix, unixMs: 0 });
      for (const reply of answer ? deliver(decodeEcho(answer.message), id) : []) {
        clock.after(3, () => session.take(reply, router.prefix));
      }
    }
    for (const { address, egress } of ttl > 0 ? mappingsOf(router, bits, 0) : []) {
      forward(Number(address.split('::')[1]), egress, ttl - 1, message);
    }
  };
  const transport = {
    form: 'ping-28',
    payloadLength: (length) => length,
    packetLength: (length) => length + 100,
    send({ bits, ttl }, message) {
      lengths.push(message.length + 100);
      forward(1, bits, ttl, message);
    },
  };
  const session = new Session(
    { clock, transport, prefix: addressOf(1), unixMs: () => 0 },
    7,
    new AbortController().signal,
  );
  const directory = { nameOf: () => undefined, bfer: () => undefined, lostLinks: () => [] };
  const bift = { subDomain: { id: 0, bfrId: 1 }, length: { bsl: 64, maxSi: 15 } };
  let result;
  void procedure({
    ...bift,
    session,
    router: routerOf(1),
    directory,
    targets,
    entropy: 0,
    size: 0,
    timeoutMs: 20,
    maxTtl: 30,
  }).then((value) => (result = value));
  while (!result && clock.now() < 10_000) {
    await new Promise(setImmediate);
    clock.advance(1);
  }
  return { ...result, lengths };
}

const edgesOf = ({ address, next }) =>
  next.flatMap((hop) => [`${address} ${hop.address}`, ...edgesOf(hop)]).sort();
const edgesTo = (ids) => ids.map((id) => `${addressOf(parentOf(id))} ${addressOf(id)}`).sort();

it('traces 300 routers in five sets, with requests that fit any link', async () => {
  const { tree, targets, lengths } = await simulate(range(2, 300), trace);
  expect(edgesOf(tree)).toEqual(edgesTo(range(2, 300)));
  expect(targets.filter(({ status }) => status === 'reached')).toHaveLength(299);
  expect(Math.max(...lengths)).toBeLessThanOrEqual(1280);
});

it.each(['incoming', 'downstream-mapping'])('traces through responders that send no %s TLV', async (left) => {
  const without = (reply) => [{ ...reply, tlvs: reply.tlvs.filter(({ type }) => type !== left) }];
  const { tree } = await simulate([10, 11, 20, 80], trace, without);
  expect(edgesOf(tree)).toEqual(edgesTo([2, 3, 10, 11, 20, 80]));
});

it('asks again when a reply is lost', async () => {
  const heard = new Set();
  const { tree } = await simulate([10, 20], trace, (reply, id) =>
    heard.has(id) ? [reply] : (heard.add(id), []),
  );
  expect(edgesOf(tree)).toEqual(edgesTo([2, 3, 10, 20]));
  expect(tree.next.map(({ returnCode }) => returnCode)).toEqual([5, 5]);
});

it.each([
  [50, { status: 'reached' }],
  [Infinity, { status: 'lost', reason: 'refused' }],
])('with a BIFT that differs from its report for %d ms, a BFER is %o', async (ms, outcome) => {
  const lagging = (run) => {
    const isWithdrawn = (bfrId) => bfrId === 11 && run.session.host.clock.now() < ms;
    const bift = (...args) =>
      run.router
        .bift(...args)
        .map((row) => ({ ...row, bfrIds: row.bfrIds.filter((id) => !isWithdrawn(id)) }));
    return trace({ ...run, router: { ...run.router, bift } });
  };
  expect((await simulate([10, 11], lagging)).targets[0]).toMatchObject({ bfrId: 10, ...outcome });
});

it('counts loss and duplicates, and ignores replies to other requests', async () => {
  const ping = async (run) => {
    for await (const event of new Ping(run, 4, 10).events()) if (event.type === 'result') return event.result;
  };
  const deliver = (reply, id) => {
    if (id === 2) return [reply, reply];
    return [reply.sequence === 2 ? { ...reply, sequence: 99 } : reply];
  };
  expect((await simulate([2, 3], ping, deliver)).targets).toMatchObject([
    { received: 4, duplicates: 4, lossPercent: 0, rttMs: { min: 3, average: 3, max: 3 } },
    { received: 3, duplicates: 0, lossPercent: 25 },
  ]);
});

it('knows a BFER that leaves its BFR-id out, by its only bit or by its address', async () => {
  const anonymous = (reply) => [
    { ...reply, tlvs: reply.tlvs.filter(({ type }) => type !== 'responder-bfer') },
  ];
  const bfer = (id) => (id === 2 ? { address: addressOf(2), php: false } : undefined);
  const knowingTwo = (run) => ({ ...run, directory: { ...run.directory, bfer } });
  const ping = async (run) => {
    for await (const { result } of new Ping(knowingTwo(run), 1, 10).events()) if (result) return result;
  };
  for (const procedure of [ping, (run) => trace(knowingTwo(run))]) {
    const { targets } = await simulate([2, 10], procedure, anonymous);
    expect(targets.map(({ status }) => status)).toEqual(['reached', 'reached']);
  }
});
