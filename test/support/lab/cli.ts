// For tests that drive labs as a user does, through bierctl.
import { spawn } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { packageFile } from '../../../src/util/package-file.js';
import { outcomeOf } from './lab.js';

/** The process leads its own group, as a shell's job does. `outcome` resolves when it has ended. */
export function startBierctl(args, options = {}) {
  const child = spawn(process.execPath, [packageFile('bin/bierctl.js'), ...args], {
    detached: true,
    ...options,
  });
  return Object.assign(child, { outcome: outcomeOf(child) });
}

export function bierctl(...args) {
  return startBierctl(args).outcome;
}

/** The namespaces, files and mounts that bear a lab's name. */
export function remainsOf(lab) {
  const mounts = readFileSync('/proc/self/mounts', 'utf8').split('\n');
  const names = [...readdirSync('/run/netns'), ...readdirSync('/run/bierd-labs'), ...mounts];
  return names.filter((name) => new RegExp(`${lab}\\b`).test(name));
}

export function isRunning(pid) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
}
