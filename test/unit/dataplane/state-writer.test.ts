import { mkdtempSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { expect, onTestFinished, test, vi } from 'vitest';
import { readSavedState, statePath } from '../../../src/dataplane/restart/saved-state.js';
import { StateWriter } from '../../../src/dataplane/restart/state-writer.js';
import { Wanted } from '../../../src/dataplane/wanted.js';

const LOT = 200;
const LOTS = 10;
/** About a kilobyte for each flow, so that the file soon outgrows its slack. */
const PORTS = ['p'.repeat(1000)];

const flowOf = (lot, low) => ({ instance: 'red', group: `232.1.${lot}.${low}`, bfrIds: [2], ports: PORTS });

function start() {
  const stateDir = mkdtempSync(join(tmpdir(), 'bierd-state-'));
  const wanted = new Wanted();
  const writer = new StateWriter(stateDir, wanted, console);
  onTestFinished(() => writer.close().then(() => rmSync(stateDir, { recursive: true })));
  writer.programs = { epoch: 0, plan: 1, finish: 2, finishers: 3 };
  return { stateDir, wanted, writer };
}

test('the saved state is appended to while it grows, and compacted once flows replace others', async () => {
  const { stateDir, wanted, writer } = start();
  const files = [];
  for (let lot = 0; lot < 6 * LOTS; lot++) {
    for (let low = 0; low < LOT; low++) {
      wanted.deleteFlow(flowOf(lot - LOTS, low));
      wanted.setFlow(flowOf(lot, low), Infinity);
    }
    await writer.save();
    files.push(statSync(statePath(stateDir)));
  }

  const grown = files[LOTS - 1];
  expect(new Set(files.slice(0, LOTS).map(({ ino }) => ino)).size).toBe(1);
  expect(Math.max(...files.map(({ size }) => size))).toBeLessThan(3 * grown.size);
  expect(isDeepStrictEqual(readSavedState(stateDir).flows, new Map(wanted.flows))).toBe(true);
});

test('large tables are saved over several turns, and the file has the old ones until then', async () => {
  const { stateDir, wanted, writer } = start();
  await writer.save();
  const neighbors = [{ address: '2001:db8::1', php: false }];
  const routes = Array.from({ length: 2000 }, (_, index) => ({ bfrId: 1 + index, neighbors }));
  const tables = [routes, []].map((each, subDomain) => ({ subDomain, bsl: 256, routes: each }));
  const nextHops = new Map([['2001:db8::1', [{ port: 'core', mac: '02:00:00:00:00:01' }]]]);
  wanted.setTables({ routes: { tables, nextHops } });
  let now = performance.now();
  const slowClock = vi.spyOn(performance, 'now').mockImplementation(() => (now += 10));
  onTestFinished(() => slowClock.mockRestore());

  const sizesWithOldTables = new Set();
  const saved = writer.save().then(() => true);
  do {
    const { routes: read } = readSavedState(stateDir).tables;
    expect(read.nextHops.size > 0).toBe(read.tables.length > 0);
    if (read.tables.length === 0) sizesWithOldTables.add(statSync(statePath(stateDir)).size);
  } while (!(await Promise.race([saved, nextTurn(false)])));

  expect(sizesWithOldTables.size).toBeGreaterThan(2);
  expect(readSavedState(stateDir).tables).toEqual(wanted.tables);
});
