// What a small router costs: the time from its start to its first packet, and its memory and CPU time at rest.
import { setTimeout as sleep } from 'node:timers/promises';
import { formatTable } from '../../../src/cli/table.js';
import { nodePaths } from '../../../src/lab/places.js';
import { recordedProcess, startDaemon } from '../../../src/lab/processes.js';
import { OperatorError } from '../../../src/util/errors.js';
import { formatSpread, type Spread, spreadOf } from '../figures.js';
import { Testbed, PATIENCE_MS } from '../overlay/testbed.js';
import { datagram, flowOf, groupOf } from '../overlay/wire.js';
import { cpuTicksOf, megabytesOf, TICKS_PER_SECOND } from './usage.js';

const UNDERLAYS = ['static', 'isis'] as const;
const TARGETS = { startSeconds: 1, megabytes: 100, cpuPercent: 1 };
const PROBE_INTERVAL_MS = 5;
/** Slightly more than the default `spf.hold-down`, so that the neighbour's SPF back-off ends before the restart. */
const ABSENCE_MS = { static: 0, isis: 3100 };

export interface IdleOptions {
  readonly repeats: number;
  readonly idleSeconds: number;
  readonly signal: AbortSignal;
}

type Underlay = (typeof UNDERLAYS)[number];
type IdleRun = Record<keyof typeof TARGETS, number>;

/** `edge` is measured. Its neighbour runs throughout. */
const labOver = (underlay: Underlay): string => `
underlay: ${underlay}
routers: [edge, far]
hosts: [source, viewer]
links: [[source, edge], [edge, far], [far, viewer]]
flows: { sender: source, group: ${groupOf(0)}, receivers: [viewer] }`;

function measure(underlay: Underlay, { idleSeconds, signal }: IdleOptions): Promise<IdleRun> {
  return Testbed.run(labOver(underlay), signal, async (testbed) => {
    const [source, viewer] = [await testbed.wire('source'), await testbed.wire('viewer')];
    const probe = source.ipFrame(datagram(source.address, 0));
    const isForwarded = (): boolean => {
      source.socket.send(probe);
      return [...viewer.arrived()].some((frame) => flowOf(frame) === 0);
    };
    const pidFile = nodePaths(testbed.plan.name, 'edge').pid;

    process.kill(testbed.pidOf('edge'), 'SIGTERM');
    await testbed.until('router edge has not ended', () => recordedProcess(pidFile) === undefined);
    await sleep(ABSENCE_MS[underlay], undefined, { signal });
    if (isForwarded()) throw new Error('a packet is forwarded without the router');

    const started = performance.now();
    await startDaemon(testbed.plan.name, 'edge');
    while (!isForwarded()) {
      if (performance.now() - started > PATIENCE_MS) throw new OperatorError('router edge does not forward');
      await sleep(PROBE_INTERVAL_MS, undefined, { signal });
    }
    const startSeconds = (performance.now() - started) / 1000;

    await testbed.rest();
    const pid = testbed.pidOf('edge');
    const [ticksBefore, megabytesBefore] = [cpuTicksOf(pid), megabytesOf(pid, 'VmRSS')];
    await sleep(1000 * idleSeconds, undefined, { signal });
    const cpuPercent = (100 * (cpuTicksOf(pid) - ticksBefore)) / TICKS_PER_SECOND / idleSeconds;
    return { startSeconds, megabytes: Math.max(megabytesBefore, megabytesOf(pid, 'VmRSS')), cpuPercent };
  });
}

export async function idleSection(options: IdleOptions): Promise<object> {
  console.log(`\nAn idle router, over ${options.idleSeconds} s: median and range of ${options.repeats}\n`);
  const series = UNDERLAYS.map((underlay) => ({ underlay, runs: [] as IdleRun[] }));
  for (let round = 0; round < options.repeats; round++) {
    for (const { underlay, runs } of series) runs.push(await measure(underlay, options));
  }
  const rows = series.map(({ underlay, runs }) => {
    const figure = (key: keyof IdleRun): Spread => spreadOf(runs.map((run) => run[key]));
    return {
      underlay,
      targets: TARGETS,
      startSeconds: figure('startSeconds'),
      megabytes: figure('megabytes'),
      cpuPercent: figure('cpuPercent'),
    };
  });
  console.log(
    formatTable(rows, {
      Underlay: (row) => row.underlay,
      'Seconds to forward': (row) => formatSpread(row.startSeconds),
      'Resident MB': (row) => formatSpread(row.megabytes),
      'CPU %': (row) => formatSpread(row.cpuPercent),
      Met: (row) =>
        row.startSeconds.median <= TARGETS.startSeconds &&
        row.megabytes.median <= TARGETS.megabytes &&
        row.cpuPercent.median < TARGETS.cpuPercent,
    }),
  );
  return { idle: rows };
}
