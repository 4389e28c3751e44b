import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { labDown } from '../../../src/lab/lifecycle.js';
import { existingLabs, namespaceName, nodePaths } from '../../../src/lab/places.js';
import { recordedProcess } from '../../../src/lab/processes.js';
import { exampleLab, uniqueLabName } from '../../support/lab/lab.js';
import { bierctl, isRunning, remainsOf, startBierctl } from '../../support/lab/cli.js';

/** The lab takes its name from the file. */
function labFile(text) {
  const name = uniqueLabName();
  const directory = mkdtempSync(join(tmpdir(), 'bierd-'));
  const file = join(directory, `${name}.yaml`);
  writeFileSync(file, text);
  onTestFinished(async () => {
    rmSync(directory, { recursive: true });
    if (existingLabs().includes(name)) await labDown(name);
  }, 120_000);
  return { name, file };
}

async function listed(name) {
  return JSON.parse((await bierctl('lab', 'list', '--json')).stdout).find((lab) => lab.name === name);
}

/** A lab that stays in `starting`, because router a is told of no neighbour. */
async function startStuckLab() {
  const { name, file } = labFile(`
underlay: static
routers:
  a: { bfr-id: 1, config: { bier: { sub-domains: [{ id: 1, static-neighbors: [] }] } } }
  b: { bfr-id: 2 }
links: [[a, b]]
`);
  const up = startBierctl(['lab', 'up', file]);
  const daemons = () => ['a', 'b'].flatMap((router) => recordedProcess(nodePaths(name, router).pid) ?? []);
  await expect.poll(daemons).toHaveLength(2);
  return { name, up, pids: daemons() };
}

test('up, list, exec, link and down', async () => {
  const { name, file } = labFile(exampleLab('line'));
  const exec = (node, ...command) => bierctl('lab', 'exec', name, node, '--', ...command);
  const up = await bierctl('lab', 'up', file);
  expect(up).toMatchObject({ code: 0, stderr: '' });
  expect(up.stdout).toMatch(/^viewer +host +- +10.0.4.2\/24 2001:db8:f:4::2\/64$/m);
  expect(await listed(name)).toEqual({
    name,
    state: 'up',
    routers: ['a', 'b', 'c'],
    hosts: ['source', 'viewer'],
  });
  expect(await bierctl('lab', 'up', file)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('exists already'),
  });

  const bift = JSON.parse((await exec('b', 'bierctl', 'show', 'bift', '--json')).stdout);
  expect(bift).toMatchObject([
    { bfrIds: [1], state: 'up' },
    { bfrIds: [3], state: 'up' },
  ]);

  expect((await bierctl('lab', 'link', name, 'b', 'a', 'down')).code).toBe(0);
  expect((await exec('a', 'cat', '/sys/class/net/to-b/operstate')).stdout).toBe('down\n');
  expect((await bierctl('lab', 'link', name, 'a', 'b', 'up')).code).toBe(0);
  expect((await exec('a', 'cat', '/sys/class/net/to-b/carrier')).stdout).toBe('1\n');
  expect((await bierctl('lab', 'link', name, 'a', 'c', 'up')).stderr).toContain(
    'no link between "a" and "c"',
  );

  const pids = ['a', 'b', 'c'].map((router) => recordedProcess(nodePaths(name, router).pid));
  expect(pids.filter(isRunning)).toHaveLength(3);
  process.kill(pids[0], 'SIGKILL');
  process.kill(pids[1], 'SIGSTOP');
  expect((await bierctl('lab', 'down', name)).code).toBe(0);
  expect([...remainsOf(name), ...pids.filter(isRunning)]).toEqual([]);
  expect(await bierctl('lab', 'down', name)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('there is no lab'),
  });
});

test('exec passes on arguments, the exit status and signals', async () => {
  const { name, file } = labFile('hosts: [pc]');
  const exec = (...command) => startBierctl(['lab', 'exec', name, 'pc', '--', ...command]);
  expect((await bierctl('lab', 'up', file)).code).toBe(0);

  expect((await exec('printf', '%s|', '$HOME; x', '--help').outcome).stdout).toBe('$HOME; x|--help|');
  expect((await exec('sh', '-c', 'exit 42').outcome).code).toBe(42);
  expect((await bierctl('lab', 'exec', name, '../pc', '--', 'true')).stderr).toContain(
    '"../pc" is not known',
  );

  const sleeper = exec('sh', '-c', 'echo $$; exec sleep 100');
  const [pid] = await once(sleeper.stdout, 'data');
  sleeper.kill('SIGTERM');
  expect((await sleeper.outcome).code).toBe(143);
  expect(isRunning(parseInt(pid))).toBe(false);
});

test('down leaves alone a process that only has the id of a daemon', async () => {
  const { name, file } = labFile('routers: { a: { bier: false, daemon: false } }');
  expect((await bierctl('lab', 'up', file)).code).toBe(0);
  const stranger = spawn('sleep', ['100']);
  onTestFinished(() => void stranger.kill());
  writeFileSync(nodePaths(name, 'a').pid, `${stranger.pid} 1\n`);
  expect((await bierctl('lab', 'down', name)).code).toBe(0);
  expect(isRunning(stranger.pid)).toBe(true);
});

