import fc from 'fast-check';
import { expect, test } from 'vitest';
import { admitsNothing } from '../../../src/overlay/source-filter.js';
import { GroupState } from '../../../src/overlay/igmp-mld/group-state.js';
import { RECORD_TYPES } from '../../../src/overlay/igmp-mld/messages.js';
import { MembershipTable } from '../../../src/overlay/igmp-mld/membership-table.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

const HOLD_MS = 20;
const GROUPS = ['g', 'h'];
const IDS = ['1', '2', '3', '4'];

test('a membership table holds what a state for each reporter in each group would, and charges for just that', () => {
  const step = fc.record({
    id: fc.constantFrom(...IDS),
    group: fc.constantFrom(...GROUPS),
    type: fc.constantFrom(...RECORD_TYPES, 'remove'),
    sources: fc.subarray(['a', 'b']),
    pauseMs: fc.constantFrom(0, 0, 0, 3, HOLD_MS - 3),
  });
  const property = fc.property(fc.array(step, { maxLength: 40, size: 'max' }), (steps) => {
    const clock = new VirtualClock();
    const table = new MembershipTable(clock, () => undefined);
    const usage = { memberships: 0, sources: 0 };
    const plain = GROUPS.flatMap((group) => IDS.map((id) => ({ group, id, state: new GroupState() })));
    for (const { id, pauseMs, ...record } of steps) {
      if (record.type === 'remove') table.remove(id);
      else table.apply({ id, usage }, record, HOLD_MS);
      for (const { group, state } of plain.filter((each) => each.id === id)) {
        if (record.type === 'remove') state.expire(Infinity);
        else if (group === record.group) state.apply(record, clock.now() + HOLD_MS);
      }
      clock.advance(pauseMs);
      for (const { state } of plain) state.expire(clock.now());

      const live = plain.filter(({ state }) => !admitsNothing(state.filter));
      const listed = table
        .groups()
        .flatMap((group) => table.members(group).map(({ reporter }) => `${group} ${reporter.id}`));
      expect(listed.sort()).toEqual(live.map((each) => `${each.group} ${each.id}`));
      expect(plain.map((each) => table.member(each.group, each.id)?.filter)).toEqual(
        plain.map((each) => (live.includes(each) ? each.state.filter : undefined)),
      );
      const sources = live.reduce((sum, { state }) => sum + state.sourceCount, 0);
      expect(usage).toEqual({ memberships: live.length, sources });
    }
    table.remove();
    expect([table.groupCount, usage]).toEqual([0, { memberships: 0, sources: 0 }]);
  });
  fc.assert(property, { numRuns: 200 });
});
