// The state directory is full, read-only or deleted, and the daemon is restarted as systemd does it.
import { execFileSync } from 'node:child_process';
import {
  existsSync,
  linkSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { request } from '../../../src/control/client.js';
import { packageFile } from '../../../src/util/package-file.js';
import { FOREIGN_OBJECT } from '../../support/foreign-programs.js';
import { ip, kernelSnapshot } from '../../support/lab/daemon.js';
import { outcomeOf, sharedLab } from '../../support/lab/lab.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { expectNoLoss } from '../../support/lab/restart.js';
import { Tmpfs } from '../../support/lab/tmpfs.js';

const GROUP = '232.1.1.1';
const UNIT = readFileSync(packageFile('packaging/bierd.service'), 'utf8');
const setting = (key) => new RegExp(`^${key}=(.*)$`, 'm').exec(UNIT)[1];
/** The unit's capabilities, with which no program can be opened by its id, and no file system mounted. */
const AS_THE_UNIT = [
  `--bounding-set=-all,${setting('CapabilityBoundingSet').toLowerCase().replaceAll('cap_', '+').replaceAll(' ', ',')}`,
  '--inh-caps=-all',
];

const lab = sharedLab(`
routers:
  a: { daemon: false, config: { instances: [{ name: public, host-interface: bier0 }] } }
  b:
hosts: [source, viewer]
links: [[a, b], [a, source], [b, viewer]]
flows: [{ sender: source, group: ${GROUP}, receivers: [viewer] }]
`);
const { config, directory } = lab.paths('a');
let disk, stateDir, daemon, pristine, stream;

const bierd = (...args) => lab.spawn('a', 'setpriv', [...AS_THE_UNIT, 'bierd', ...args]);
const bierctl = (...args) => lab.bierctl('a', '--state-dir', stateDir, ...args);
const status = (dir = stateDir) => request(dir, 'status');
const healthy = () =>
  vi.waitFor(async () => {
    const { forwarding, relearning, problems } = await status();
    expect([forwarding, relearning, problems]).toEqual([true, false, undefined]);
  }, 60_000);
const ifindexOf = async (name) =>
  JSON.parse(await lab.run('a', 'ip', ['-j', 'link', 'show', name]))[0].ifindex;
const snapshot = async () => ({
  ...(await kernelSnapshot(lab, 'a')),
  routes: await lab.run('a', 'ip', ['-6', 'route', 'show', 'proto', '201']),
  filters: await lab.run('a', 'tc', ['filter', 'show', 'dev', 'to-b', 'egress']),
});

function launch() {
  const child = bierd('--config', config, '--state-dir', stateDir);
  daemon = { child, ended: outcomeOf(child) };
}

async function start() {
  launch();
  await healthy();
}

function end(signal) {
  daemon.child.kill(signal);
  return daemon.ended;
}

async function expectForwarding() {
  const [sender, receiver] = stream;
  await expectDelivery(sender, [receiver]);
}

beforeAll(async () => {
  disk = new Tmpfs();
  stateDir = join(disk.path, 'state');
  lab.sysctl('a', 'net/ipv4/conf/all/rp_filter', 1);
  pristine = await snapshot();
  stream = [await lab.sender('source', GROUP), await lab.receiver('viewer', GROUP)];
  mkdirSync(join(stateDir, 'bpf'), { recursive: true });
  execFileSync('mount', ['-t', 'bpf', 'bpf', join(stateDir, 'bpf')]);
  await start();
  await ip(lab, 'a', 'link add stacked link bier0 type macvlan');
});
afterAll(() => disk.remove());

describe('what the unit does in a restart', () => {
  test('loses no packet, and no device on the host interface, even if a start fails', async () => {
    const stacked = await ifindexOf('stacked');
    const broken = join(directory, 'broken.yaml');
    writeFileSync(
      broken,
      readFileSync(config, 'utf8').replaceAll('to-source', 'lo').replace('bier0', 'bier1'),
    );
    const logged = lab.log('b').length;
    await ip(lab, 'a', 'link set bier0 down');
    onTestFinished(() => ip(lab, 'a', 'link set bier0 up'));
    await expectNoLoss([stream], {
      async restart() {
        const { code, stderr } = await end(setting('RestartKillSignal'));
        expect([code, stderr]).toEqual([0, expect.stringMatching(/leaving the router forwarding.*\n$/)]);
        const failed = await outcomeOf(bierd('--config', broken, '--state-dir', stateDir));
        expect(failed).toMatchObject({ code: 1, stderr: expect.stringContaining('Forwarding goes on') });
        await start();
      },
    });
    expect(lab.log('b').slice(logged)).not.toContain('adjacency down');
    expect(await ifindexOf('stacked')).toBe(stacked);
  });

  test('waits for the routes that the last restart has yet to relearn', async () => {
    await end(setting('RestartKillSignal'));
    process.kill(lab.pid('b'), 'SIGSTOP');
    try {
      launch();
      await expect.poll(status).toMatchObject({ forwarding: true });
      daemon.child.kill(setting('RestartKillSignal'));
      // A daemon that was leaving would refuse these.
      for (const command of ['reload', 'reload', 'reload']) await request(stateDir, command);
      expect(await status()).toMatchObject({ forwarding: true, relearning: true });
    } finally {
      process.kill(lab.pid('b'), 'SIGCONT');
    }
    expect(await daemon.ended).toMatchObject({ code: 0 });
    await start();
  });

  test('bierctl restart is refused if the successor could not adopt', async () => {
    const path = join(stateDir, 'journal.json');
    const journal = readFileSync(path);
    onTestFinished(() => writeFileSync(path, journal));
    writeFileSync(path, '{"version":2}');
    await expect(request(stateDir, 'restart')).rejects.toThrow(/cannot adopt.*another version/);
  });
});

describe('a state directory that cannot be written', () => {
  async function expectRefusals(cause) {
    const { startedAt } = await status();
    const [asked, restarted] = await Promise.all([bierctl('status'), bierctl('restart')]);
    expect(asked).toMatchObject({ code: 1, stdout: expect.stringMatching(cause) });
    expect(restarted).toMatchObject({ code: 1, stderr: expect.stringMatching(cause) });
    expect(await status()).toMatchObject({ startedAt, forwarding: true });
  }

  /** The daemon is frozen meanwhile. Hard links keep it from freeing space by deleting its own files. */
  async function fillDisk() {
    await healthy();
    daemon.child.kill('SIGSTOP');
    await expect.poll(() => readFileSync(`/proc/${daemon.child.pid}/stat`, 'utf8')).toContain(') T ');
    const links = mkdtempSync(join(disk.path, 'links-'));
    for (const name of readdirSync(stateDir).filter((each) => /json|probe/.test(each)))
      linkSync(join(stateDir, name), join(links, name));
    disk.fill();
    daemon.child.kill('SIGCONT');
  }

  async function makeLinkAnew() {
    await ip(lab, 'a', 'link del extra', 'link add extra type veth peer name extra-far');
    await ip(lab, 'a', 'link set extra up', 'link set extra-far up');
  }

  const extraPort = async () =>
    (await request(stateDir, 'show interfaces')).find(({ name }) => name === 'extra');

  beforeAll(async () => {
    const original = readFileSync(config);
    await ip(lab, 'a', 'link add extra type veth peer name extra-far');
    lab.editConfig('a', ({ instances }) => instances[0].interfaces.push('extra'));
    await request(stateDir, 'reload');
    return async () => {
      writeFileSync(config, original);
      await request(stateDir, 'reload');
      await ip(lab, 'a', 'link del extra');
    };
  });

  test('full: a recreated link is attached, and the state is saved once there is room', async () => {
    onTestFinished(() => disk.makeRoom());
    await fillDisk();
    await makeLinkAnew();
    await expect.poll(extraPort).toMatchObject({ state: 'up' });
    await expectRefusals(/cannot be saved.*no space/);
    expect((await request(stateDir, 'show counters'))['state-save-failed']).toBeGreaterThan(0);
    await expectForwarding();
    disk.makeRoom();
    await healthy();
    await expectNoLoss([stream], { 'kill -9': () => end('SIGKILL').then(start) });
  });

  test('full: a daemon starts after a kill, although the journal is out of date', async () => {
    onTestFinished(() => disk.makeRoom());
    const stacked = await ifindexOf('stacked');
    await fillDisk();
    await makeLinkAnew();
    await expect.poll(extraPort).toMatchObject({ state: 'up' });
    await end('SIGKILL');
    launch();
    await expect.poll(extraPort).toMatchObject({ state: 'up' });
    await expectForwarding();
    expect(await ifindexOf('stacked')).toBe(stacked);
    disk.makeRoom();
    await healthy();
  });

  test('read-only', async () => {
    execFileSync('mount', ['--rbind', stateDir, stateDir]);
    execFileSync('mount', ['-o', 'remount,bind,ro', stateDir]);
    try {
      await makeLinkAnew();
      await expect.poll(extraPort).toMatchObject({ state: 'up' });
      await expectRefusals(/cannot be saved.*read-only/);
    } finally {
      execFileSync('mount', ['-o', 'remount,bind,rw', stateDir]);
    }
    await healthy();
  });

  test('a port that is refused fails the status, holds up no restart, and is tried again', async () => {
    await ip(lab, 'a', 'link del extra');
    lab.editConfig('a', (file) => (file.dataplane = { mode: 'xdp' }));
    await request(stateDir, 'reload');
    await ip(lab, 'a', 'link add spare type veth peer name extra-far');
    await ip(lab, 'a', `link set spare xdpdrv object ${FOREIGN_OBJECT} program pass_all`);
    await ip(lab, 'a', 'link set spare name extra');
    const problems = async () => (await status()).problems?.join();
    await expect.poll(problems).toMatch(/^extra is detached: .*another XDP program/);
    expect(await bierctl('restart')).toMatchObject({ code: 0 });
    await expect.poll(problems).toMatch(/^extra is detached: .*another XDP program/);
    await ip(lab, 'a', 'link set extra xdpdrv off');
    await healthy();
  });
});

describe('a state directory that is deleted', () => {
  const deleteDirectory = () => rmSync(stateDir, { recursive: true, force: true });
  const cleanUp = (dir) => outcomeOf(bierd('--cleanup', '--state-dir', dir));

  beforeAll(async () => {
    await end('SIGKILL');
    execFileSync('umount', ['--recursive', '--quiet', stateDir]);
    execFileSync('umount', [join(stateDir, 'bpf')]);
    await start();
  });

  test('is recreated by a running daemon', async () => {
    const { pid } = await status();
    daemon.child.kill('SIGSTOP');
    deleteDirectory();
    const refused = await cleanUp(stateDir).finally(() => daemon.child.kill('SIGCONT'));
    expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining('another bierd is running') });
    await healthy();
    expect(await bierctl('restart')).toMatchObject({ code: 0 });
    expect(await status()).toMatchObject({ pid });
  });

  test.each(['xdp', 'tc'])(
    'after a kill, the next start and --cleanup find its own alone, on %s',
    async (mode) => {
      lab.editConfig('a', (file) => (file.dataplane = { mode }));
      await (daemon.child.signalCode ? start() : request(stateDir, 'reload'));
      const host = await ifindexOf('bier0');
      await end('SIGKILL');
      deleteDirectory();
      await start();
      expect(await ifindexOf('bier0')).toBe(host);
      await expectForwarding();

      // Another bierd, and a route of its own.
      const other = { file: join(directory, 'other.yaml'), stateDir: join(directory, 'other') };
      const bier = {
        prefix: '2001:db8:99::1',
        interfaces: ['own0'],
        'sub-domains': [{ id: 1, address: '2001:db8:99::2' }],
      };
      writeFileSync(other.file, JSON.stringify({ bier, dataplane: { mode } }));
      await ip(lab, 'a', 'link add own0 type veth peer name own1', 'link set own0 up', 'link set own1 up');
      const child = bierd('--config', other.file, '--state-dir', other.stateDir);
      const ended = outcomeOf(child);
      await expect.poll(() => status(other.stateDir)).toMatchObject({ forwarding: true });
      await ip(lab, 'a', 'route add 2001:db8:98::/64 dev own0 proto 201 metric 1115');
      await end('SIGUSR2');
      await start();
      await expect.poll(() => status(stateDir)).toMatchObject({ relearning: false });
      const before = await snapshot();

      await end('SIGKILL');
      deleteDirectory();
      expect(await cleanUp(stateDir)).toMatchObject({ code: 0, stdout: expect.stringContaining('Removed') });
      const after = await snapshot();
      expect(after.links.own0).toEqual(before.links.own0);
      expect(after.loopback).toEqual(expect.arrayContaining(['2001:db8:99::1', '2001:db8:99::2']));
      expect(after.routes).toMatch(/^2001:db8:98::\/64 .*\n$/);
      expect((await status(other.stateDir)).problems).toBeUndefined();

      child.kill('SIGTERM');
      await ended;
      await ip(lab, 'a', 'link del own0');
      expect([await snapshot(), existsSync(stateDir)]).toEqual([pristine, false]);
    },
  );
});

test('SIGTERM removes everything, although the directory is read-only', async () => {
  await start();
  execFileSync('mount', ['--bind', '-o', 'ro', stateDir, stateDir]);
  expect(await end('SIGTERM')).toMatchObject({ code: 0 });
  expect(await snapshot()).toEqual(pristine);
});
