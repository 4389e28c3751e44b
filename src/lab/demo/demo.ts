import { labDown, labUp, requireRoot } from '../lifecycle.js';
import { packageFile } from '../../util/package-file.js';
import { loadLab, type LabPlan } from '../plan.js';
import { draw } from './drawing.js';
import { runTrial, type Script } from './trial.js';
import { judge } from './verdict.js';

export const DEMO_FILE = packageFile('examples/labs/demo.yaml');

export const DEMO_SCRIPT: Script = {
  sender: 'source',
  group: '232.1.1.1',
  viewers: ['tv-c', 'tv-d', 'tv-e'],
  count: 100,
  patienceMs: 60_000,
};

export interface DemoOutput {
  print(text: string): void;
  readonly hasColor: boolean;
}

export function demoLab(): LabPlan {
  return loadLab(DEMO_FILE, `demo-${process.pid}`);
}

/** Builds the lab, shows a flow through it and removes it. Gives whether delivery was exact. */
export async function runDemo(
  plan: LabPlan,
  script: Script,
  output: DemoOutput,
  signal?: AbortSignal,
): Promise<boolean> {
  requireRoot();
  output.print(
    `Starting ${plan.routers.length} routers and ${plan.hosts.length} hosts, each in a network namespace...`,
  );
  await labUp(plan, { signal });
  try {
    output.print(
      `Sending ${script.count} numbered UDP datagrams from ${script.sender} to ${script.group}...\n`,
    );
    const trial = await runTrial(plan, script, signal);
    const verdicts = judge(plan, trial);
    output.print(draw(plan, trial, verdicts, output.hasColor));
    return verdicts.every(({ isExact }) => isExact);
  } finally {
    await labDown(plan.name);
  }
}
