// The promise on stored data: the state files of an older bierd are adopted whole, and today's have the same keys.
//
// The files in test/fixtures/state-6b31846 are unedited, and stay so. Commit 6b31846 wrote them, in the lab.yaml beside
// them and after `playScenario`: leaf's (XDP) on leaving for `bierctl restart`, and root's (tc) before a kill -9.
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { readJournal } from '../../../src/daemon/kernel/journal.js';
import { readForwarding } from '../../../src/daemon/restart/adopted-state.js';
import { kernelSnapshot } from '../../support/lab/daemon.js';
import { startLab } from '../../support/lab/lab.js';
import { status } from '../../support/lab/restart.js';
import { whileFrozen } from '../../support/lab/streams.js';
import { expectDelivery } from '../../support/lab/traffic.js';

const FIXTURES = join(import.meta.dirname, '../../fixtures/state-6b31846');
const FILES = ['forwarding.jsonl', 'journal.json', 'memos.json'];
const ROUTERS = ['root', 'leaf'];
const SOURCE = '10.9.0.2';
const GROUPS = { primary: '232.1.1.1', standby: '232.1.1.2', office: '232.1.1.3', public: 'ff15::7' };

/** Pairs of a sender and a receiver that has joined. */
async function openStreams(lab) {
  const joinChannel = (group) => lab.receiver('red-tv', group, { source: SOURCE });
  return [
    [await lab.sender('source', GROUPS.primary), await joinChannel(GROUPS.primary)],
    // Only the second root's source sends this group, so leaf switches to its standby.
    [await lab.sender('backup', GROUPS.standby), await joinChannel(GROUPS.standby)],
    [await lab.sender('camera', GROUPS.public), await lab.receiver('tv', GROUPS.public)],
  ];
}

async function playScenario(lab) {
  // That commit had no XDP on a veth whose peer has this MTU, so its root fell back to tc.
  await lab.run('jumbo', 'ip', ['link', 'set', 'to-root', 'mtu', '9000']);
  await Promise.all([...ROUTERS, 'spare'].map((router) => lab.start(router)));

  const flowAt = async (router, group) => (await lab.show(router, 'flows')).find((f) => f.group === group);
  await lab.receiver('viewer', GROUPS.office, { source: SOURCE });
  await Promise.all((await openStreams(lab)).map(([sender, receiver]) => sender.reach(receiver)));
  await expect.poll(() => flowAt('leaf', GROUPS.office)).toMatchObject({ standbyPorts: ['office'] });

  // A flow that comes and goes leaves a `deleted` record.
  const passing = await lab.receiver('tv', '239.1.1.1');
  await expect.poll(() => flowAt('root', passing.group)).toBeDefined();
  passing.leave();
  await expect.poll(() => flowAt('root', passing.group)).toBeUndefined();
}

/** Reads a state directory without any of bierd's code. `tables` and `flows` are the outcome of `records`. */
function readFiles(directory) {
  const [forwarding, journal, memos] = FILES.map((name) => readFileSync(join(directory, name), 'utf8'));
  const records = forwarding
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
  const [tables, flows, lists] = [{}, new Map(), []];
  for (const { flow, deleted, list, ...rest } of records) {
    Object.assign(tables, rest);
    if (list) lists.push(list);
    flows.delete(deleted);
    if (!flow) continue;
    const { instance, source = '*', group, network = {}, bfrIds } = flow;
    const id = [instance, source, group, ...Object.values(network)].join(' ');
    flows.set(id, { ...flow, bfrIds: Array.isArray(bfrIds) ? bfrIds : lists[bfrIds] });
  }
  return { records, tables, flows, journal: JSON.parse(journal), checkpoints: JSON.parse(memos) };
}

const fixtureOf = (router) => readFiles(join(FIXTURES, router));

/** The path and type of every value, as `records.flow.standby.periodMs:number`. Lists add nothing to a path. A change adds its kind. */
function keysOf(value, path) {
  if (Array.isArray(value)) return value.flatMap((item) => keysOf(item, path));
  if (typeof value !== 'object') return [`${path}:${typeof value}`];
  return Object.entries(value).flatMap(([key, item]) =>
    keysOf(item, `${path}.${value.kind ? `${value.kind}.` : ''}${key}`),
  );
}

/** The keys of a router's fixture that its present files lack, outside the checkpoints named in `except`. With tcx there are no filters to journal. */
function missingKeys(lab, router, except) {
  const keysIn = (files) =>
    new Set(['records', 'journal', 'checkpoints'].flatMap((part) => keysOf(files[part], part)));
  const present = keysIn(readFiles(lab.paths(router).stateDir));
  const isExcepted = (key) =>
    key.startsWith('journal.changes.tc.') ||
    except.some((name) => key.startsWith(`checkpoints.memos.${name}.`));
  return [...keysIn(fixtureOf(router))].filter((key) => !present.has(key) && !isExcepted(key));
}

/** Replaces a dead router's files with its fixture, with this run's names and ids for the kernel's objects. */
async function installFixture(lab, router) {
  const { stateDir } = lab.paths(router);
  const [old, own] = [fixtureOf(router), readFiles(stateDir)];
  const [oldVeths, ownVeths] = [old, own].map(({ journal }) =>
    journal.changes.filter(({ kind }) => kind === 'veth'),
  );
  // The lab gives its links fixed ifindexes. Ifindex 2 was the inner end of the router's first veth.
  const [{ ifindex }] = JSON.parse(await lab.run(router, 'ip', ['-j', 'link', 'show', ownVeths[0].name]));
  const replacements = [
    ...oldVeths.flatMap((veth, index) => ['name', 'outer'].map((end) => [veth[end], ownVeths[index][end]])),
    ['"ifindex":2,', `"ifindex":${ifindex},`],
    [old, own].map(({ journal }) =>
      journal.changes.flatMap((change) => (change.kind === 'program' ? JSON.stringify(change) : [])).join(),
    ),
    [old.tables.programs, own.tables.programs].map((ids) => JSON.stringify(ids)),
    [old.journal.namespace, own.journal.namespace].map((identity) => JSON.stringify(identity)),
  ];
  for (const name of FILES) {
    const text = readFileSync(join(FIXTURES, router, name), 'utf8');
    writeFileSync(
      join(stateDir, name),
      replacements.reduce((all, [from, to]) => all.replaceAll(from, to), text),
    );
  }
  return readFiles(stateDir);
}

