// One of a flow's two roots fails, or one of the two leaves on the viewer's LAN.
import type { FlowView } from '../../../src/daemon/show/views.js';
import { type LinkCondition, setCondition } from '../../../src/lab/link-faults.js';
import { nodePaths } from '../../../src/lab/places.js';
import type { LabPlan } from '../../../src/lab/plan.js';
import { recordedProcess, startDaemon } from '../../../src/lab/processes.js';
import { waitUntilForwarding } from '../../../src/lab/readiness.js';
import { waitFor } from '../../../src/lab/tasks.js';
import type { Fault, Scenario } from './measure.js';
import { show } from './show.js';
import { GROUP } from './stream.js';

const PERIOD_MS = 5;
const DEAD_INTERVAL_MS = 2000;
const ELECTION_MS = 1000;
const BFD = { intervalMs: 50, multiplier: 3 };
const REACTION_MS = 50;
const EXIT_MS = 30_000;

async function flowAt(plan: LabPlan, router: string): Promise<FlowView | undefined> {
  return (await show<FlowView>(plan, router, 'flows')).find(({ group }) => group === GROUP);
}

function linkFault(
  name: string,
  [a, b]: [string, string],
  condition: LinkCondition,
  targetMs: number,
): Fault {
  return {
    name,
    targetMs,
    cause: (plan) => setCondition(plan, a, b, condition),
    mend: (plan) => setCondition(plan, a, b, 'working'),
  };
}

const ROOT_STOPS: Fault = {
  name: 'root',
  targetMs: 3 * PERIOD_MS,
  async cause({ name }) {
    const running = (): number | undefined => recordedProcess(nodePaths(name, 'one').pid);
    const pid = running();
    if (pid !== undefined) process.kill(pid, 'SIGTERM');
    await waitFor(() => running() === undefined, EXIT_MS);
  },
  async mend({ name }) {
    await startDaemon(name, 'one');
    await waitUntilForwarding(name, 'one');
  },
};

/** With static routes, only the leaf's switchover in XDP can recover from a cut path. */
const DUAL_ROOT: Scenario = {
  name: 'dual-root',
  lab: `
underlay: static
config:
  bgp: { as: 65000, neighbors: [{ address: 2001:db8::3, as: 65000 }] }
  instances: [{ name: red, mvpn: { route-targets: [65000:100] } }]
routers:
  one: { config: { bgp: { router-id: 192.0.2.1 }, instances: [{ name: red, mvpn: { rd: 65000:1 } }] } }
  two: { config: { bgp: { router-id: 192.0.2.2 }, instances: [{ name: red, mvpn: { rd: 65000:2 } }] } }
  leaf:
    config:
      bgp:
        router-id: 192.0.2.3
        neighbors: [{ address: 2001:db8::1, as: 65000 }, { address: 2001:db8::2, as: 65000 }]
      instances: [{ name: red, mvpn: { rd: 65000:3, dual-root: { period: ${PERIOD_MS}ms, wait-to-restore: 1s } } }]
hosts: [source, viewer]
links:
  - { nodes: [one, two, source], name: feed, instance: red }
  - { nodes: [one, leaf], capture: true }
  - [two, leaf]
  - { nodes: [leaf, viewer], instance: red }`,
  faults: [
    linkFault('source link', ['one', 'feed'], 'no-carrier', 3 * PERIOD_MS),
    linkFault('path', ['one', 'leaf'], 'silent', 3 * PERIOD_MS),
    ROOT_STOPS,
  ],
  async isReady(plan) {
    const [flow, spare] = [await flowAt(plan, 'leaf'), await flowAt(plan, 'two')];
    return flow?.standby !== undefined && flow.activeRoot === flow.root && spare?.bfrIds.length === 1;
  },
};

/** `first` forwards: it has the lower address, and with PIM the higher priority. */
function twoLeaves(name: string, pim: string | undefined, targetMs: number): Scenario {
  const config = (priority: number): string =>
    pim === undefined ? '{}' : `{ instances: [{ name: public, pim: { dr-priority: ${priority}, ${pim} } }] }`;
  const lab = `
underlay: static
config: { instances: [{ name: public, bmld: {} }] }
routers: { head: {}, first: { config: ${config(2)} }, second: { config: ${config(1)} } }
hosts: [source, viewer]
links:
  - [head, first]
  - [head, second]
  - [head, source]
  - { nodes: [first, second, viewer], name: street }`;
  return {
    name,
    lab,
    faults: [linkFault('leaf', ['first', 'street'], 'no-carrier', targetMs + REACTION_MS)],
    // BFD reaches its configured interval about a second after the session comes up.
    restMs: 3000,
    async isReady(plan) {
      const [first, second] = [await flowAt(plan, 'first'), await flowAt(plan, 'second')];
      return first?.ports.length === 1 && second?.standbyPorts?.length === 1;
    },
  };
}

export const STANDBY_SCENARIOS: readonly Scenario[] = [
  DUAL_ROOT,
  twoLeaves('two-leaves', undefined, DEAD_INTERVAL_MS + ELECTION_MS),
  twoLeaves('two-leaves-pim', 'bfd: false', DEAD_INTERVAL_MS),
  twoLeaves(
    'two-leaves-bfd',
    `bfd: { interval: ${BFD.intervalMs}ms, multiplier: ${BFD.multiplier} }`,
    BFD.intervalMs * BFD.multiplier,
  ),
];
