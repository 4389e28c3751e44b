// The commands see another kernel configuration than the machine's, in a mount namespace of their own.
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, it } from 'vitest';
import { packageFile } from '../../../src/util/package-file.js';
import { kernelSnapshot } from '../../support/lab/daemon.js';
import { startLab } from '../../support/lab/lab.js';

const CONFIG = 'CONFIG_PREEMPT_RT=y\n# CONFIG_PREEMPT_RT_NEEDS_BH_LOCK is not set\n';
const MOUNT = existsSync('/proc/config.gz')
  ? 'mount --bind "$0" /proc/config.gz'
  : 'mount -t tmpfs none /boot && zcat "$0" >/boot/config-$(uname -r)';

it('bierd refuses preemptible soft interrupts before it changes anything, and doctor says the same', async () => {
  const lab = await startLab('routers: { a: { daemon: false }, b: { daemon: false } }\nlinks: [[a, b]]');
  const { directory, config, stateDir } = lab.paths('a');
  const file = join(directory, 'config.gz');
  writeFileSync(file, gzipSync(CONFIG));
  const run = (command, ...args) => {
    const program = [process.execPath, packageFile(`bin/${command}.js`), ...args, '--config', config];
    return lab.exec('a', 'unshare', ['--mount', 'sh', '-c', `${MOUNT} && exec "$@"`, file, ...program]);
  };
  const before = [await kernelSnapshot(lab, 'a'), existsSync(stateDir)];

  const findings = JSON.parse((await run('bierctl', 'doctor', '--json')).stdout);
  const { check, message, remedy } = findings.find(({ level }) => level === 'error');
  expect([check, message]).toEqual([
    'kernel',
    expect.stringContaining('one soft interrupt can preempt another'),
  ]);

  const { code, stderr } = await run('bierd', '--state-dir', stateDir);
  expect([code, stderr]).toEqual([1, expect.stringContaining(`${message}; ${remedy}`)]);
  expect([await kernelSnapshot(lab, 'a'), existsSync(stateDir)]).toEqual(before);
});
