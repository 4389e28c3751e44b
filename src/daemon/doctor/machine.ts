// The checks that need no configuration.
import { existsSync } from 'node:fs';
import { release } from 'node:os';
import { libbpf } from '../../linux/libbpf-functions.js';
import { missingCapabilities } from '../../linux/process.js';
import { readKernelBuild, softirqProblem } from '../../linux/softirqs.js';
import { readSysctl } from '../../linux/sysctl.js';
import { isKernelBefore } from '../../linux/version.js';
import { OperatorError } from '../../util/errors.js';
import { error, type Finding, ok, warning } from './finding.js';

const JIT = 'net/core/bpf_jit_enable';

export function checkKernel(version: string): Finding {
  if (!isKernelBefore('6.1', version)) return ok('kernel', `Linux ${version}`);
  return error('kernel', `Linux ${version} is too old`, 'boot Linux 6.1 or later');
}

function checkLibbpf(): Finding {
  const remedy = 'install libbpf 1.1 or later (Debian and Ubuntu: libbpf1)';
  try {
    const minor = libbpf().minorVersion();
    return minor >= 1 ? ok('libbpf', `libbpf 1.${minor}`) : error('libbpf', 'libbpf 1.0 is too old', remedy);
  } catch (cause) {
    if (!(cause instanceof OperatorError)) throw cause;
    return error('libbpf', 'libbpf.so.1 is missing', remedy);
  }
}

function checkPrivileges(): Finding {
  const missing = missingCapabilities().join(', ');
  if (missing === '') return ok('privileges', 'enough to run bierd');
  return error('privileges', `this process lacks ${missing}`, 'run as root, or grant them');
}

/** This sysctl exists only in the initial network namespace. */
function checkJit(): Finding[] {
  if (!existsSync(`/proc/sys/${JIT}`) || readSysctl(JIT) !== '0') return [];
  return [warning('kernel', 'BPF programs are interpreted, which is slow', `sysctl -w ${JIT}=1`)];
}

function checkSoftirqs(): Finding[] {
  const problem = softirqProblem(readKernelBuild());
  return problem ? [error('kernel', problem.message, problem.remedy)] : [];
}

export function checkMachine(): Finding[] {
  return [checkKernel(release()), ...checkSoftirqs(), ...checkJit(), checkLibbpf(), checkPrivileges()];
}
