// Starting, refusing to start, stopping and cleaning up.
import { execFileSync, spawn } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { request } from '../../../src/control/client.js';
import { packageFile } from '../../../src/util/package-file.js';
import { writeSysctl } from '../../../src/linux/sysctl.js';
import { ip, kernelSnapshot } from '../../support/lab/daemon.js';
import { outcomeOf, sharedLab } from '../../support/lab/lab.js';

const BIERD = packageFile('bin/bierd.js');

const lab = sharedLab(`
underlay: none
mode: xdp
routers:
  a:
    daemon: false
    config:
      instances:
        - { name: public, host-interface: bier0 }
        - { name: red, source-address: 2001:db8:a::99 }
  b: { daemon: false }
hosts: [h]
links: [[a, b], [a, h]]
`);
const { config, stateDir, directory } = lab.paths('a');
const bierd = (...args) => lab.exec('a', process.execPath, [BIERD, '--state-dir', stateDir, ...args]);
const snapshot = () => kernelSnapshot(lab, 'a');
const refusal = (pattern) => ({
  code: 1,
  stdout: '',
  stderr: expect.stringMatching(new RegExp(`^.*${pattern}.*\n$`)),
});
let pristine;

function editedConfig(from, to) {
  const path = join(directory, 'edited.yaml');
  const original = readFileSync(config, 'utf8');
  expect(original).toContain(from);
  writeFileSync(path, original.replace(from, to));
  return path;
}

beforeAll(async () => {
  lab.inside('a', () => writeSysctl('net/ipv4/conf/all/rp_filter', 1));
  await ip(lab, 'a', 'address replace 2001:db8::1/128 dev lo');
  pristine = await snapshot();
});

describe('bierd gives one line, and sets nothing up,', () => {
  async function expectRefusal(outcome, pattern, state = pristine) {
    expect(await outcome).toMatchObject(refusal(pattern));
    expect(await snapshot()).toEqual(state);
    expect(existsSync(stateDir) ? readdirSync(stateDir) : []).toEqual([]);
  }

  it('without privileges, though it still checks the file', async () => {
    const args = ['--bounding-set=-all', '--inh-caps=-all', process.execPath, BIERD, '--config', config];
    const unprivileged = (...more) => lab.exec('a', 'setpriv', [...args, '--state-dir', stateDir, ...more]);
    await expectRefusal(unprivileged(), 'run as root, or grant CAP_NET_ADMIN');
    expect(await unprivileged('--check')).toMatchObject({ code: 0, stdout: `${config} is valid.\n` });
  });

  it.each([
    ['a mistake in the file', 'bfr-id:', 'bfrid:', 'edited.yaml:\\d+:\\d+: .*did you mean "bfr-id"'],
    ['a missing interface', 'to-h', 'absent0', 'interface absent0 does not exist'],
    ['an interface that is not Ethernet', 'to-h', 'lo', 'interface lo is not Ethernet'],
    ['a host interface whose name is taken', 'bier0', 'lo', 'interface lo exists already'],
  ])('for %s', (_, from, to, pattern) => expectRefusal(bierd('--config', editedConfig(from, to)), pattern));

  it('for a foreign XDP program', async () => {
    const object = join(directory, 'foreign.o');
    const input = '__attribute__((section("xdp"))) int pass(void *context) { return 2; }';
    execFileSync('clang', ['-target', 'bpf', '-O2', '-x', 'c', '-c', '-', '-o', object], { input });
    await ip(lab, 'a', `link set to-h xdpdrv object ${object} section xdp`);
    onTestFinished(() => ip(lab, 'a', 'link set to-h xdpdrv off'));
    const before = await snapshot();
    await expectRefusal(bierd('--config', config), 'to-h already has another XDP program', before);
  });

  it('for a CPU that the machine lacks', () =>
    expectRefusal(
      bierd('--config', editedConfig('mode: xdp', 'cpus: [8191]')),
      'dataplane.cpus (has CPU 8191|is not safe)',
    ));
});

