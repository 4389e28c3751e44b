import { quote } from '../config/problems.js';
import { OperatorError } from '../util/errors.js';
import { bridgePort, routeCommand } from './network.js';
import { BRIDGES, namespacePath } from './places.js';
import type { LabPlan } from './plan.js';
import { ip, runTool } from './tools.js';
import { attachmentsOf, type LabPort } from './topology.js';

/** Both ends of the links between two nodes, or one node's end of a LAN. */
function portsBetween({ name: lab, links }: LabPlan, a: string, b: string): LabPort[] {
  const find = (node: string, other: string): LabPort[] =>
    attachmentsOf(links, node).flatMap(({ link, port }) => {
      const isPeer = !link.isLan && link.ports.some((each) => each !== port && each.node === other);
      if (!isPeer && link.name !== other) return [];
      return link.isLan ? [port] : link.ports;
    });
  const ports = new Set([...find(a, b), ...find(b, a)]);
  if (ports.size > 0) return [...ports];
  const lan = links.find((link) => [a, b].every((node) => link.ports.some((port) => port.node === node)));
  const remedy = lan?.isLan ? `they share a LAN, so name one of them and ${lan.name}` : 'name two neighbours';
  throw new OperatorError(`lab ${lab} has no link between ${quote(a)} and ${quote(b)}; ${remedy}`);
}

async function setPort(plan: LabPlan, port: LabPort, state: 'up' | 'down'): Promise<void> {
  const namespace = namespacePath(plan.name, port.node);
  const isUp = (await runTool('ip', ['link', 'show', 'dev', port.interface, 'up'], { namespace })) !== '';
  if (isUp === (state === 'up')) return;
  await ip([`link set dev ${port.interface} ${state}`], namespace);
  if (state === 'down') return;

  // Restore the routes that the kernel deleted with the link. It kept the multipath routes, hence "File
  // exists".
  for (const route of plan.routes) {
    if (route.node !== port.node || route.interface !== port.interface) continue;
    await ip([routeCommand(route)], namespace).catch((error: unknown) => {
      if (!(error instanceof OperatorError && error.message.endsWith('File exists'))) throw error;
    });
  }
}

/** `b` is a neighbour of `a`, or the name of one of its links. */
export async function setLink(plan: LabPlan, a: string, b: string, state: 'up' | 'down'): Promise<void> {
  for (const port of portsBetween(plan, a, b)) await setPort(plan, port, state);
}

export type LinkCondition = 'no-carrier' | 'silent' | 'working';

/** Breaks or mends a bridged link at `a`'s port of the bridge. Only `a` can see its carrier go. */
export async function setCondition(
  plan: LabPlan,
  a: string,
  b: string,
  condition: LinkCondition,
): Promise<void> {
  const ports = portsBetween(plan, a, b);
  const commands = attachmentsOf(plan.links, a)
    .filter(({ port }) => ports.includes(port))
    .map(({ link, port }) => {
      if (!link.isBridged) throw new OperatorError(`give the link ${link.name} "capture: true"`);
      const settings = {
        'no-carrier': 'down',
        silent: 'nomaster',
        working: `master bridge${link.number} up`,
      };
      return `link set dev ${bridgePort(link, port).interface} ${settings[condition]}`;
    });
  await ip(commands, namespacePath(plan.name, BRIDGES));
}
