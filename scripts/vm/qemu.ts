// A QEMU that emulates igb. Debian 12's is too old, so QEMU 10 is unpacked from the backports, not installed.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { $, glob } from 'zx';
import { OperatorError } from '../../src/util/errors.js';
import { cached, Unavailable } from './cache.js';

export interface Qemu {
  /** The program and its first arguments. */
  readonly command: readonly string[];
  readonly environment: Readonly<Record<string, string>>;
}

export const INSTALLED_QEMU: Qemu = { command: ['qemu-system-x86_64'], environment: {} };

/** The libraries that they need come with the installed QEMU. */
const PACKAGES = ['qemu-system-x86', 'qemu-system-common', 'qemu-system-data', 'seabios'];
const PROGRAM = 'usr/bin/qemu-system-x86_64';
const KEYRING = '/usr/share/keyrings/debian-archive-keyring.gpg';
const quiet = $({ quiet: true, nothrow: true });

/** The backports are on the mirror that this machine uses for Debian 12 itself. */
async function mirror(): Promise<string> {
  const found =
    await quiet`apt-get indextargets --no-release-info --format ${'$(REPO_URI)'} ${'Release: bookworm'}`;
  const uri = /^\S+/m.exec(found.stdout)?.[0];
  if (uri === undefined) throw new Unavailable('this QEMU has no igb; install QEMU 8 or later');
  return uri;
}

async function unpackBackport(directory: string, scratch: string): Promise<void> {
  const sources = join(scratch, 'sources.list');
  writeFileSync(sources, `deb [signed-by=${KEYRING}] ${await mirror()} bookworm-backports main\n`);
  mkdirSync(join(scratch, 'lists/partial'), { recursive: true });
  // With sources and state of its own, this leaves the machine's apt as it was.
  const options = [
    `Dir::Etc::SourceList=${sources}`,
    'Dir::Etc::SourceParts=-',
    `Dir::State::Lists=${scratch}/lists`,
    `Dir::Cache=${scratch}`,
  ].flatMap((option) => ['-o', option]);
  for (const action of [['update'], ['download', ...PACKAGES.map((name) => `${name}/bookworm-backports`)]]) {
    const result = await quiet({ cwd: scratch })`apt-get ${options} ${action}`;
    if (!result.ok) throw new OperatorError(`cannot get QEMU from Debian's backports: ${result.stderr}`);
  }
  for (const archive of await glob('*.deb', { cwd: scratch, absolute: true }))
    await $`dpkg-deb --extract ${archive} ${directory}`;
}

export async function recentQemu(): Promise<Qemu> {
  const devices = await quiet`${INSTALLED_QEMU.command} -device help`;
  if (devices.stdout.includes('name "igb"')) return INSTALLED_QEMU;
  const root = await cached('qemu-backport', [PROGRAM], unpackBackport);
  const firmware = ['qemu', 'seabios'].flatMap((name) => ['-L', join(root, 'usr/share', name)]);
  return {
    command: [join(root, PROGRAM), ...firmware],
    environment: { QEMU_MODULE_DIR: join(root, 'usr/lib/x86_64-linux-gnu/qemu') },
  };
}
