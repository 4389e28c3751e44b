// The checks that need a running router: symptoms of faults in a driver or the state directory. Pure.
import { error, type Finding, note, ok, orOk } from './finding.js';

/** The counters of packets lost after the program chose their output port, each with its remedy. */
const LATE_LOSSES = {
  'port-mtu-exceeded': 'give the ports one MTU, or set dataplane.always-fragment to true',
  'fragment-limit': 'raise the MTU of the narrowest port; bierctl capture shows the packets',
  'copy-lost': 'if it grows while all ports are up, set dataplane.mode to tc',
  'transmit-dropped': 'ip -s link shows the port; look for a full link, or a veth whose far end has no GRO',
};

export function checkLosses(counters: Readonly<Record<string, number>>): Finding[] {
  const found = Object.entries(LATE_LOSSES).flatMap(([name, remedy]) =>
    counters[name] ? note('losses', `${name} has counted ${counters[name]} since the start`, remedy) : [],
  );
  return orOk(found, 'losses', 'no copy was lost on its way out');
}

export function checkStateFiles(problem: string | undefined): Finding[] {
  if (problem === undefined) return [ok('state', 'saved for a restart')];
  return [error('state', problem, 'make room in the state directory, and let bierd write to it')];
}
