// What a daemon has used, from /proc.
import { readFileSync } from 'node:fs';

export const TICKS_PER_SECOND = 100;

export function cpuTicksOf(pid: number): number {
  const times = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1]?.split(' ').slice(11, 13) ?? [];
  return times.reduce((sum, ticks) => sum + Number(ticks), 0);
}

/** Resident memory: current (VmRSS) or peak (VmHWM). */
export function megabytesOf(pid: number, field: 'VmRSS' | 'VmHWM'): number {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  return Number(new RegExp(`^${field}:\\s*(\\d+)`, 'm').exec(status)?.[1]) / 1024;
}
