// What `bierctl doctor` says of the IS-IS adjacencies.
import type { NeighborRow } from '../../underlay/isis/views.js';
import { type Finding, orOk, warning } from '../doctor/finding.js';

export function checkAdjacencies(neighbors: readonly NeighborRow[]): Finding[] {
  if (neighbors.length === 0) return [];
  const found = neighbors.flatMap(({ interface: name, reason }) =>
    reason === undefined
      ? []
      : warning(
          'isis',
          `on ${name}: ${reason}`,
          `compare the MTU and the IS-IS settings at both ends of ${name}`,
        ),
  );
  return orOk(found, 'isis', 'every adjacency is up');
}
