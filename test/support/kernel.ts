import { release } from 'node:os';

/** For the few tests of what only newer kernels have. */
export function isBefore(major, minor) {
  return release().localeCompare(`${major}.${minor}`, 'en', { numeric: true }) < 0;
}
