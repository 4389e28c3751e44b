// Debian's 6.1 kernel, fetched with apt and kept in build/vm.
import { copyFileSync, existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { $, glob } from 'zx';
import { packageFile } from '../../src/lab/places.js';
import { OperatorError } from '../../src/util/errors.js';

/** In load order: each module follows those that it needs. */
export const MODULES = [
  ...['virtio_ring', 'virtio', 'virtio_pci_legacy_dev', 'virtio_pci_modern_dev', 'virtio_pci'],
  ...['netfs', 'fscache', '9pnet', '9pnet_virtio', '9p', 'overlay'],
  ...['failover', 'net_failover', 'virtio_net', 'veth', 'llc', 'stp', 'bridge', 'garp', 'mrp', '8021q'],
  ...['vrf', 'tls', 'bonding', 'sch_ingress', 'cls_bpf', 'pktgen'],
];

const PACKAGE_NAMES = '^linux-image-6[.]1[.]0-[0-9]+-amd64$';
const quiet = $({ quiet: true, nothrow: true });

/** This machine cannot download the kernel, or its programs cannot run on that kernel's architecture. */
export class NoKernel extends OperatorError {}

async function downloadInto(directory: string): Promise<string | undefined> {
  const found = await quiet`apt-cache search --names-only ${PACKAGE_NAMES}`;
  const names = found.stdout.match(/^\S+/gm) ?? [];
  const newest = names.sort((a, b) => a.localeCompare(b, 'en', { numeric: true })).at(-1);
  if (newest === undefined) return undefined;
  const result = await quiet({ cwd: directory })`apt-get download ${newest}`;
  const [file] = readdirSync(directory);
  if (!result.ok || file === undefined) throw new OperatorError(`cannot get ${newest}: ${result.stderr}`);
  return join(directory, file);
}

async function obtainPackage(directory: string): Promise<string> {
  if (process.env.VM_KERNEL) return resolve(process.env.VM_KERNEL);
  let file = await downloadInto(directory).catch(() => undefined);
  if (file === undefined) {
    // The lists may be absent, or name a version that has been replaced.
    await quiet`apt-get update -qq`;
    file = await downloadInto(directory);
  }
  if (file !== undefined) return file;
  throw new NoKernel("apt has no Linux 6.1 here; set VM_KERNEL to Debian 12's linux-image-6.1.0-*-amd64.deb");
}

/** A directory with `vmlinuz` and the modules. */
export async function stockKernel(): Promise<string> {
  if (process.arch !== 'x64') throw new NoKernel("the VM runs this machine's programs, and needs x86-64");
  const cache = packageFile('build/vm');
  const kept = join(cache, basename(process.env.VM_KERNEL ?? 'debian-6.1', '.deb'));
  const files = ['vmlinuz', ...MODULES.map((name) => `${name}.ko`)];
  if (files.every((file) => existsSync(join(kept, file)))) return kept;

  mkdirSync(cache, { recursive: true });
  const work = mkdtempSync(join(cache, 'unpacking-'));
  try {
    const archive = await obtainPackage(work);
    const patterns = ['*/vmlinuz-*', ...MODULES.map((name) => `*/${name}.ko`)];
    const result =
      await quiet`dpkg-deb --fsys-tarfile ${archive} | tar -x -C ${work} --wildcards ${patterns}`;
    if (!result.ok) throw new OperatorError(`cannot unpack ${archive}: ${result.stderr}`);
    const flat = join(work, 'flat');
    mkdirSync(flat);
    for (const path of await glob(['**/vmlinuz-*', '**/*.ko'], { cwd: work, absolute: true }))
      copyFileSync(path, join(flat, path.endsWith('.ko') ? basename(path) : 'vmlinuz'));
    rmSync(kept, { recursive: true, force: true });
    renameSync(flat, kept);
    return kept;
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}
