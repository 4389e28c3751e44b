// Grants one group (`control.group`) access to the control socket, through the modes of the socket and its directory.
import { execFile } from 'node:child_process';
import { chmodSync, chownSync, type Stats, statSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { messageOf, OperatorError, unlessReadOnly } from '../util/errors.js';
import { SOCKET_NAME } from './protocol.js';

const SAME_OWNER = -1;
const LOOKUP_MS = 10_000;

/** getent also knows the groups of LDAP and the like. */
async function groupId(group: string): Promise<number> {
  if (/^\d{1,9}$/.test(group)) return Number(group);
  try {
    const { stdout } = await promisify(execFile)('getent', ['--', 'group', group], { timeout: LOOKUP_MS });
    return Number(stdout.split(':')[2]);
  } catch {
    throw new OperatorError(
      `control.group: cannot find the group ${group}; make it with groupadd, or give its number`,
    );
  }
}

export class ControlAccess {
  private gid: number | undefined;
  /** The original group and mode of each path that was changed. */
  private readonly originals = new Map<string, Stats>();

  constructor(private readonly stateDir: string) {}

  /** Without a group, restores the original permissions. */
  async allow(group: string | undefined): Promise<void> {
    const gid = group === undefined ? undefined : await groupId(group);
    if (gid === this.gid) return;
    this.close();
    if (gid !== undefined) this.admit(gid);
  }

  /** Grants access again after the socket was recreated. */
  renew(): void {
    const { gid } = this;
    this.close();
    if (gid !== undefined) this.admit(gid);
  }

  private admit(gid: number): void {
    try {
      this.grant(join(this.stateDir, SOCKET_NAME), gid, 0o060);
      // The group may pass through the directory, but not list it, lock it or write to it.
      if ((statSync(this.stateDir).mode & 0o001) === 0) this.grant(this.stateDir, gid, 0o010);
    } catch (error) {
      this.close();
      throw new OperatorError(
        `control.group: ${messageOf(error)}; bierd must be in the group, or have CAP_CHOWN`,
      );
    }
    this.gid = gid;
  }

  close(): void {
    for (const [path, { gid, mode }] of this.originals) {
      if (!statSync(path, { throwIfNoEntry: false })) continue;
      unlessReadOnly(() => {
        chmodSync(path, mode);
        chownSync(path, SAME_OWNER, gid);
      });
    }
    this.originals.clear();
    this.gid = undefined;
  }

  private grant(path: string, gid: number, groupBits: number): void {
    const original = statSync(path);
    chownSync(path, SAME_OWNER, gid);
    this.originals.set(path, original);
    chmodSync(path, (original.mode & ~0o070) | groupBits);
  }
}
