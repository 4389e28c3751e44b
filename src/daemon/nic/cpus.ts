// Which CPUs may forward in XDP: the checks of `dataplane.cpus`, and the drivers' transmit rings.
import { readFileSync } from 'node:fs';
import { release } from 'node:os';
import { isKernelBefore } from '../../linux/version.js';
import { factsOf } from './drivers.js';
import type { Nic } from './mode.js';

/** The first with commit 2b986b9e917b. Before it, a copy that is dropped on such a CPU can corrupt the NIC's page pool. */
export const SAFE_CPUMAP = '6.17';

export interface Machine {
  /** The kernel's. */
  readonly version: string;
  readonly onlineCpus: readonly number[];
}

export function thisMachine(): Machine {
  const lines = readFileSync('/proc/stat', 'latin1').matchAll(/^cpu(\d+) /gm);
  return { version: release(), onlineCpus: Array.from(lines, ([, number]) => Number(number)) };
}

export function hasSafeCpumap({ version }: Machine): boolean {
  return !isKernelBefore(SAFE_CPUMAP, version);
}

/** Why this machine cannot spread over these CPUs. */
export function cpusProblem(
  cpus: readonly number[],
  machine: Machine,
): { reason: string; remedy: string } | undefined {
  if (cpus.length > 0 && !hasSafeCpumap(machine)) {
    return {
      reason: `dataplane.cpus is not safe on Linux ${machine.version}, where it can corrupt a NIC's buffers`,
      remedy: `boot Linux ${SAFE_CPUMAP} or later, or take the key out`,
    };
  }
  const absent = cpus.find((cpu) => !machine.onlineCpus.includes(cpu));
  if (absent === undefined) return undefined;
  return {
    reason: `dataplane.cpus has CPU ${absent}, which is not online`,
    remedy: 'name CPUs that lscpu lists',
  };
}

/** Set if some CPUs have no ring on this device: those from this number on. */
export function transmitRingsOf({ driver, queues }: Nic, { onlineCpus }: Machine): number | undefined {
  const rings = factsOf(driver).hasRingPerCpu ? queues?.used : undefined;
  return rings && onlineCpus.some((cpu) => cpu >= rings) ? rings : undefined;
}
