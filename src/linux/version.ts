import { release } from 'node:os';

/** Whether a kernel, by default this one, is older than `first`, such as `6.17`. */
export function isKernelBefore(first: string, version = release()): boolean {
  return version.localeCompare(first, 'en', { numeric: true }) < 0;
}
