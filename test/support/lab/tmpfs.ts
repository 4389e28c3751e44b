// A small disk of a test's own.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect } from 'vitest';

export class Tmpfs {
  path = mkdtempSync(join(tmpdir(), 'bierd-disk-'));

  constructor() {
    execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=256k', 'tmpfs', this.path]);
  }

  fill() {
    const write = () => writeFileSync(join(this.path, 'filler'), Buffer.alloc(1 << 20), { flag: 'a' });
    expect(write).toThrow('ENOSPC');
  }

  makeRoom() {
    rmSync(join(this.path, 'filler'), { force: true });
  }

  remove() {
    execFileSync('umount', ['--lazy', this.path]);
    rmdirSync(this.path);
  }
}
