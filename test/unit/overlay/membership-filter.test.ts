import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { admits, receiversBySource, unionOf } from '../../../src/overlay/source-filter.js';
import { GroupState } from '../../../src/overlay/igmp-mld/group-state.js';
import { RECORD_TYPES } from '../../../src/overlay/igmp-mld/messages.js';

const SOURCES = ['a', 'b', 'c', 'd'];
const GMI = 26;
const LMQT = 2;

const minus = (a, b) => a.filter((each) => !b.includes(each));
const plus = (a, b) => [...new Set([...a, ...b])];
const both = (a, b) => a.filter((each) => b.includes(each));

// RFC 3376 §6.4.1 and §6.4.2, row by row. A is the include list, X the requested and Y the excluded sources.
// `gmi` and `groupTimer` list the sources whose timers are set to those.
const TABLE = {
  include: {
    'is-include': (A, _, B) => ({ include: plus(A, B), gmi: B }),
    'is-exclude': (A, _, B) => ({ exclude: [both(A, B), minus(B, A)], restart: true }),
    allow: (A, _, B) => ({ include: plus(A, B), gmi: B }),
    block: (A, _, B) => ({ include: A, query: both(A, B) }),
    'to-exclude': (A, _, B) => ({ exclude: [both(A, B), minus(B, A)], query: both(A, B), restart: true }),
    'to-include': (A, _, B) => ({ include: plus(A, B), gmi: B, query: minus(A, B) }),
  },
  exclude: {
    'is-include': (X, Y, A) => ({ exclude: [plus(X, A), minus(Y, A)], gmi: A }),
    'is-exclude': (X, Y, A) => ({
      exclude: [minus(A, Y), both(Y, A)],
      gmi: minus(minus(A, X), Y),
      restart: true,
    }),
    allow: (X, Y, A) => ({ exclude: [plus(X, A), minus(Y, A)], gmi: A }),
    block: (X, Y, A) => ({
      exclude: [plus(X, minus(A, Y)), Y],
      groupTimer: minus(minus(A, X), Y),
      query: minus(A, Y),
    }),
    'to-exclude': (X, Y, A) => ({
      exclude: [minus(A, Y), both(Y, A)],
      groupTimer: minus(minus(A, X), Y),
      query: minus(A, Y),
      restart: true,
    }),
    'to-include': (X, Y, A) => ({
      exclude: [plus(X, A), minus(Y, A)],
      gmi: A,
      query: minus(X, A),
      queryGroup: true,
    }),
  },
};

/** The RFC's router, with timers that count down. */
class Model {
  mode = 'include';
  requested = [];
  excluded = [];
  timers = {};
  groupTimer = 0;

  hear(type, sources) {
    const row = TABLE[this.mode][type](this.requested, this.excluded, sources);
    this.mode = row.include ? 'include' : 'exclude';
    [this.requested, this.excluded] = row.exclude ?? [row.include, []];
    for (const source of row.gmi ?? []) this.timers[source] = GMI;
    for (const source of row.groupTimer ?? []) this.timers[source] = this.groupTimer;
    if (row.restart) this.groupTimer = GMI;
    for (const source of row.query ?? []) this.timers[source] = Math.min(this.timers[source], LMQT);
    if (row.queryGroup) this.groupTimer = Math.min(this.groupTimer, LMQT);
    return { group: row.queryGroup ?? false, sources: (row.query ?? []).toSorted() };
  }

  /** §6.3 and §6.5. */
  tick() {
    const expired = this.requested.filter((source) => --this.timers[source] === 0);
    this.requested = minus(this.requested, expired);
    if (this.mode === 'include') return;
    this.excluded = plus(this.excluded, expired);
    if (--this.groupTimer === 0) [this.mode, this.excluded] = ['include', []];
  }

  get filter() {
    return { mode: this.mode, sources: new Set(this.mode === 'include' ? this.requested : this.excluded) };
  }
}

describe('the state of a group', () => {
  test("follows the RFC's tables through any records and pauses", () => {
    const step = fc.record({
      type: fc.constantFrom(...RECORD_TYPES),
      sources: fc.subarray(SOURCES),
      pause: fc.oneof(fc.nat(LMQT + 1), fc.nat(GMI + 1)),
    });
    const rowsTaken = new Set();
    const property = fc.property(fc.array(step, { maxLength: 25, size: 'max' }), (steps) => {
      const [state, model] = [new GroupState(), new Model()];
      let now = 0;
      for (const { type, sources, pause } of steps) {
        rowsTaken.add(`${model.mode} ${type}`);
        const scope = state.apply({ type, sources }, now + GMI);
        state.lower(scope, now + LMQT);
        const asked = { ...scope, sources: scope.sources.toSorted() };
        const deadlines = () => model.requested.map((source) => now + model.timers[source]);
        expect(asked).toEqual(model.hear(type, sources));
        expect(model.requested.map((source) => state.wantedUntil(source))).toEqual(deadlines());
        expect(state.filter).toEqual(model.filter);
        for (let tick = 0; tick < pause; tick++) {
          model.tick();
          if (++now === state.nextDeadline) state.expire(now);
        }
        expect(state.filter).toEqual(model.filter);
      }
    });
    fc.assert(property, { numRuns: 1000 });
    expect(rowsTaken.size).toBe(12);
  });
});

describe('filters', () => {
  const filter = fc.record({
    mode: fc.constantFrom('include', 'exclude'),
    sources: fc.subarray(SOURCES).map((sources) => new Set(sources)),
  });

  test('unite to one that admits what any of them admits', () => {
    const property = fc.property(
      fc.array(filter),
      fc.constantFrom(...SOURCES, 'other'),
      (filters, source) => {
        expect(admits(unionOf(filters), source)).toBe(filters.some((each) => admits(each, source)));
      },
    );
    fc.assert(property, { numRuns: 500 });
  });

  test('give flows in which each source reaches exactly those that admit it', () => {
    const property = fc.property(
      fc.array(filter),
      fc.constantFrom(...SOURCES, 'other'),
      (filters, source) => {
        const flows = receiversBySource([...filters.keys()], (index) => filters[index]);
        const expected = [...filters.keys()].filter((index) => admits(filters[index], source));
        expect(flows.get(source) ?? flows.get(undefined) ?? []).toEqual(expected);
      },
    );
    fc.assert(property, { numRuns: 500 });
  });
});
