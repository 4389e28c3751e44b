import { formatTable } from '../../../src/cli/table.js';
import type { FailoverRow } from './measure.js';
import { PACKETS_PER_SECOND } from './stream.js';

const LEGEND = `Milliseconds of a stream of ${PACKETS_PER_SECOND} datagrams a second that the receiver lost.
Lag: how far the sender fell behind. If it is large, the machine was too busy for the figures to count.`;

export function formatFailover(rows: readonly FailoverRow[]): string {
  const table = formatTable(rows, {
    Scenario: (row) => row.scenario,
    Fault: (row) => row.fault,
    Median: (row) => row.lostMs,
    Worst: (row) => row.worstMs,
    Target: (row) => row.targetMs,
    Met: (row) => row.worstMs <= row.targetMs && row.duplicated === 0,
    Mending: (row) => row.mendingMs,
    Duplicates: (row) => row.duplicated,
    Lag: (row) => row.senderLagMs,
  });
  return `${table}\n\n${LEGEND}`;
}
