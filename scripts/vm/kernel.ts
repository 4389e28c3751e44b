// Debian 12's kernels, fetched with apt.
import { copyFileSync, readdirSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { $, glob } from 'zx';
import { OperatorError } from '../../src/util/errors.js';
import { cached, Unavailable } from './cache.js';

export const VERSIONS = ['6.1', '6.12'] as const;
export type Linux = (typeof VERSIONS)[number];

interface Release {
  /** A pattern for the names of its packages. */
  readonly packages: string;
  /** The environment variable that names a package file to use instead. */
  readonly variable: string;
  /** In load order: each module follows those that it needs. */
  readonly modules: readonly string[];
}

export interface Kernel {
  readonly image: string;
  /** Paths, in load order. */
  readonly modules: readonly string[];
}

const COMMON_MODULES = [
  ...['9pnet', '9pnet_virtio', '9p', 'overlay'],
  ...['failover', 'net_failover', 'virtio_net', 'veth', 'llc', 'stp', 'bridge', 'garp', 'mrp', '8021q'],
  ...['vrf', 'tls', 'bonding', 'sch_ingress', 'cls_bpf', 'pktgen'],
];

const WIREGUARD_MODULES = [
  ...['udp_tunnel', 'ip6_udp_tunnel', 'libchacha', 'chacha-x86_64', 'poly1305-x86_64', 'libchacha20poly1305'],
  ...['libcurve25519-generic', 'curve25519-x86_64', 'wireguard'],
];

const RELEASES: Readonly<Record<Linux, Release>> = {
  '6.1': {
    packages: '^linux-image-6[.]1[.]0-[0-9]+-amd64$',
    variable: 'VM_KERNEL',
    modules: [
      ...['virtio_ring', 'virtio', 'virtio_pci_legacy_dev', 'virtio_pci_modern_dev', 'virtio_pci'],
      ...['netfs', 'fscache', ...COMMON_MODULES],
    ],
  },
  '6.12': {
    packages: '^linux-image-6[.]12[.][0-9]+[+]deb[0-9]+-amd64$',
    variable: 'VM_KERNEL_6_12',
    modules: [
      'netfs',
      ...COMMON_MODULES,
      'dca',
      'i2c-algo-bit',
      'igb',
      'vmxnet3',
      'e1000e',
      ...WIREGUARD_MODULES,
    ],
  },
};

const quiet = $({ quiet: true, nothrow: true });

async function downloadInto(directory: string, packages: string): Promise<string | undefined> {
  const found = await quiet`apt-cache search --names-only ${packages}`;
  const names = found.stdout.match(/^\S+/gm) ?? [];
  const newest = names.sort((a, b) => a.localeCompare(b, 'en', { numeric: true })).at(-1);
  if (newest === undefined) return undefined;
  const result = await quiet({ cwd: directory })`apt-get download ${newest}`;
  const [file] = readdirSync(directory);
  if (!result.ok || file === undefined) throw new OperatorError(`cannot get ${newest}: ${result.stderr}`);
  return join(directory, file);
}

async function obtainPackage(linux: Linux, directory: string): Promise<string> {
  const { packages, variable } = RELEASES[linux];
  const given = process.env[variable];
  if (given) return resolve(given);
  let file = await downloadInto(directory, packages).catch(() => undefined);
  if (file === undefined) {
    // The lists may be absent, or name a version that has been replaced.
    await quiet`apt-get update -qq`;
    file = await downloadInto(directory, packages);
  }
  if (file !== undefined) return file;
  throw new Unavailable(
    `apt has no Linux ${linux} here; set ${variable} to Debian 12's linux-image-${linux}.*-amd64.deb`,
  );
}

async function unpack(linux: Linux, directory: string, scratch: string): Promise<void> {
  const archive = await obtainPackage(linux, scratch);
  const patterns = ['*/vmlinuz-*', ...RELEASES[linux].modules.map((name) => `*/${name}.ko*`)];
  const result =
    await quiet`dpkg-deb --fsys-tarfile ${archive} | tar -x -C ${scratch} --wildcards ${patterns}`;
  if (!result.ok) throw new OperatorError(`cannot unpack ${archive}: ${result.stderr}`);
  const find = (...globs: string[]): Promise<string[]> => glob(globs, { cwd: scratch, absolute: true });
  for (const path of await find('**/*.ko.xz')) await $`busybox unxz ${path}`;
  for (const path of await find('**/vmlinuz-*', '**/*.ko'))
    copyFileSync(path, join(directory, path.endsWith('.ko') ? basename(path) : 'vmlinuz'));
}

export async function stockKernel(linux: Linux): Promise<Kernel> {
  if (process.arch !== 'x64') throw new Unavailable("the VM runs this machine's programs, and needs x86-64");
  const { variable, modules } = RELEASES[linux];
  const files = modules.map((name) => `${name}.ko`);
  const name = basename(process.env[variable] || `debian-${linux}`, '.deb');
  const kept = await cached(name, ['vmlinuz', ...files], (...places) => unpack(linux, ...places));
  return { image: join(kept, 'vmlinuz'), modules: files.map((file) => join(kept, file)) };
}
