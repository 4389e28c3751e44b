import { spawn } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { packageFile } from '../../../src/util/package-file.js';
import { expectDelivery } from '../../support/lab/traffic.js';
import { outcomeOf, sharedLab } from '../../support/lab/lab.js';
import { readDot, readMetrics, readSvg } from '../../support/lab/monitoring.js';

const GROUP = '232.1.1.1';

const lab = sharedLab(`
routers: { a: { bfr-id: 1 }, b: { bfr-id: 2 }, c: { bfr-id: 3 } }
hosts: [source, tv]
links: [[a, source], [a, b], [b, c], [c, tv]]
flows:
  - { sender: source, group: ${GROUP}, receivers: [tv] }
  - { sender: source, group: 232.1.1.2, receivers: [tv] }
`);

const show = (...args) => lab.run('a', 'bierctl', ['show', ...args]);
const configure = (sections) => lab.reload('a', (config) => Object.assign(config, sections));

async function flow() {
  const sender = await lab.sender('source', GROUP);
  await expectDelivery(sender, [await lab.receiver('tv', GROUP, { source: sender.source })]);
  return sender;
}

describe('show', () => {
  test('flows has rates, which fall to zero in silence', async () => {
    const sender = await flow();
    const read = async () => (await lab.show('a', 'flows')).find(({ group }) => group === GROUP);
    await expect.poll(async () => (await sender.send(5), (await read()).bitsPerSecond)).toBeGreaterThan(0);
    await expect.poll(read).toMatchObject({ packetsPerSecond: 0, bitsPerSecond: 0 });
  });

  test('filters tables and JSON alike', async () => {
    const [table, json, slip] = await Promise.all([
      show('routes', 'bfr-id=3'),
      show('isis', 'database', 'hostname!=a,b', '--json'),
      lab.bierctl('a', 'show', 'flows', 'grup=1'),
    ]);
    expect(table).toMatch(/^SD .*\n +1 +256 +3 +c .*\n$/);
    expect(JSON.parse(json)).toMatchObject([{ hostname: 'c' }]);
    expect(slip).toMatchObject({ code: 1, stderr: expect.stringContaining('no row has a field "grup"') });
  });

  test("topology draws the domain and a flow's tree", async () => {
    const [domain, tree, dot, svg] = await Promise.all([
      show('topology', 'metric>0'),
      show('topology', '--flow', GROUP),
      show('topology', '--to', '2-3', '--format', 'dot'),
      show('topology', '--flow', `10.0.1.2,${GROUP}`, '--format', 'svg'),
    ]);
    expect(domain).toMatch(/Links\nb +2 +edge +2001:db8::2 +10 +c \(10\)\nc +3 .* b \(10\)\n$/);
    expect(tree).toBe(`Sub-domain 1: (10.0.1.2, ${GROUP}) in public to BFR-ids 3
Name     BFR-id  Role     Carries
a             1  ingress  -
└─ b          2  transit  3
   └─ c       3  leaf     3
`);
    expect(readDot(dot).texts).toEqual(expect.arrayContaining(['b', 'bud', '2-3']));
    expect(readSvg(svg).texts).toEqual(expect.arrayContaining(['c', 'BFR-id 3', 'leaf']));
  });

  test.each([
    ['a', { flow: '232.9.9.9' }, 'has no flow 232.9.9.9'],
    ['a', { flow: `source,${GROUP}` }, 'is not a flow'],
    ['a', { flow: GROUP, instance: 'red' }, 'has no flow'],
    ['a', { flow: GROUP, to: '2' }, 'leave out --to'],
    ['a', { to: '9-2' }, 'is not a list of BFR-ids'],
    ['a', { subDomain: 7 }, 'it has 1'],
    ['a', { to: 2 }, 'takes a JSON object'],
    ['c', { flow: GROUP }, 'ask its ingress router'],
  ])('topology in %s refuses %j', async (router, query, message) => {
    await expect(lab.show(router, `topology ${JSON.stringify(query)}`)).rejects.toThrow(message);
  });
});

