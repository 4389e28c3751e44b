// The checks that need a running router: symptoms of faults in a driver or the state directory. Pure.
import type { PortStatus } from '../kernel/port-status.js';
import { error, type Finding, note, ok, orOk } from './finding.js';

/** The counters of packets lost after the program chose their output port, each with its remedy. */
const LATE_LOSSES = {
  'port-mtu-exceeded': 'give the ports one MTU, or set dataplane.always-fragment to true',
  'fragment-limit': 'raise the MTU of the narrowest port; bierctl capture shows the packets',
  'copy-lost':
    'a port was down, or its MTU had just been lowered; if it still grows, set dataplane.mode to tc',
  'cpu-queue-full': 'add CPUs to dataplane.cpus, or keep other work off them',
  'no-headroom': 'add the port that the packets arrive on to dataplane.tc-interfaces',
};

export function checkLosses(
  counters: Readonly<Record<string, number>>,
  ports: readonly PortStatus[],
): Finding[] {
  const found = Object.entries(LATE_LOSSES).flatMap(([name, remedy]) =>
    counters[name] ? note('losses', `${name} has counted ${counters[name]} since the start`, remedy) : [],
  );
  for (const { name, dropped, sent } of ports.filter((port) => port.dropped > 0)) {
    const message = `the qdisc or driver of ${name} has dropped ${dropped} of ${sent.packets} copies (transmit-dropped)`;
    found.push(
      note(
        'losses',
        message,
        `look for a shaper or a full link, in tc -s qdisc show dev ${name} and ip -s link`,
      ),
    );
  }
  return orOk(found, 'losses', 'no copy was lost on its way out');
}

export function checkStateFiles(problem: string | undefined): Finding[] {
  if (problem === undefined) return [ok('state', 'saved for a restart')];
  return [error('state', problem, 'make room in the state directory, and let bierd write to it')];
}
