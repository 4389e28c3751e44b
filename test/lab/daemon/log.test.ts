// The daemon's standard error fails, in each way that it can.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, constants, fstatSync, openSync, readFileSync, readSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import koffi from 'koffi';
import { afterAll, test } from 'vitest';
import { request } from '../../../src/control/client.js';
import { packageFile } from '../../../src/util/package-file.js';
import { spawnInNode } from '../../../src/lab/processes.js';
import { sharedLab } from '../../support/lab/lab.js';
import { Tmpfs } from '../../support/lab/tmpfs.js';

const { O_RDONLY, O_WRONLY, O_RDWR, O_NOCTTY, O_NONBLOCK } = constants;
const O_CLOEXEC = 0x80000;
const F_GETFL = 3;
const F_SETFL = 4;
const [TCOOFF, TCOON] = [0, 1];
const FILLER = `${JSON.stringify({ msg: 'x'.repeat(53) })}\n`;
const c = Object.fromEntries(
  [
    'int socketpair(int, int, int, void *)',
    'int fcntl(int, int, int)',
    'int unlockpt(int)',
    'str ptsname(int)',
    'int tcflow(int, int)',
  ].map((declaration) => [/(\w+)\(/.exec(declaration)[1], koffi.load(null).func(declaration)]),
);

const undoes = [];
afterAll(() => undoes.forEach((undo) => undo()));
const lab = sharedLab(`
underlay: none
routers: { disk: &idle { daemon: false }, pipe: *idle, foreign: *idle, socket: *idle, closed: *idle, tty: *idle }
links: [[disk, pipe], [foreign, socket], [closed, tty]]
`);

function untilBusy(action) {
  try {
    while (action());
  } catch (error) {
    if (error.code !== 'EAGAIN') throw error;
  }
}

/** `fd` is the daemon's. `read` undoes `block`, and returns all that has been written. */
function stream(fd, readFd, block, unblock = () => undefined) {
  let text = '';
  const buffer = Buffer.alloc(1 << 16);
  const read = () => {
    unblock();
    untilBusy(() => (text += buffer.toString('utf8', 0, readSync(readFd(), buffer))));
    return text;
  };
  return { fd, block, read };
}

function fill(fd) {
  const flags = c.fcntl(fd, F_GETFL, 0);
  c.fcntl(fd, F_SETFL, flags | O_NONBLOCK);
  untilBusy(() => writeSync(fd, FILLER));
  c.fcntl(fd, F_SETFL, flags);
}

function fifo(node) {
  const path = join(lab.paths(node).directory, 'fifo');
  execFileSync('mkfifo', ['--mode=600', path]);
  const openReader = () => openSync(path, O_RDONLY | O_NONBLOCK);
  return { path, openReader, reader: openReader(), fd: openSync(path, O_WRONLY) };
}

const OUTPUTS = {
  disk() {
    const disk = new Tmpfs();
    undoes.push(() => disk.remove());
    const path = join(disk.path, 'log');
    const fd = openSync(path, 'a');
    const block = () => {
      // The next line crosses into a block that there is no room for.
      writeSync(fd, `${'{}'.padEnd(8192 - (fstatSync(fd).size % 4096) - 20)}\n`);
      disk.fill();
    };
    const read = () => (disk.makeRoom(), readFileSync(path, 'utf8'));
    return { fd, block, read };
  },
  pipe() {
    const { fd, reader } = fifo('pipe');
    return stream(
      fd,
      () => reader,
      () => fill(fd),
    );
  },
  foreign() {
    const { fd, reader, path } = fifo('foreign');
    execFileSync('chown', ['nobody', path]);
    return stream(
      fd,
      () => reader,
      () => fill(fd),
    );
  },
  socket() {
    const ends = new Int32Array(2);
    c.socketpair(1, 1 | O_CLOEXEC, 0, ends);
    c.fcntl(ends[1], F_SETFL, O_NONBLOCK);
    return stream(
      ends[0],
      () => ends[1],
      () => fill(ends[0]),
    );
  },
  closed() {
    const pipe = fifo('closed');
    const close = () => (pipe.reader = closeSync(pipe.reader));
    return stream(pipe.fd, () => (pipe.reader ??= pipe.openReader()), close);
  },
  tty() {
    const master = openSync('/dev/ptmx', O_RDWR | O_NOCTTY | O_NONBLOCK);
    c.unlockpt(master);
    const fd = openSync(c.ptsname(master), O_RDWR | O_NOCTTY);
    return stream(
      fd,
      () => master,
      () => c.tcflow(fd, TCOOFF),
      () => c.tcflow(fd, TCOON),
    );
  },
};

test.concurrent.for([
  ['a full disk', 'disk'],
  ['an unread pipe', 'pipe'],
  ["another user's unread pipe", 'foreign'],
  ['an unread socket', 'socket'],
  ['a closed pipe', 'closed'],
  ['a stopped terminal', 'tty'],
])('%s costs counted lines, and holds up no restart or stop', async ([, node], { expect }) => {
  const { fd, block, read } = OUTPUTS[node]();
  const { config, stateDir } = lab.paths(node);
  const ask = (command) => request(stateDir, command);
  const lines = () =>
    read()
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  const reported = () => lines().reduce((sum, { dropped = 0 }) => sum + dropped, 0);
  const dropped = async () => (await ask('show counters'))['log-dropped'];

  block();
  const command = [
    '--bounding-set=-dac_override',
    process.execPath,
    packageFile('bin/bierd.js'),
    '-c',
    config,
  ];
  const child = spawnInNode(lab.name, node, 'setpriv', command, ['ignore', fd, fd]);
  const exited = once(child, 'exit');
  await expect.poll(dropped).toBeGreaterThan(0);
  await ask('reload');
  await expect.poll(async () => reported() - (await dropped())).toBe(0);
  const before = reported();

  block();
  const { startedAt } = await ask('restart');
  await expect.poll(async () => (await ask('status')).startedAt).not.toBe(startedAt);
  await expect.poll(reported).toBeGreaterThan(before);
  await ask('reload');
  await expect.poll(lines).toContainEqual(expect.objectContaining({ msg: 'reloaded' }));
  expect(c.fcntl(fd, F_GETFL, 0) & O_NONBLOCK).toBe(0);

  block();
  child.kill('SIGTERM');
  expect(await exited).toEqual([0, null]);
});