describe('metrics', () => {
  const listeners = async () =>
    (await lab.run('a', 'ss', ['-Hltn'])).split('\n').flatMap((line) => line.split(/ +/)[3] ?? []);
  const get = (node, url, ...options) =>
    lab.run(node, 'curl', ['-q', '--silent', '--noproxy', '*', '--globoff', ...options, url]);
  const local = 'http://127.0.0.1:9279';

  test('are off, then on loopback alone, and agree with show', async () => {
    onTestFinished(() => configure({ metrics: undefined }));
    expect(await listeners()).toEqual([]);
    await configure({ metrics: {} });
    expect(await listeners()).toEqual(['127.0.0.1:9279']);
    await flow();
    const samples = readMetrics(await get('a', `${local}/metrics`));
    const [{ packets }] = await lab.show('a', 'bift');
    expect(packets).toBeGreaterThan(20);
    const neighbor = '2001:db8:b::2';
    for (const sample of [
      { metric: 'bierd_bift_packets_total', sub_domain: '1', bsl: '256', set: '0', neighbor, value: packets },
      { metric: 'bierd_port_sent_packets_total', interface: 'to-b', value: packets },
      { metric: 'bierd_neighbor_up', neighbor, name: 'b', value: 1 },
      { metric: 'bierd_isis_adjacencies', interface: 'to-b', value: 1 },
      { metric: 'bierd_routes', value: 2 },
      { metric: 'bierd_flows', bier_instance: 'public', value: 2 },
    ]) {
      expect(samples.filter(({ metric }) => metric === sample.metric)).toContainEqual(
        expect.objectContaining(sample),
      );
    }
    expect(samples.flatMap(({ event }) => event ?? [])).toEqual(Object.keys(await lab.show('a', 'counters')));
    expect(samples.filter(({ group }) => group)).toEqual([]);
    expect(await get('a', `${local}/`, '-i')).toMatch(/^HTTP\/1.1 404/);
    expect(await get('a', `${local}/metrics`, '-i', '-X', 'POST')).toMatch(/^HTTP\/1.1 405/);
  });

  test('move on a reload, stay if that fails, and go', async () => {
    const metrics = { address: '2001:db8::1', port: 9300, 'max-flows': 1 };
    await configure({ metrics });
    await expect(configure({ metrics: { address: '192.0.2.1' } })).rejects.toThrow('change metrics.address');
    const samples = readMetrics(await get('b', 'http://[2001:db8::1]:9300/metrics'));
    expect(samples.filter(({ metric }) => metric === 'bierd_flow_egress_routers')).toMatchObject([
      { source: '10.0.1.2', group: GROUP, value: 1 },
    ]);
    await configure({ metrics: undefined });
    expect(await listeners()).toEqual([]);
  });
});

describe('a program that depends on the package', () => {
  const project = mkdtempSync(join(tmpdir(), 'bierd-user-'));
  afterAll(() => rmSync(project, { recursive: true }));
  mkdirSync(join(project, 'node_modules'));
  symlinkSync(packageFile('.'), join(project, 'node_modules/bierd'));
  const env = { ...process.env, BIERD_STATE_DIR: lab.paths('a').stateDir };
  const node = (...args) => outcomeOf(spawn(process.execPath, args, { cwd: project, env }));

  test('compiles against its types, and talks to the daemon', async () => {
    writeFileSync(
      join(project, 'watch.mts'),
      `import { BierdClient, OperatorError, type RouteView } from 'bierd';
      const router = new BierdClient();
      await router.reload();
      const routes: RouteView[] = await router.show('routes');
      const { nodes } = await router.topology({ to: '3' });
      const absent = await new BierdClient({ stateDir: '.' }).status().catch((error) => error instanceof OperatorError);
      console.log((await router.status()).forwarding, routes.map(({ bfrId }) => bfrId), nodes.at(-1)?.role, absent);
      export async function mistakes() {
        // @ts-expect-error
        await router.show('weather');
        // @ts-expect-error
        (await router.show('bgp neighbors'))[0].bfrIds;
      }`,
    );
    const types = ['--typeRoots', packageFile('node_modules/@types'), '--types', 'node', '--skipLibCheck'];
    const tsc = [
      packageFile('node_modules/typescript/bin/tsc'),
      '--strict',
      '--module',
      'nodenext',
      ...types,
    ];
    expect(await node(...tsc, 'watch.mts')).toMatchObject({ code: 0, stdout: '' });
    expect(await node('watch.mjs')).toMatchObject({ code: 0, stdout: 'true [ 2, 3 ] leaf true\n' });
  });

  test('gets in as a member of control.group, and as nobody else', async () => {
    const [nobody, users, other] = [65534, 100, 4242];
    // The checkout may be closed to other users, so the program becomes one after it has loaded.
    const program = `import { BierdClient } from 'bierd';
      process.setgroups([Number(process.argv[1])]);
      process.setgid(${nobody});
      process.setuid(${nobody});
      console.log(await new BierdClient().status().then(() => 'in', ({ message }) => message.split(' for ')[0]));`;
    const attempt = async (gid) => (await node('--input-type=module', '-e', program, `${gid}`)).stdout.trim();
    const attempts = () => Promise.all([users, other].map(attempt));
    const denied = 'permission denied';
    const modes = () =>
      ['.', 'control.sock']
        .map((name) => statSync(join(env.BIERD_STATE_DIR, name)))
        .map(({ mode, gid }) => [mode & 0o777, gid]);

    const before = modes();
    expect(await attempts()).toEqual([denied, denied]);
    await configure({ control: { group: 'users' } });
    await expect(configure({ control: { group: 'no-such-group' } })).rejects.toThrow('make it with groupadd');
    expect([await attempts(), modes()]).toEqual([
      ['in', denied],
      [
        [0o710, users],
        [0o660, users],
      ],
    ]);
    await configure({ control: { group: other } });
    expect(await attempts()).toEqual([denied, 'in']);
    await configure({ control: undefined });
    expect(modes()).toEqual(before);
  });
});
