// Builds the Debian package into the directory that the argument names, and prints its path.
// It holds what `npm pack` ships and the dependencies that the lock file names, so nothing is downloaded.
import fs from 'node:fs';
import path from 'node:path';
import { gzipSync } from 'node:zlib';
import { $, tmpdir } from 'zx';
import { VERSION } from '../../src/util/version.js';

const HOME = 'usr/lib/bierd';
const DOCS = 'usr/share/doc/bierd';
const PROGRAMS = { bierd: 'usr/sbin', bierctl: 'usr/bin' };

const COPIES = {
  'packaging/bierd.yaml': 'etc/bierd/bierd.yaml',
  'packaging/bierd.service': 'usr/lib/systemd/system/bierd.service',
  'packaging/bierd-cleanup.service': 'usr/lib/systemd/system/bierd-cleanup.service',
  'packaging/run-bierd-bpf.mount': 'usr/lib/systemd/system/run-bierd-bpf.mount',
  'packaging/sysusers.conf': 'usr/lib/sysusers.d/bierd.conf',
  'packaging/tmpfiles.conf': 'usr/lib/tmpfiles.d/bierd.conf',
  'packaging/debian': 'DEBIAN',
  'build/share/bierd.schema.json': 'usr/share/bierd/bierd.schema.json',
  LICENSE: `${DOCS}/copyright`,
};

// Nested dependencies have their own entries in the lock file. bierd uses netlink's codecs alone.
const UNUSED = /\/node_modules$|\.map$|^node_modules\/netlink\/(prebuilds|src)$/;

const root = tmpdir();
const staged = (...parts: string[]): string => path.join(root, ...parts);

/** The staged path of a new file, whose directory is made. */
function place(...parts: string[]): string {
  fs.mkdirSync(path.dirname(staged(...parts)), { recursive: true });
  return staged(...parts);
}

function copy(source: string, ...target: string[]): void {
  fs.cpSync(source, place(...target), { recursive: true, filter: (each) => !UNUSED.test(each) });
}

function link(target: string, name: string): void {
  fs.symlinkSync(path.relative(path.dirname(staged(name)), staged(target)), place(name));
}

async function stagePackage(): Promise<void> {
  const listing = await $`npm pack --dry-run --ignore-scripts --json --no-update-notifier`;
  const [{ files }] = listing.json<[{ files: { path: string }[] }]>();
  for (const file of files) copy(file.path, HOME, file.path);

  const lock = JSON.parse(fs.readFileSync('package-lock.json', 'utf8')) as {
    packages: Record<string, { dev?: true; optional?: true }>;
  };
  for (const [directory, { dev, optional }] of Object.entries(lock.packages)) {
    if (directory === '' || dev || (optional && !fs.existsSync(directory))) continue;
    copy(directory, HOME, directory);
  }
}

function stageSystemFiles(): void {
  for (const [source, target] of Object.entries(COPIES)) copy(source, target);
  for (const name of ['README.md', 'CHANGELOG.md', 'docs', 'examples', 'wireshark'])
    link(`${HOME}/${name}`, `${DOCS}/${name}`);
  for (const [name, directory] of Object.entries(PROGRAMS)) {
    link(`${HOME}/bin/${name}.js`, `${directory}/${name}`);
    copy(`build/share/${name}.bash`, 'usr/share/bash-completion/completions', name);
    const page = gzipSync(fs.readFileSync(`build/share/${name}.8`), { level: 9 });
    fs.writeFileSync(place(`usr/share/man/man8/${name}.8.gz`), page);
  }
}

async function build(directory: string): Promise<string> {
  await stagePackage();
  stageSystemFiles();
  const inRoot = $({ cwd: root });
  await inRoot`chmod -R u=rwX,go=rX . && chmod 755 DEBIAN/p* ${HOME}/bin/*`;
  await inRoot`find usr -type f -exec md5sum {} + > DEBIAN/md5sums`;
  const architecture = (await $`dpkg --print-architecture`).valueOf();
  const size = parseInt((await inRoot`du -sk --apparent-size usr`).stdout);
  const fields = `Version: ${VERSION}\nArchitecture: ${architecture}\nInstalled-Size: ${size}\n`;
  fs.appendFileSync(staged('DEBIAN/control'), fields);

  const file = path.join(directory, `bierd_${VERSION}_${architecture}.deb`);
  await $`dpkg-deb --root-owner-group -Zgzip -z6 --build ${root} ${file}`;
  return file;
}

try {
  console.log(await build(process.argv[2] ?? 'build'));
} finally {
  fs.rmSync(root, { recursive: true });
}
