// One data plane leaves, and the next goes on from the state directory.
import {
  appendFileSync,
  copyFileSync,
  mkdtempSync,
  readdirSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { flowId } from '../../src/bier/flows.js';
import { removePins } from '../../src/dataplane/restart/pins.js';
import { readSavedState, statePath } from '../../src/dataplane/restart/saved-state.js';
import { listInterfaces } from '../../src/linux/interfaces.js';
import { swapXdp } from '../../src/linux/libbpf.js';
import { tcPrograms } from '../../src/linux/tc.js';
import { multicast } from '../support/dataplane/frames.js';
import { Rig, until } from '../support/dataplane/rig.js';
import { Tap } from '../support/dataplane/tap.js';
import { copiesIn, FLOW, setRoutes } from '../support/dataplane/star.js';
import { foreignProgram } from '../support/foreign-programs.js';

const FIXTURE = new URL('../fixtures/forwarding-v1.jsonl', import.meta.url);
const ANY = { instance: 'public', group: FLOW.group, bfrIds: [], ports: [] };
const CHANNEL = { ...ANY, source: FLOW.source };

const rig = new Rig();
const stateDir = mkdtempSync(join(tmpdir(), 'bierd-adoption-'));

beforeAll(() => {
  for (const name of ['core1', 'core2']) rig.addPort(name, 'core');
  for (const name of ['lan0', 'lan1', 'lan2']) rig.addPort(name, 'access', { instance: 'public' });
});
afterEach(() => rig.dataplane?.close());
afterAll(async () => {
  await rig.close();
  rmSync(stateDir, { recursive: true });
});

function attached() {
  return listInterfaces(rig.netlink).flatMap(({ ifindex, xdpProgramId }) => [
    ...(xdpProgramId ? [{ ifindex, hook: 'xdp', id: xdpProgramId }] : []),
    ...['ingress', 'egress'].flatMap((hook) =>
      tcPrograms(ifindex, hook).map((id) => ({ ifindex, hook, id })),
    ),
  ]);
}

async function start(...flows) {
  rig.create({ stateDir });
  await rig.configure();
  setRoutes(rig, { 10: 2, 20: 3 }, { 2: 'core1', 3: 'core2' });
  for (const flow of flows) rig.dataplane.setFlow(flow);
  await rig.dataplane.settled();
}

async function adopt(fields = {}) {
  rig.create({ stateDir }).adopt(readSavedState(stateDir), attached());
  await rig.configure(fields);
}

async function restart() {
  await rig.dataplane.leave();
  await adopt();
}

/** The BFR-ids and access ports that a packet of FLOW reaches. */
async function reached() {
  const { core1 = [], core2 = [], ...lans } = (await rig.exchange('lan0', multicast(FLOW))).out;
  return [...copiesIn({ core1, core2 }).flatMap(({ bfrIds }) => bfrIds), ...Object.keys(lans)];
}

test('the state that version 1 saved is adopted', async () => {
  copyFileSync(FIXTURE, statePath(stateDir));
  await adopt();
  expect(await reached()).toEqual([10, 'lan1']);
});

test.each([
  ['pins', () => expect(readdirSync(join(stateDir, 'bpf'))).toContain('plan')],
  ['ids', () => removePins(stateDir)],
])('programs are found by their %s, and go with the last data plane', async (_, meanwhile) => {
  await start({ ...ANY, bfrIds: [10] });
  await rig.dataplane.leave();
  const before = readSavedState(stateDir).programs;
  meanwhile();
  await adopt({ ports: Object.values(rig.ports).filter(({ name }) => name !== 'lan2') });
  expect(await reached()).toEqual([10]);
  const after = readSavedState(stateDir).programs;
  expect(after.epoch).toBe(1 - before.epoch);
  const idsOn = (hook) => attached().flatMap((each) => (each.hook === hook ? each.id : []));
  expect(['xdp', 'ingress', 'egress'].map(idsOn)).toEqual([
    Array(rig.mode === 'xdp' ? 4 : 0).fill(before.bierd_entry),
    Array(5).fill(after.plan),
    Array(2).fill(after.finish),
  ]);
  await rig.dataplane.close();
  expect([attached().length, readdirSync(stateDir)]).toEqual([0, []]);
});

test('without pins, every packet is forwarded until the next daemon has started', async () => {
  await start({ ...ANY, bfrIds: [10] });
  removePins(stateDir);
  await rig.dataplane.leave();
  const wire = new Tap(rig.farIfindex('core1'), []);
  const frames = [];
  for (let sent = 1; sent <= 20; sent++) {
    rig.send('lan0', multicast(FLOW));
    await until(() => frames.push(...[wire.receive() ?? []].flat()) >= sent, 'the copy');
  }
  wire.close();
  await adopt();
  expect(copiesIn((await rig.collect('lan0')).out).map(({ bfrIds }) => bfrIds)).toEqual(Array(20).fill([10]));
});

test("an older daemon's XDP programs are replaced, or detached from a port that is now on tc", async () => {
  copyFileSync(FIXTURE, statePath(stateDir));
  const old = foreignProgram('pass_all');
  for (const { ifindex } of Object.values(rig.ports)) swapXdp(ifindex, undefined, old);
  await adopt();
  expect(await reached()).toEqual([10, 'lan1']);
  const inXdp = attached().filter(({ hook }) => hook === 'xdp');
  expect(inXdp.map(({ id }) => id === old.id)).toEqual(rig.mode === 'xdp' ? Array(5).fill(false) : []);
});

test("a new (S,G) does not hide an adopted (*,G)'s receivers until the sweep", async () => {
  await start({ ...ANY, bfrIds: [10], ports: ['lan1'] });
  await restart();
  rig.dataplane.setFlow({ ...CHANNEL, bfrIds: [20] });
  expect(await reached()).toEqual([10, 20, 'lan1']);
  setRoutes(rig, { 10: 2, 20: 3 }, { 2: 'core1', 3: 'core2' });
  expect(rig.dataplane.sweep()).toBe(1);
  expect(await reached()).toEqual([20]);
});

test("an adopted (S,G) does not hide a new (*,G)'s receivers, and a port can go early", async () => {
  await start({ ...CHANNEL, ports: ['lan1'] });
  await restart();
  rig.dataplane.setFlow({ ...ANY, ports: ['lan2'] });
  expect(await reached()).toEqual(['lan1', 'lan2']);
  rig.dataplane.sweepPort('lan1');
  expect(await reached()).toEqual(['lan2']);
  rig.dataplane.deleteFlow(ANY);
  expect(await reached()).toEqual([]);
});

test('adopted routes and next hops fill gaps, also through a second restart', async () => {
  await start({ ...ANY, bfrIds: [10, 20] });
  await restart();
  await restart();
  setRoutes(rig, { 10: 2 }, { 2: [] });
  expect(await reached()).toEqual([10, 20]);
  setRoutes(rig, { 10: 2 }, { 2: 'core1' });
  rig.dataplane.sweepRoutes();
  expect(await reached()).toEqual([10]);
});

test('the file follows churn, and stays small', async () => {
  await start();
  const bfrIds = Array.from({ length: 200 }, (_, index) => index + 2);
  const flowOf = (number) => ({ ...ANY, group: `232.2.${number >> 8}.${number & 255}`, bfrIds });
  for (let round = 0; round < 16; round++) {
    for (let number = 0; number < 1500; number++) rig.dataplane.setFlow(flowOf(number));
    rig.dataplane.deleteFlow(flowOf(round));
    await rig.dataplane.settled();
  }
  expect(statSync(statePath(stateDir)).size).toBeLessThan(1_500_000);
  appendFileSync(statePath(stateDir), '{"flow":{"inst');
  const wanted = new Map(Array.from(rig.dataplane.flows(), (flow) => [flowId(flow), flow]));
  expect(isDeepStrictEqual(readSavedState(stateDir).flows, wanted)).toBe(true);
}, 60_000);

test.each([
  ['', /empty/],
  ['{"version":2}\n{"new":1}\n', /version 2/],
  ['{"version":1}\n{"flow":{"instance":"public","group":"x","bfrIds":[],"ports":[]}}\n', /line 2 .* damaged/],
])('%j cannot be adopted', (text, reason) => {
  writeFileSync(statePath(stateDir), text);
  expect(() => readSavedState(stateDir)).toThrow(reason);
});
