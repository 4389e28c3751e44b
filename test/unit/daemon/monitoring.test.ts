import { describe, expect, test } from 'vitest';
import { FlowRates } from '../../../src/daemon/show/flow-rates.js';
import { Exposition, MAX_SERIES } from '../../../src/daemon/metrics/exposition.js';
import { expectProblem, parse, routerFile, times } from '../../support/config.js';
import { AWKWARD_NAMES, readMetrics } from '../../support/lab/monitoring.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

describe('rates', () => {
  /** Each flow has 100 packets of 1,000 bytes a second while `sending` says so. */
  function meter(count) {
    const clock = new VirtualClock();
    const flows = times(count, (index) => ({
      instance: 'public',
      group: `232.1.${index >> 8}.${index & 255}`,
    }));
    const state = { packets: 0, reads: 0 };
    const flowTraffic = () => (state.reads++, { packets: state.packets, bytes: 1000 * state.packets });
    const rates = new FlowRates({ flows: () => flows, flowTraffic }, clock);
    rates.start();
    const run = (seconds, isSending) =>
      times(100 * seconds, () => {
        state.packets += Number(isSending);
        clock.advance(10);
      });
    return { state, run, flows, rateOf: (flow = flows[0]) => rates.rateOf(flow, flowTraffic()) };
  }

  test('follow a flow within two seconds, also one that counts from zero again', () => {
    const { state, run, rateOf } = meter(1);
    run(60, true);
    expect(rateOf()).toEqual({ packetsPerSecond: 100, bitsPerSecond: 800_000 });
    state.packets = 0;
    run(0.5, true);
    expect(rateOf().packetsPerSecond).toBeCloseTo(50 / 1.5, 0);
    run(2, false);
    expect(rateOf()).toEqual({ packetsPerSecond: 0, bitsPerSecond: 0 });
  });

  test('of a large table are right, at about a thousand readings a second', () => {
    const { state, run, flows, rateOf } = meter(10_000);
    run(30, true);
    expect(state.reads).toBeLessThan(31 * 1024);
    expect(new Set(flows.map((flow) => rateOf(flow).packetsPerSecond))).toEqual(new Set([100]));
  });

  test('are read over several turns when reading is slow', () => {
    const clock = new VirtualClock();
    clock.msPerReading = 1;
    const flows = times(200, (index) => ({ instance: 'public', group: `232.1.0.${index}` }));
    const read = new Set();
    const flowTraffic = (flow) => (read.add(flow), { packets: 0, bytes: 0 });
    new FlowRates({ flows: () => flows, flowTraffic }, clock).start();
    expect(read.size).toBeLessThan(50);
    clock.advance(200);
    expect(read.size).toBe(200);
  });
});

describe('metrics', () => {
  test('are off unless configured, and then on loopback', () => {
    expect(parse(routerFile()).metrics).toBeUndefined();
    expect(parse(routerFile({ rest: 'metrics:' })).metrics).toEqual({
      address: '127.0.0.1',
      port: 9279,
      maxFlows: 0,
    });
    expectProblem(
      routerFile({ rest: 'metrics: { ▸port: 0 }' }),
      'metrics.port: "0" is out of range; write a whole number from 1 to 65535',
    );
  });

  test('keep any name within its label', async () => {
    const exposition = new Exposition();
    exposition.add(AWKWARD_NAMES, ([name]) => ({ name }), { bierd_named: ['Named.', () => 1] });
    const samples = readMetrics(await exposition.text());
    expect(samples.slice(1)).toEqual(
      AWKWARD_NAMES.map(([, name]) => ({ metric: 'bierd_named', name, value: 1 })),
    );
  });

  test('stop at a limit, and say how many series are left out', async () => {
    const exposition = new Exposition();
    const rows = times(MAX_SERIES + 5, (index) => `${index}`.padEnd(255, 'x'));
    exposition.add(rows, (name) => ({ name }), { bierd_a: ['A.', () => 1], bierd_b_total: ['B.', () => 2] });
    const [omitted, ...samples] = readMetrics(await exposition.text());
    expect([omitted.value, samples.length, samples[0].name.length]).toEqual([10, 2 * MAX_SERIES, 64]);
  });
});
