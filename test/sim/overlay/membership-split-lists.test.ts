import { expect, test } from 'vitest';
import { admits } from '../../../src/overlay/source-filter.js';
import { times } from '../../support/config.js';
import { Lan } from '../../support/sim/membership.js';

// Linux repeats the record's type in each report, and the last may be short.
test.each([
  ['239.1.1.1', (n) => `10.9.${n >> 8}.${n & 255}`, 365],
  ['ff15::1', (n) => `2001:db8:9::${(n + 1).toString(16)}`, 87],
])(
  'a host that turns to include mode for %s in several reports loses none of its sources',
  (group, of, fit) => {
    const lan = new Lan();
    const router = lan.addRouter(1);
    const parts = [times(fit, of), times(4, (n) => of(fit + n))];
    const missing = () => parts.flat().filter((source) => !admits(router.interest.filter(group), source));
    lan.clock.advance(30_000);
    lan.report(9, 'to-exclude', group);
    for (const part of [...parts, ...parts]) {
      lan.report(9, 'to-include', group, part);
      lan.clock.advance(10);
      expect(missing()).toEqual([]);
    }
    lan.answer(group, () => parts.forEach((part) => lan.report(9, 'is-include', group, part)));
    lan.clock.advance(3000);
    expect([router.interest.filter(group).mode, missing()]).toEqual(['include', []]);
  },
);