describe('a running daemon', () => {
  beforeAll(() => lab.start('a'));

  it('has its addresses, a host interface and open multicast filters', async () => {
    const { links, loopback, rpFilters } = await snapshot();
    expect(loopback).toEqual(expect.arrayContaining(['2001:db8::1', '2001:db8:b::1', '2001:db8:a::99']));
    expect(links['to-h']).toMatchObject({ allMulticast: true, program: expect.any(Number) });
    expect(rpFilters).toMatchObject({ all: '0', bier0: '0', default: '1', 'to-b': '1', 'to-h': '1' });
  });

  it('keeps a second daemon and --cleanup out', async () => {
    const before = await snapshot();
    const withoutHost = editedConfig('bier0', 'bier1');
    const outcomes = await Promise.all([bierd('--config', config), bierd('--cleanup')]);
    expect(outcomes).toMatchObject([
      refusal('another bierd is running'),
      refusal('another bierd is running'),
    ]);
    const elsewhere = join(directory, 'other');
    expect(await bierd('--config', withoutHost, '--state-dir', elsewhere)).toMatchObject(
      refusal('to-b is a port of another bierd'),
    );
    expect([await snapshot(), existsSync(elsewhere)]).toEqual([before, false]);
  });

  it('takes commands from its own user only, and survives bad ones', async () => {
    const path = join(stateDir, 'control.sock');
    expect(statSync(path).mode & 0o777).toBe(0o600);
    const send = (bytes) => text(connect(path).end(bytes));
    expect(await send('x'.repeat(5000))).toContain('at most 4096 bytes');
    expect(await send(Buffer.of(0xff, 0, 10))).toContain('no such command');
    await expect(request(stateDir, 'show constructor')).rejects.toThrow('cannot show constructor');
    connect(path).end('show counters\n').destroy();
    expect(await request(stateDir, 'status')).toMatchObject({ forwarding: true, pid: lab.pid('a') });
  });

  it('answers bierctl in tables and in JSON, also into a closed pipe', async () => {
    const closed = lab.spawn('a', 'bierctl', ['show', 'counters']);
    closed.stdout.destroy();
    const [status, table, json, unread] = await Promise.all([
      lab.bierctl('a', 'status'),
      lab.bierctl('a', 'show', 'interfaces'),
      lab.bierctl('a', 'show', 'interfaces', '--json', '--state-dir', stateDir),
      outcomeOf(closed),
    ]);
    expect(status).toMatchObject({ code: 0, stdout: expect.stringContaining('is forwarding') });
    expect(table.stdout).toMatch(/^Interface +Role +Instance +State.*\nto-b +core +- +up /);
    expect(JSON.parse(json.stdout).map(({ name, role }) => `${name} ${role}`)).toEqual([
      'to-b core',
      'to-h access',
      'bier0 host',
    ]);
    expect(unread).toMatchObject({ code: 0, stderr: '' });
  });

  it('removes all that it made on SIGTERM, and nothing else', async () => {
    await lab.stop('a');
    expect(await snapshot()).toEqual(pristine);
    expect(await lab.bierctl('a', 'status')).toMatchObject(refusal('bierd is not running'));
  });
});

it('removes what a killed daemon left: at the next start, and by --cleanup from any namespace', async () => {
  await lab.start('a');
  await lab.kill('a');
  expect((await snapshot()).links['to-b'].program).toEqual(expect.any(Number));
  await lab.start('a');
  await lab.kill('a');
  const cleanUp = () => lab.exec('b', process.execPath, [BIERD, '--cleanup', '--state-dir', stateDir]);
  expect(await cleanUp()).toMatchObject({ code: 0, stdout: expect.stringContaining('Removed') });
  expect(await snapshot()).toEqual(pristine);
  expect(await cleanUp()).toMatchObject({ code: 0, stdout: expect.stringContaining('Nothing') });
});

it('runs, and cleans up after a kill, with only the capabilities that it asks for', async () => {
  const command = [
    '--bounding-set=-all,+net_admin,+net_raw,+bpf,+perfmon',
    '--inh-caps=-all',
    process.execPath,
    BIERD,
    '--state-dir',
    stateDir,
  ];
  const child = lab.spawn('a', 'setpriv', [...command, '--config', config]);
  const outcome = outcomeOf(child);
  await expect.poll(() => request(stateDir, 'status')).toMatchObject({ forwarding: true });
  child.kill('SIGKILL');
  await outcome;
  expect(await lab.exec('a', 'setpriv', [...command, '--cleanup'])).toMatchObject({ code: 0, stderr: '' });
  expect(await snapshot()).toEqual(pristine);
});

it('runs from a state directory of any length, and removes it on Ctrl-C', async () => {
  const long = join(directory, 'x'.repeat(200));
  const child = lab.inside('a', () =>
    spawn(process.execPath, [BIERD, '--config', config, '--state-dir', long]),
  );
  const outcome = outcomeOf(child);
  await expect.poll(() => request(long, 'status')).toMatchObject({ pid: child.pid, forwarding: true });
  child.kill('SIGINT');
  expect(await outcome).toMatchObject({ code: 0 });
  expect([await snapshot(), existsSync(long)]).toEqual([pristine, false]);
});
