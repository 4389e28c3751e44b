// What makes `bierctl status` fail although the daemon runs.
import type { Config } from '../../config/types.js';
import { speakerConflicts } from '../isis/other-speakers.js';
import { namedPorts } from '../router.js';
import type { Core } from '../context/core.js';
import type { StateFiles } from '../restart/state-files.js';

/** Undefined if there are no problems. */
export function findProblems(
  config: Config,
  { kernel, ports }: Core,
  files: StateFiles,
): string[] | undefined {
  const detached = namedPorts(config).filter(
    ({ name }) => kernel.monitor.get(name) && !ports.isAttached(name),
  );
  const refused = [...ports.matched.ports.values()].filter(({ name }) => ports.refusal(name));
  const problems = [
    ...[...detached, ...refused].map(
      ({ name }) => `${name} is detached: ${ports.refusal(name) ?? 'it is about to be attached'}`,
    ),
    ...(speakerConflicts(config, () => kernel.monitor.all()) ?? []).map(
      (each) => `${each}, so bierd does not`,
    ),
    files.problem() ?? [],
  ].flat();
  return problems.length > 0 ? problems : undefined;
}
