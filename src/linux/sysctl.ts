// Names are written with slashes, as `net/ipv4/conf/eth0.5/rp_filter`: an interface's name may hold dots.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { hasCode } from '../util/errors.js';

export function readSysctl(name: string): string {
  return readFileSync(`/proc/sys/${name}`, 'utf8').trim();
}

export function writeSysctl(name: string, value: string | number): void {
  writeFileSync(`/proc/sys/${name}`, String(value), { flag: 'r+' });
}

export function listSysctls(folder: string): string[] {
  return readdirSync(`/proc/sys/${folder}`);
}

/** An interface's sysctls go with it at any moment, and those of IPv6 also with an MTU below 1,280. */
function unlessGone<T>(access: () => T): T | undefined {
  try {
    return access();
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}

export function readSysctlIfPresent(name: string): string | undefined {
  return unlessGone(() => readSysctl(name));
}

/** Writes a sysctl if it exists and `isDue` accepts its value. Returns whether it did. */
export function writeSysctlIf(name: string, value: string, isDue: (present: string) => boolean): boolean {
  const write = (): boolean => {
    if (!isDue(readSysctl(name))) return false;
    writeSysctl(name, value);
    return true;
  };
  return unlessGone(write) ?? false;
}
