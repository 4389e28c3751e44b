import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { cpuTicksOf, TICKS_PER_SECOND } from '../../../scripts/bench/control/usage.js';

// Burns half a second by its own account, in user and in system time, then reports the total and blocks.
const BURNER = `
const { readSync, statSync, writeSync } = require('node:fs');
const seconds = () => Object.values(process.cpuUsage()).reduce((a, b) => a + b) / 1e6;
for (const end = seconds() + 0.5; seconds() < end; ) statSync('/');
writeSync(1, String(seconds()));
readSync(0, Buffer.alloc(1));`;

test('the CPU time measured of a process is what the process has burnt', async () => {
  const burner = spawn(process.execPath, ['-e', BURNER]);
  onTestFinished(() => void burner.kill());
  const [reported] = await once(burner.stdout, 'data');
  expect(cpuTicksOf(burner.pid) / TICKS_PER_SECOND).toBeCloseTo(Number(reported), 1);
});
