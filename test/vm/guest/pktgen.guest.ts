// Both machines of the pktgen benchmark, on two of the VM's pairs of NICs. The rates mean nothing here.
import { spawn } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { expect, it, onTestFinished } from 'vitest';
import { packageFile } from '../../../src/util/package-file.js';
import { outcomeOf } from '../../support/lab/lab.js';

const OUTPUT = '/run/bench-pktgen.json';

function bench(flags) {
  const script = packageFile('dist/scripts/bench/pktgen/main.js');
  const child = spawn(process.execPath, [script, '--generator', 'pktgen', ...flags.split(' ')]);
  onTestFinished(() => void child.kill());
  return Object.assign(child, { outcome: outcomeOf(child) });
}

it('pktgen finds a rate at which every copy arrives, and gives the NICs back', async () => {
  const router = bench('--role router --receive eth1 --send eth2');
  const load = '--megabits 1 --frame-sizes 64,1518 --fan-outs 1,4 --seconds 1 --steps 3';
  const sender = bench(`--role sender --send eth0 --receive eth3 ${load} --output ${OUTPUT}`);
  const sent = await Promise.race([sender.outcome, router.outcome]);
  router.kill();
  const routed = await router.outcome;
  console.log(sent.stdout, sent.stderr, routed.stderr);
  expect([sent.code, routed.code]).toEqual([0, 0]);

  const { results } = JSON.parse(readFileSync(OUTPUT, 'utf8'));
  expect(results).toHaveLength(4);
  for (const { trials, packetsPerSecond, shareOfLineRate } of results) {
    const best = trials.find((trial) => trial.packetsPerSecond === packetsPerSecond);
    expect(best.received).toBe(best.expected);
    expect(shareOfLineRate).toBeGreaterThan(0);
    expect(shareOfLineRate).toBeLessThan(1.001);
  }
  await expect.poll(() => [0, 1, 2, 3].every((nic) => existsSync(`/sys/class/net/eth${nic}`))).toBe(true);
});
