import { createHash } from 'node:crypto';
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  realpathSync,
  rmdirSync,
  rmSync,
  type Stats,
  statSync,
} from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { type Lock, tryLock, tryLockName } from '../../linux/process.js';
import { messageOf, OperatorError, unlessReadOnly } from '../../util/errors.js';
import { SOCKET_NAME } from '../../control/protocol.js';

/** Above the metrics that people choose, and below 2^31. */
const FIRST_MARK = 2 ** 30;

/** Without symbolic links, whether or not its end exists. */
function canonical(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(canonical(dirname(path)), basename(path));
}

/** The number by which the kernel's objects name a state directory. */
export function markOf(stateDir: string): number {
  const digest = createHash('sha256')
    .update(canonical(resolve(stateDir)))
    .digest();
  return FIRST_MARK + (digest.readUInt32BE() % FIRST_MARK);
}

function inUse(path: string): OperatorError {
  return new OperatorError(
    `another bierd is running with state directory ${path}; stop it, or give another --state-dir`,
  );
}

/** Keeps the other bierds of this network namespace from the directory, even while it is deleted. */
export function claimName(path: string): Lock {
  const lock = tryLockName(`bierd-${markOf(path)}`);
  if (!lock) throw inUse(path);
  return lock;
}

/** Makes the directory if need be, and keeps every other bierd out. One made here goes again on release. */
export class StateDir {
  private isMade = false;
  private held: { readonly lock: Lock; readonly status: Stats };

  constructor(readonly path: string) {
    this.held = this.claim();
  }

  /** Makes it anew if it was deleted. */
  renew(): void {
    const { lock, status } = this.held;
    const now = statSync(this.path, { throwIfNoEntry: false });
    if (now?.ino === status.ino && now.dev === status.dev) return;
    this.held = this.claim();
    lock.release();
    if (!now) chmodSync(this.path, status.mode);
  }

  release(): void {
    const { path } = this;
    if (this.isMade && existsSync(path) && readdirSync(path).length === 0)
      unlessReadOnly(() => rmdirSync(path));
    this.held.lock.release();
  }

  private claim(): StateDir['held'] {
    const { path } = this;
    let lock: Lock | undefined;
    try {
      this.isMade = mkdirSync(path, { recursive: true, mode: 0o700 }) !== undefined;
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
