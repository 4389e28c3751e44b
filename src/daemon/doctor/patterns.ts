// What the instances' patterns have matched, and what they have left out.
import type { Config } from '../../config/types.js';
import { groupBy } from '../../util/group-by.js';
import type { LeftOut } from '../nic/patterns.js';
import { type Finding, ok, warning } from './finding.js';

/** The names in one finding. */
const MAX_NAMES = 5;

export function checkPatterns(
  { instances }: Config,
  ports: readonly { readonly instance?: string }[],
  leftOut: readonly LeftOut[],
): Finding[] {
  const counts = instances.flatMap(({ name, interfacePatterns }) => {
    const count = ports.filter(({ instance }) => instance === name).length;
    const found = `${count} ${count === 1 ? 'port' : 'ports'}`;
    return interfacePatterns
      ? ok('patterns', `instance ${name} has ${found} by ${interfacePatterns.join(', ')}`)
      : [];
  });
  const problems = Array.from(
    groupBy(leftOut, ({ reason }) => reason),
    ([reason, all]) => {
      const names = all.slice(0, MAX_NAMES).map(({ device }) => device.name);
      const more = all.length > MAX_NAMES ? ` and ${all.length - MAX_NAMES} more` : '';
      return warning('patterns', `left out ${names.join(', ')}${more}: ${reason}`, all[0]?.remedy ?? '');
    },
  );
  return [...counts, ...problems];
}
