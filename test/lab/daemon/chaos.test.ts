// Links flap, daemons die and joins churn under traffic. `make soak` runs more rounds, from a new seed.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { namespacePath } from '../../../src/lab/places.js';
import { ip } from '../../../src/lab/tools.js';
import { over, spread } from '../../support/lab/encapsulations.js';
import { biftInKernel, descriptorsOf, flowsInKernel } from '../../support/lab/kernel-maps.js';
import { startLab } from '../../support/lab/lab.js';
import { expectDelivery, expectWanted } from '../../support/lab/traffic.js';
import { seededRandom } from '../../support/random.js';

const SEED = Number(process.env.CHAOS_SEED ?? 1);
const ROUNDS = Number(process.env.CHAOS_ROUNDS ?? 2);
const [ROW] = spread('bierv6');
const BSL = 256;
/** V8 grows its heap in steps. A leak shows against this in a long run. */
const MEMORY_SLACK_KB = 48 * 1024;

// A leave can die with its link or its daemon. Only its expiry then clears the bit, so that is made short.
const LAB = `
config: { instances: [{ name: public, bmld: { query-interval: 6s, query-response-interval: 1s } }] }
routers: { head: { bfr-id: 1 }, hub: {}, east: { bfr-id: 2 }, west: { bfr-id: 300 } }
hosts: [studio, tv1, tv2]
links: [[head, hub], [hub, east], [hub, west], [east, west], [head, west], [head, studio], [east, tv1], [west, tv2]]
`;
const ROUTERS = ['head', 'hub', 'east', 'west'];
/** The others are killed, so it is their memory that could not show a leak. */
const SURVIVORS = ['head', 'west'];
const CORE_LINKS = [
  ['head', 'hub'],
  ['hub', 'east'],
  ['hub', 'west'],
  ['east', 'west'],
  ['head', 'west'],
];
const BFR_IDS = { tv1: 2, tv2: 300 };
const GROUPS = ['239.1.1.1', '239.1.1.2', 'ff15::1:1', 'ff15::1:2'];

function residentKb(pid) {
  return Number(/^VmRSS:\s*(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]);
}

function mischiefIn(lab, viewers, pick) {
  const down = new Set();
  const toggleLink = async (link = pick(CORE_LINKS)) => {
    const wasDown = down.delete(link);
    if (!wasDown) down.add(link);
    await lab.link(...link, wasDown ? 'up' : 'down');
  };
  const toggleJoin = () => {
    const viewer = pick(viewers);
    viewer.socket[viewer.isJoined ? 'leave' : 'join']();
    viewer.isJoined = !viewer.isJoined;
  };
  const mortal = () => pick(ROUTERS.filter((router) => !SURVIVORS.includes(router)));
  const killDaemon = async (router = mortal()) => {
    await lab.kill(router);
    await toggleLink();
    await lab.start(router);
  };
  const stopDaemon = () => lab.restart(mortal());
  // More netlink events than a stopped daemon's sockets hold, with a real change among them.
  const overflowNetlink = async (router = pick(ROUTERS)) => {
    const routes = Array.from({ length: 3000 }, (_, index) => `blackhole 2001:db8:ee::${index}`);
    const commands = ['add', 'del'].flatMap((verb) => routes.map((route) => `route ${verb} ${route}`));
    process.kill(lab.pid(router), 'SIGSTOP');
    try {
      await ip(commands, namespacePath(lab.name, router));
      await toggleLink(pick(CORE_LINKS.filter((link) => link.includes(router))));
    } finally {
      process.kill(lab.pid(router), 'SIGCONT');
    }
  };
  const reload = () => lab.reload(pick(ROUTERS));
  return {
    actions: [
      killDaemon,
      stopDaemon,
      overflowNetlink,
      reload,
      ...Array(4).fill(toggleLink),
      ...Array(10).fill(toggleJoin),
    ],
    mend: () => Promise.all([...down].map((link) => toggleLink(link))),
  };
}

async function expectMapsAsWanted(lab, router) {
  const both = async () => {
    const [flows, routes] = await Promise.all([lab.show(router, 'flows'), lab.show(router, 'routes')]);
    const own = lab.router(router).subDomains[0].bfrId;
    const line = ({ source = '*', group, bfrIds, ports }) =>
      `${source} ${group} ${bfrIds.filter((bfrId) => bfrId !== own)} ${ports.length}`;
    const paths = routes.flatMap(({ bfrId, neighbors }) => neighbors.map((address) => `${bfrId} ${address}`));
    expect(new Set(routes.map(({ bfrId }) => bfrId)).size).toBe(own ? 2 : 3);
    expect(flowsInKernel(lab.pid(router), BSL)).toEqual(flows.map(line).sort());
    expect(biftInKernel(lab.pid(router), BSL, ROW.core)).toEqual(paths.sort());
    return true;
  };
  await expect.poll(both, { message: `the maps of ${router}` }).toBe(true);
}

async function expectExactDelivery(lab, senders, viewers) {
  for (const sender of senders) {
    const watching = viewers.filter(({ socket, isJoined }) => isJoined && socket.group === sender.group);
    const sockets = watching.map(({ socket }) => socket);
    await expectWanted(
      lab,
      'head',
      { group: sender.group },
      sockets.map(({ node }) => BFR_IDS[node]),
    );
    // Routes may still be settling, which can lose a datagram. It must not go on.
    await expect.poll(() => deliversOnce(sender, sockets)).toBe(true);
  }
}

async function deliversOnce(sender, sockets) {
  await sender.reach(...sockets);
  const sent = await sender.send(20);
  await sender.reach(...sockets);
  return sockets.every(
    (socket) => `${socket.numbers(sender).filter((number) => number >= sent[0])}` === `${sent}`,
  );
}

test(`${ROUNDS} rounds from seed ${SEED}`, { timeout: 120_000 * (ROUNDS + 1) }, async () => {
  const random = seededRandom(SEED);
  const pick = (items) => items[Math.floor(random() * items.length)];
  const lab = await startLab(over(ROW, LAB));
  const senders = await Promise.all(GROUPS.map((group) => lab.sender('studio', group)));
  const viewers = [];
  for (const group of GROUPS) {
    for (const host of ['tv1', 'tv2'])
      viewers.push({ socket: await lab.receiver(host, group), isJoined: true });
  }
  await expectDelivery(
    senders[0],
    viewers.slice(0, 2).map(({ socket }) => socket),
  );
  const { actions, mend } = mischiefIn(lab, viewers, pick);

  const baseline = {};
  for (let round = 0; round < ROUNDS; round++) {
    const traffic = setInterval(() => senders.forEach((sender) => void sender.send()), 5);
    try {
      const shuffled = actions.map((action) => [random(), action]).sort(([a], [b]) => a - b);
      for (const [, action] of shuffled) await action();
    } finally {
      clearInterval(traffic);
    }
    await mend();
    for (const router of ROUTERS) await expectMapsAsWanted(lab, router);
    await expectExactDelivery(lab, senders, viewers);
    for (const { socket } of viewers) socket.datagrams.length = 0;

    for (const pid of SURVIVORS.map((router) => lab.pid(router))) {
      baseline[pid] ??= { descriptors: descriptorsOf(pid).length, residentKb: residentKb(pid) };
      await expect.poll(() => descriptorsOf(pid).length).toBeLessThanOrEqual(baseline[pid].descriptors);
      expect(residentKb(pid)).toBeLessThan(baseline[pid].residentKb + MEMORY_SLACK_KB);
    }
  }
});
