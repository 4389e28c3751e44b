// Whether one soft interrupt can preempt another on the same CPU. The data plane's per-CPU queues have no locks, so
// a poll and its flush must not be preempted by another poll. On PREEMPT_RT a per-CPU lock used to ensure that. Since
// commit 3253cb49cbad, in Linux 6.18 and in the real-time patches for 6.17, it is taken only with BH_LOCK.
import { readFileSync } from 'node:fs';
import { release, version } from 'node:os';
import { gunzipSync } from 'node:zlib';
import { isKernelBefore } from './version.js';

const BH_LOCK = 'CONFIG_PREEMPT_RT_NEEDS_BH_LOCK';
const REMEDY = `boot a kernel without PREEMPT_RT, or one built with ${BH_LOCK}=y`;

export interface KernelBuild {
  /** As `uname -r` and `uname -v` print them. */
  readonly release: string;
  readonly version: string;
  /** The text of its configuration, if the machine has that. */
  readonly config?: string;
}

export interface SoftirqProblem {
  readonly message: string;
  readonly remedy: string;
}

/** Undefined if soft interrupts exclude each other. */
export function softirqProblem({ release, version, config }: KernelBuild): SoftirqProblem | undefined {
  const lines = new Set(config?.split('\n'));
  const isRealTime = /\bPREEMPT_RT\b/.test(version) || lines.has('CONFIG_PREEMPT_RT=y');
  if (!isRealTime || lines.has(`${BH_LOCK}=y`)) return undefined;
  const isAtLeast = (first: string): boolean => !isKernelBefore(first, release);
  const harm = "one soft interrupt can preempt another, which would corrupt bierd's per-CPU queues";
  // An older kernel may have the option as a backport, and a later one may lose it along with the lock.
  if (lines.has(`# ${BH_LOCK} is not set`) || (config !== undefined && isAtLeast('6.18'))) {
    return { message: `Linux ${release} has PREEMPT_RT without ${BH_LOCK}, so ${harm}`, remedy: REMEDY };
  }
  if (config !== undefined || !isAtLeast('6.17')) return undefined;
  return {
    message: `Linux ${release} has PREEMPT_RT, and its configuration cannot be read. Without ${BH_LOCK}, ${harm}`,
    remedy: `${REMEDY}, with its configuration in /proc/config.gz or /boot/config-${release}`,
  };
}

function readConfig(): string | undefined {
  for (const path of ['/proc/config.gz', `/boot/config-${release()}`, `/lib/modules/${release()}/config`]) {
    try {
      const bytes = readFileSync(path);
      return (path.endsWith('.gz') ? gunzipSync(bytes) : bytes).toString();
    } catch {
      // Missing, or not for this user.
    }
  }
  return undefined;
}

export function readKernelBuild(): KernelBuild {
  return { release: release(), version: version(), config: readConfig() };
}
