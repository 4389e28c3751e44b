// Pins keep BPF objects open, and let another process open them without CAP_SYS_ADMIN.
import { existsSync, mkdirSync, renameSync, rmdirSync, rmSync, statfsSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { hasCode } from '../util/errors.js';
import { libbpf } from './libbpf-functions.js';
import { checked, loadLibrary } from './libc.js';

const BPF_FS_MAGIC = 0xcafe4a11;
const MS_NOSUID_NODEV_NOEXEC = 2 | 4 | 8;
const MNT_DETACH_NOFOLLOW = 2 | 8;

const bind = loadLibrary(null);
const mount = bind<(source: string, at: string, type: string, flags: number, how: string) => number>(
  'int mount(str, str, str, unsigned long, str)',
);
const unmount = bind<(at: string, flags: number) => number>('int umount2(str, int)');

export function isBpffs(path: string): boolean {
  return existsSync(path) && statfsSync(path).type >>> 0 === BPF_FS_MAGIC;
}

/** Does nothing if the path is on a bpffs already. */
export function mountBpffs(path: string): void {
  if (isBpffs(path)) return;
  mkdirSync(path, { recursive: true, mode: 0o700 });
  checked(mount('bpf', path, 'bpf', MS_NOSUID_NODEV_NOEXEC, 'mode=0700'), `mount a bpffs on ${path}`);
}

/** Also removes the directory. A mount that this process may not unmount is left in place. */
export function unmountBpffs(path: string): void {
  try {
    const isMountPoint = isBpffs(path) && statSync(path).dev !== statSync(dirname(path)).dev;
    if (isMountPoint) checked(unmount(path, MNT_DETACH_NOFOLLOW), `unmount ${path}`);
    rmdirSync(path);
  } catch (error) {
    if (!hasCode(error, 'ENOENT', 'EPERM', 'EACCES', 'EINVAL', 'ENOTDIR', 'ENOTEMPTY')) throw error;
  }
}

/** Replaces any existing pin atomically. */
export function pin(fd: number, path: string): void {
  // A bpffs allows no dots in names.
  const draft = `${path}_new`;
  rmSync(draft, { force: true });
  checked(libbpf().pin(fd, draft), `pin ${path}`);
  renameSync(draft, path);
}
