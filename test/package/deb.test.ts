// The Debian package, installed into a temporary root. No systemd runs here: the daemon is started in a
// namespace of its own with the unit's command, user, umask and capabilities.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { $, fs, tmpdir } from 'zx';

const root = tmpdir();
const run = $({ quiet: true });
const read = (path) => fs.readFileSync(`${root}/${path}`, 'utf8');
const setting = (key) =>
  new RegExp(`^${key}=(.*)$`, 'm').exec(read('usr/lib/systemd/system/bierd.service'))[1];
const dpkg = (...args) =>
  run`dpkg --root=${root} --log=${root}/dpkg.log --force-script-chrootless --force-depends --force-unsafe-io ${'--path-include=*'} ${args}`;
const bierctl = (...args) => run`${root}/usr/bin/bierctl --state-dir ${root}/run/bierd ${args}`;
let deb, uid, gid, daemon;

beforeAll(async () => {
  fs.chmodSync(root, 0o755);
  for (const each of ['info', 'updates']) fs.ensureDirSync(`${root}/var/lib/dpkg/${each}`);
  await run`node dist/scripts/package/share.js build/share`;
  deb = (await run`node dist/scripts/package/deb.js ${root}`).valueOf();
  await dpkg('--install', deb);
  [uid, gid] = /^bierd:x:(\d+):(\d+):/m.exec(read('etc/passwd')).slice(1).map(Number);
}, 300_000);

afterAll(async () => {
  if (daemon?.exitCode === null && daemon.kill('SIGKILL')) await once(daemon, 'exit');
  fs.removeSync(root);
});

function startAsTheUnitDoes() {
  const capabilities = (key) =>
    `-all,${setting(key).toLowerCase().replaceAll('cap_', '+').replaceAll(' ', ',')}`;
  const script = `
    for port in core0 core1 lan0; do
      ip link add $port type veth peer name far-$port
      ethtool -K far-$port gro on
      ip link set $port up && ip link set far-$port up
    done
    mkdir -p run/bierd/bpf && chmod ${setting('RuntimeDirectoryMode')} run/bierd
    mount -t bpf -o mode=0700 bpf run/bierd/bpf
    chown ${uid}:${gid} run/bierd run/bierd/bpf
    touch node && mount --bind "$0" node # it may be in a home directory
    umask ${setting('UMask')}
    exec setpriv --reuid ${uid} --regid ${gid} --clear-groups --no-new-privs \\
      --bounding-set ${capabilities('CapabilityBoundingSet')} \\
      --inh-caps ${capabilities('AmbientCapabilities')} --ambient-caps ${capabilities('AmbientCapabilities')} \\
      ./node ${setting('ExecStart').replace(/(^| )\//g, '$1./')} --state-dir "$PWD/run/bierd"`;
  const child = spawn('unshare', ['--net', '--mount', 'sh', '-ec', script, process.execPath], { cwd: root });
  child.log = '';
  child.stderr.on('data', (text) => (child.log += text));
  return child;
}

test('systemd finds nothing wrong with the units', async () => {
  await run`cp -rn /lib/systemd/system ${root}/usr/lib/systemd/ && install -D /bin/chown ${root}/bin/chown`;
  const result =
    await run`systemd-analyze verify --root=${root} --man=no bierd.service bierd-cleanup.service run-bierd-bpf.mount`;
  expect(result.stdall).toBe('');
});

test('only root and the daemon can read the configuration', () => {
  expect(fs.statSync(`${root}/etc/bierd`)).toMatchObject({ mode: 0o40750, uid: 0, gid });
});

test.each([
  ['bierd', '--cleanup'],
  ['bierctl', 'bierctl show isis neighbors'],
])('the manual page of %s renders without a warning', async (name, words) => {
  const page = await run`zcat ${root}/usr/share/man/man8/${name}.8.gz | groff -man -ww -Tutf8 -P-cbou`;
  expect(page.stderr).toBe('');
  expect(page.stdout).toContain(words);
  expect(page.stdout).toContain('Examples:');
});

test.each([
  ['bierctl sh', ['show']],
  ['bierctl --state-dir /run/x show isis n', ['neighbors']],
  ['bierctl show bift --j', ['--json']],
  ['bierctl show topology --format s', ['svg']],
  ['bierctl lab link demo a b d', ['down']],
  ['bierctl --state-dir s', []],
  ['bierd --ch', ['--check']],
])('bash completes %s', async (line, expected) => {
  const [name] = line.split(' ');
  const script = `. ${name}; COMP_WORDS=(${line}); COMP_CWORD=$((\${#COMP_WORDS[@]} - 1)); _${name}; echo "\${COMPREPLY[@]}"`;
  const words = await run({
    cwd: `${root}/usr/share/bash-completion/completions`,
  })`PATH=. /bin/bash -c ${script}`;
  expect(words.stdout.split(/\s/).filter(Boolean)).toEqual(expected);
});

test("the example runs with the unit's privileges, and an upgrade replaces the daemon in place", async () => {
  const bgp =
    'bgp: { as: 65000, router-id: 192.0.2.1, neighbors: [{ address: 2001:db8::9, as: 65000, password: x }] }';
  const edited = `${read('etc/bierd/bierd.yaml').replace('# host-interface', 'host-interface')}${bgp}\n`;
  fs.writeFileSync(`${root}/etc/bierd/bierd.yaml`, edited);
  daemon = startAsTheUnitDoes();
  await expect.poll(() => daemon.log, { timeout: 100_000 }).toContain('"msg":"forwarding"');
  const pins = `/proc/${daemon.pid}/root${root}/run/bierd/bpf`;
  expect(fs.readdirSync(pins)).toContain('finishers');

  const upgrade = await dpkg('--install', deb);
  expect(upgrade.stdall).toContain('Restarted as bierd');
  expect(read('etc/bierd/bierd.yaml')).toBe(edited);
  expect((await bierctl('status', '--json')).json()).toMatchObject({ forwarding: true, pid: daemon.pid });
  expect(daemon.log).not.toMatch(/"level":"error"|cannot adopt|not permitted|denied/);

  daemon.kill('SIGTERM');
  expect(await once(daemon, 'exit')).toEqual([0, null]);
}, 300_000);
