// Recovery without a journal or marks: recognizes a previous daemon's objects by their names and protocol numbers.
// Its addresses and interface settings cannot be told from the operator's, and so stay.
import { isBierdProgram } from '../../dataplane/restart/pins.js';
import { listInterfaces } from '../../linux/interfaces.js';
import type { Netlink } from '../../linux/netlink.js';
import { filterProgram } from '../../linux/tc.js';
import { tcxPrograms } from '../../linux/tcx.js';
import type { Change } from '../kernel/journal.js';
import { ROUTE_OWNERS } from '../../rib/kernel-routes.js';
import { markedVeths } from '../kernel/marks.js';
import { ownersPrograms, portsOfOthers } from '../kernel/program-owners.js';
import { isPrivateName } from '../kernel/veth-names.js';

/** Returns the changes in journal order. Programs come last, so that they are undone first. */
export function recognizeLeftovers(netlink: Netlink, stateDir: string): Change[] {
  const changes: Change[] = Object.values(ROUTE_OWNERS).map(({ protocol }) => ({ kind: 'routes', protocol }));
  const programs = new Set<number>();
  const interfaces = listInterfaces(netlink);
  const marked = new Set(markedVeths(netlink).flatMap(({ name, outer }) => [name, outer]));
  const unmarked = interfaces.flatMap(({ name }) => (isPrivateName(name) && !marked.has(name) ? name : []));
  const others = portsOfOthers(netlink, new Set(unmarked));
  for (const device of interfaces.filter(({ ifindex }) => !others.has(ifindex))) {
    const { name, ifindex, xdpProgramId } = device;
    const onOwnVeth = unmarked.includes(name) ? ownersPrograms(device) : [];
    if (unmarked.includes(name)) changes.push({ kind: 'veth', name });
    for (const id of [xdpProgramId ?? [], tcxPrograms(ifindex, 'ingress')].flat())
      if (isBierdProgram(stateDir, id) ?? onOwnVeth.includes(id)) programs.add(id);
    const filter = filterProgram(ifindex, 'ingress');
    if (filter) programs.add(filter);
    if (filter ?? filterProgram(ifindex, 'egress')) changes.push({ kind: 'tc', ifindex, ownsQdisc: false });
  }
  return [...changes, ...Array.from(programs, (id): Change => ({ kind: 'program', id }))];
}