test('a name cannot lead out of the directory of labs', async () => {
  const { name, file } = labFile('hosts: [pc]');
  expect((await bierctl('lab', 'down', `../..${join(file, '..')}`)).stderr).toContain('cannot name a lab');
  expect(existsSync(file)).toBe(true);
  expect((await bierctl('lab', 'up', file, '--name', `x/../${name}`)).stderr).toContain('cannot name a lab');
});

test('a bad file, or --check, makes nothing', async () => {
  const bad = labFile('routers:\n  a: { config: { log: { level: loud } } }');
  const { code, stderr } = await bierctl('lab', 'up', bad.file);
  expect([code, stderr]).toEqual([
    1,
    expect.stringContaining(`${bad.file}:2:25: routers.a.config.log.level: `),
  ]);
  const good = labFile(exampleLab('line'));
  expect((await bierctl('lab', 'up', '--check', good.file)).code).toBe(0);
  expect(existingLabs().filter((name) => [bad.name, good.name].includes(name))).toEqual([]);
});

test('a router that fails takes the lab with it, and says why', async () => {
  const { name, file } = labFile(
    'routers: { a: , b: { config: { bier: { interfaces: [absent0] } } } }\nlinks: [[a, b]]',
  );
  const { code, stderr } = await bierctl('lab', 'up', file);
  expect([code, stderr]).toEqual([1, expect.stringMatching(/router b has stopped\n.*absent0/s)]);
  expect(remainsOf(name)).toEqual([]);
});

test('vtysh and wg in a node talk to that node, and down ends their daemons', async () => {
  const { name, file } = labFile(`
underlay: none
routers:
  a: { bier: false, frr: 'ipv6 route 2001:db8:a::/48 blackhole' }
  b: { bier: false, frr: 'ipv6 route 2001:db8:b::/48 blackhole' }
links: [[a, b], { nodes: [a, b], name: wg0, wireguard: true }]
`);
  const exec = async (node, ...command) =>
    (await bierctl('lab', 'exec', name, node, '--', ...command)).stdout;
  expect(await bierctl('lab', 'up', file)).toMatchObject({ code: 0, stderr: '' });
  const routesOf = async (node) =>
    (await exec(node, 'vtysh', '-c', 'show running-config')).match(/^ipv6 route \S+/gm);
  expect([await routesOf('a'), await routesOf('b')]).toEqual([
    ['ipv6 route 2001:db8:a::/48'],
    ['ipv6 route 2001:db8:b::/48'],
  ]);
  expect(await exec('a', 'wg', 'show', 'wg0', 'allowed-ips')).toMatch(/^\S+\t2001:db8:f:2::2\/128\n$/);
  expect(await exec('b', 'ping', '-c1', '-W10', '2001:db8:f:2::1')).toContain('1 received');

  // Each node has zebra, staticd and wireguard-go.
  const pids = ['a', 'b'].flatMap((node) =>
    execFileSync('ip', ['netns', 'pids', namespaceName(name, node)], { encoding: 'utf8' }).match(/\d+/g),
  );
  expect(pids).toHaveLength(6);
  expect((await bierctl('lab', 'down', name)).code).toBe(0);
  expect([...remainsOf(name), ...pids.filter(isRunning)]).toEqual([]);
});

test('a line that FRR refuses takes the lab with it, and is named', async () => {
  const { name, file } = labFile('underlay: none\nrouters: { a: { bier: false, frr: ip forwardnig } }');
  const { code, stderr } = await bierctl('lab', 'up', file);
  expect([code, stderr]).toEqual([1, expect.stringMatching(/ in a failed: .*ip forwardnig/)]);
  expect(remainsOf(name)).toEqual([]);
});

test.each([
  ['frr-ospf', 'the vtysh command; install the frr package'],
  ['wireguard', 'the wireguard-go command; install the wireguard-go package'],
])('%s without its programs makes nothing, and names the package', async (example, message) => {
  const { name, file } = labFile(exampleLab(example));
  const { code, stderr } = await startBierctl(['lab', 'up', file], { env: { PATH: dirname(file) } }).outcome;
  expect([code, stderr]).toEqual([1, expect.stringContaining(message)]);
  expect(existingLabs()).not.toContain(name);
});

test('Ctrl-C, however often, leaves nothing', async () => {
  const { name, up, pids } = await startStuckLab();
  expect((await listed(name)).state).toBe('starting');
  const impatience = setInterval(
    () => up.exitCode === null && existingLabs().includes(name) && process.kill(-up.pid, 'SIGINT'),
    50,
  );
  const { stderr } = await up.outcome.finally(() => clearInterval(impatience));
  expect(stderr).toContain('Interrupted');
  expect([...remainsOf(name), ...pids.filter(isRunning)]).toEqual([]);
});

test('down removes what a killed `up` left', async () => {
  const { name, up, pids } = await startStuckLab();
  up.kill('SIGKILL');
  await up.outcome;
  expect((await listed(name)).state).toBe('incomplete');
  expect((await bierctl('lab', 'down', name)).code).toBe(0);
  expect([...remainsOf(name), ...pids.filter(isRunning)]).toEqual([]);
});
