// A link fails between the ingress `a` and its neighbour `b`, on the way to the egress `d`.
import { setTimeout as sleep } from 'node:timers/promises';
import type { BfdRow } from '../../../src/daemon/services/bfd.js';
import type { NeighborRow } from '../../../src/daemon/services/isis.js';
import type { BiftView } from '../../../src/daemon/show/views.js';
import { type LinkCondition, setCondition } from '../../../src/lab/link-faults.js';
import type { LabPlan } from '../../../src/lab/plan.js';
import type { Fault, Scenario } from './measure.js';
import { show } from './show.js';
import { GROUP } from './stream.js';

const BFD = { intervalMs: 50, multiplier: 3 };
const REACTION_MS = 50;
/** After this long without a change, SPF no longer backs off. */
const SPF_HOLD_DOWN_MS = 3000;

/** The neighbour that the stream goes through, of two equal-cost ones. */
async function neighborInUse(plan: LabPlan): Promise<string> {
  const before = await show<BiftView>(plan, 'a', 'bift');
  await sleep(20);
  const after = await show<BiftView>(plan, 'a', 'bift');
  return after.find(({ packets }, index) => packets > (before[index]?.packets ?? 0))?.name ?? 'b';
}

function linkFault(name: string, condition: LinkCondition, targetMs: number): Fault {
  let neighbor = 'b';
  return {
    name,
    targetMs,
    async cause(plan) {
      neighbor = await neighborInUse(plan);
      await setCondition(plan, 'a', neighbor, condition);
    },
    mend: (plan) => setCondition(plan, 'a', neighbor, 'working'),
  };
}

async function isReady(plan: LabPlan): Promise<boolean> {
  for (const { name } of plan.routers) {
    const neighbors = await show<NeighborRow>(plan, name, 'isis neighbors');
    const sessions = await show<BfdRow>(plan, name, 'bfd');
    const fast = sessions.filter(({ detectionMs }) => detectionMs === BFD.intervalMs * BFD.multiplier);
    if (fast.length < neighbors.length || neighbors.some(({ state }) => state !== 'up')) return false;
  }
  return true;
}

/** Four routers in a square. The metric of c-d makes `c` an ECMP next hop of `a`, an LFA, or neither. */
function square(name: string, metric: number): Scenario {
  const lab = `
config:
  isis: { bfd: { interval: ${BFD.intervalMs}ms, multiplier: ${BFD.multiplier} } }
routers: [a, b, c, d]
hosts: [source, viewer]
links:
  - { nodes: [a, b], capture: true }
  - { nodes: [a, c], capture: true }
  - [b, d]
  - { nodes: [c, d], metric: ${metric} }
  - [a, source]
  - [d, viewer]
flows: { sender: source, group: ${GROUP}, receivers: [viewer] }`;
  const faults = [
    linkFault('carrier loss', 'no-carrier', REACTION_MS),
    linkFault('silent', 'silent', BFD.intervalMs * BFD.multiplier + REACTION_MS),
  ];
  return { name, lab, faults, isReady };
}

export const LINK_SCENARIOS: readonly Scenario[] = [
  square('ecmp', 10),
  square('alternate', 20),
  // The path from c to d leads through a, so c is no LFA, and both routers have to run SPF.
  { ...square('no-alternate', 40), restMs: SPF_HOLD_DOWN_MS },
];
