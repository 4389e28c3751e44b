// The state directory: its locks, its mark, and safe access to its files.
import { createHash } from 'node:crypto';
import {
  chmodSync,
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  realpathSync,
  renameSync,
  rmdirSync,
  rmSync,
  type Stats,
  statSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { type Lock, tryLock, tryLockName } from '../../linux/process.js';
import { messageOf, OperatorError, unlessReadOnly } from '../../util/errors.js';
import { SOCKET_NAME } from '../../control/protocol.js';

/** A mark is also used as an address's metric: above any that an operator would choose, and below 2^31. */
const FIRST_MARK = 2 ** 30;

/** Resolves symbolic links, even if the last components of the path do not exist. */
function canonical(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(canonical(dirname(path)), basename(path));
}

/** The number that ties kernel objects to a state directory; see kernel/marks.ts. */
export function markOf(stateDir: string): number {
  const digest = createHash('sha256')
    .update(canonical(resolve(stateDir)))
    .digest();
  return FIRST_MARK + (digest.readUInt32BE() % FIRST_MARK);
}

/** bierd does not act on a file that another user could have written. */
export function requireOwnFile(path: string): void {
  const status = lstatSync(path, { throwIfNoEntry: false });
  if (!status || (status.isFile() && status.uid === process.geteuid?.())) return;
  const remedy = `run this as its owner (uid ${status.uid}), or give another --state-dir`;
  throw new OperatorError(`${path} is not a file of this user's; ${remedy}`);
}

/** Replaces the file atomically, by way of `PATH.new`. */
export function replaceStateFile(path: string, text: string): void {
  rmSync(`${path}.new`, { force: true });
  writeFileSync(`${path}.new`, text, { flag: 'wx', mode: 0o600 });
  renameSync(`${path}.new`, path);
}

/** Does nothing on a read-only file system. */
export function removeStateFile(path: string): void {
  for (const suffix of ['', '.new']) unlessReadOnly(() => rmSync(path + suffix, { force: true }));
}

function inUse(path: string): OperatorError {
  return new OperatorError(
    `another bierd is running with state directory ${path}; stop it, or give another --state-dir`,
  );
}

/** Locks the directory's path against other bierds in this network namespace. The lock survives its deletion. */
export function claimName(path: string): Lock {
  const lock = tryLockName(`bierd-${markOf(path)}`);
  if (!lock) throw inUse(path);
  return lock;
}

/** Creates the directory if need be, and locks it against every other bierd. */
export class StateDir {
  private wasCreated = false;
  private held: { readonly lock: Lock; readonly status: Stats };

  constructor(readonly path: string) {
    this.held = this.claim();
  }

  /** Creates and locks the directory again if it was deleted or replaced. */
  renew(): void {
    const { lock, status } = this.held;
    const now = statSync(this.path, { throwIfNoEntry: false });
    if (now?.ino === status.ino && now.dev === status.dev) return;
    this.held = this.claim();
    lock.release();
    if (!now) chmodSync(this.path, status.mode);
  }

  /** Also removes the directory, if it was created here and is empty. */
  release(): void {
    const { path } = this;
    if (this.wasCreated && existsSync(path) && readdirSync(path).length === 0)
      unlessReadOnly(() => rmdirSync(path));
    this.held.lock.release();
  }

  private claim(): StateDir['held'] {
    const { path } = this;
    let lock: Lock | undefined;
    try {
      this.wasCreated = mkdirSync(path, { recursive: true, mode: 0o700 }) !== undefined;
      lock = tryLock(path);
      if (lock) unlessReadOnly(() => rmSync(join(path, SOCKET_NAME), { force: true }));
    } catch (error) {
      lock?.release();
      throw new OperatorError(
        `cannot use state directory ${path} (${messageOf(error)}); give another --state-dir`,
      );
    }
    if (!lock) throw inUse(path);
    return { lock, status: statSync(path) };
  }
}
