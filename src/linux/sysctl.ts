// Names are written with slashes, as `net/ipv4/conf/eth0.5/rp_filter`: an interface's name may hold dots.
import { readFileSync, writeFileSync } from 'node:fs';

export function readSysctl(name: string): string {
  return readFileSync(`/proc/sys/${name}`, 'utf8').trim();
}

export function writeSysctl(name: string, value: string | number): void {
  writeFileSync(`/proc/sys/${name}`, String(value), { flag: 'r+' });
}
