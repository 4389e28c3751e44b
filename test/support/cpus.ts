// A veth hands a frame to the programs on its sender's CPU, and much of their state is per CPU.
import { execFileSync } from 'node:child_process';
import { onTestFinished } from 'vitest';

const taskset = (...cpus) =>
  execFileSync('taskset', ['-pc', ...cpus, `${process.pid}`], { encoding: 'utf8' });
const ALLOWED = taskset().trim().split(' ').at(-1);
const BOUNDS = ALLOWED.match(/\d+/g).map(Number);

export const FIRST_CPU = BOUNDS[0];
export const LAST_CPU = BOUNDS.at(-1);

/** Keeps this process on one CPU until the test ends. */
export function stayOnCpu(cpu = FIRST_CPU) {
  taskset(`${cpu}`);
  onTestFinished(() => void taskset(ALLOWED));
}