/** Starts a router on its fixture. No neighbour answers and no host has joined, so nothing can be relearnt. */
async function expectAdoption(lab, router) {
  const old = await installFixture(lab, router);
  const logged = lab.log(router).length;
  await lab.start(router);
  const files = () => readFiles(lab.paths(router).stateDir);
  const { version, programs, ...oldTables } = old.tables;
  await expect.poll(() => files().tables.programs).not.toEqual(programs);

  const { flows, tables, journal, checkpoints } = files();
  expect(flows).toEqual(old.flows);
  expect(tables.version).toBe(version);
  // `blocked` lists BFERs to which nothing is forwarded. The data plane ignores it, and the RIB's list replaces it.
  oldTables.routes = oldTables.routes.map((table) => ({ ...table, blocked: [] }));
  for (const [name, rows] of Object.entries(oldTables))
    expect(tables[name], name).toEqual(expect.arrayContaining(rows));
  // The programs have been replaced, and their filters with them.
  expect(journal.changes).toEqual(
    expect.arrayContaining(old.journal.changes.filter(({ kind }) => kind !== 'program' && kind !== 'tc')),
  );

  const log = lab
    .log(router)
    .slice(logged)
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
  const restored = log
    .filter(({ msg }) => msg === 'restored a checkpoint')
    .map(({ checkpoint }) => checkpoint);
  // `hooks` kept a whole router off XDP. Each port now finds its own hook.
  expect(restored.sort()).toEqual(
    Object.keys(old.checkpoints.memos)
      .filter((name) => name !== 'hooks')
      .sort(),
  );
  // These services save again what they have restored, so a field that one of them dropped would be missing.
  for (const name of ['instances', 'isis', 'membership', 'pim'].filter((each) => restored.includes(each)))
    expect(checkpoints.memos[name], name).toMatchObject(old.checkpoints.memos[name]);
}

test.for(ROUTERS)("the readers return every field of %s's files", (router) => {
  const directory = mkdtempSync(join(tmpdir(), 'bierd-state-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  cpSync(join(FIXTURES, router), directory, { recursive: true });
  const { tables, flows, journal, checkpoints } = fixtureOf(router);

  expect(readJournal(directory)).toEqual({ ...journal, isHere: false });
  expect(readForwarding(directory)).toEqual({
    checkpoints,
    state: {
      programs: tables.programs,
      standbys: new Map(tables.standbys),
      tables: {
        routes: { tables: tables.routes, nextHops: new Map(tables.nextHops) },
        roots: tables.roots,
        bierAddresses: tables.bierAddresses,
        rpfRoutes: tables.sourceRoutes,
      },
      flows: new Map(
        [...flows].map(([id, { checksSource, ...flow }]) => [id, { ...flow, rpfCheck: checksSource }]),
      ),
    },
  });
});

test('routers write the stored keys, adopt the old files whole, forward by them, and undo their journals', async () => {
  const lab = await startLab(readFileSync(join(FIXTURES, 'lab.yaml'), 'utf8'));
  // bierd lifts this filter for leaf's host interface, and so has sysctls to journal.
  lab.sysctl('leaf', 'net/ipv4/conf/all/rp_filter', 1);
  const snapshots = () => Promise.all(ROUTERS.map((router) => kernelSnapshot(lab, router)));
  const pristine = await snapshots();
  await playScenario(lab);

  // `mvpn` is still read, but `identities` is written in its place. `bfd` is written on leaving.
  for (const router of ROUTERS)
    await expect.poll(() => missingKeys(lab, router, ['mvpn', 'bfd', 'hooks'])).toEqual([]);
  await expect.poll(() => lab.show('leaf', 'bfd')).toMatchObject([{ state: 'up' }, { state: 'up' }]);
  await whileFrozen(lab, ['root'], () => lab.stop('leaf', 'SIGUSR2'));
  expect(missingKeys(lab, 'leaf', ['mvpn'])).toEqual([]);

  await whileFrozen(lab, ['spare'], async () => {
    await lab.kill('root');
    lab.closeAllBut(new Set());

    await expectAdoption(lab, 'leaf');
    const flows = await lab.show('leaf', 'flows');
    expect(flows.find(({ group }) => group === GROUPS.standby)).toMatchObject({
      activeRoot: '2001:db8:a:1::3',
    });
    const sessions = fixtureOf('leaf').checkpoints.memos.bfd.map(
      ({ localDiscriminator, remoteDiscriminator }) =>
        expect.objectContaining({ localDiscriminator, remoteDiscriminator }),
    );
    expect(await lab.show('leaf', 'bfd')).toEqual(expect.arrayContaining(sessions));

    await whileFrozen(lab, ['leaf'], async () => {
      await expectAdoption(lab, 'root');
      expect(await status(lab, 'root')).toMatchObject({ mode: 'xdp', relearning: true });
      for (const [sender, receiver] of await openStreams(lab)) await expectDelivery(sender, [receiver]);
    });
  });

  await Promise.all(ROUTERS.map((router) => lab.stop(router)));
  expect(await snapshots()).toEqual(pristine);
});
