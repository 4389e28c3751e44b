import { existsSync, mkdirSync, readdirSync, rmdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { type Lock, tryLock } from '../linux/process.js';
import { messageOf, OperatorError } from '../net/errors.js';
import { SOCKET_NAME } from './control-protocol.js';

/** Makes the directory if need be, and keeps every other bierd out. One made here goes again on release. */
export function claimStateDir(path: string): Lock {
  let made: boolean;
  let lock: Lock | undefined;
  try {
    made = mkdirSync(path, { recursive: true, mode: 0o700 }) !== undefined;
    lock = tryLock(path);
    if (lock) rmSync(join(path, SOCKET_NAME), { force: true });
  } catch (error) {
    throw new OperatorError(
      `cannot use state directory ${path} (${messageOf(error)}); give another --state-dir`,
    );
  }
  if (!lock) {
    throw new OperatorError(
      `another bierd is running with state directory ${path}; stop it, or give another --state-dir`,
    );
  }
  return {
    release() {
      if (made && existsSync(path) && readdirSync(path).length === 0) rmdirSync(path);
      lock.release();
    },
  };
}
