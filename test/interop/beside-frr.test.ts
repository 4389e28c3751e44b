// bierd in a namespace in which FRR runs too.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { request } from '../../src/control/client.js';
import { kernelSnapshot } from '../support/lab/daemon.js';
import { Frr } from '../support/lab/frr.js';
import { sharedLab } from '../support/lab/lab.js';

const lab = sharedLab(`
routers: { a: { daemon: false }, b: }
hosts: [h]
links: [{ nodes: [a, b], name: core0 }, { nodes: [a, h], name: side0 }]
`);
const { config, stateDir, directory } = lab.paths('a');
const CAPABILITIES = '-all,+net_admin,+net_raw,+bpf,+perfmon';
const isisOn = (name) => [`interface ${name}`, 'ipv6 router isis lab', 'isis network point-to-point'];
const errorsIn = (findings) =>
  findings.filter(({ level }) => level === 'error').map(({ message }) => message);
const doctor = async (file) =>
  errorsIn(JSON.parse((await lab.bierctl('a', 'doctor', '--json', '--config', file)).stdout));
const status = () => request(stateDir, 'status');
const isUp = async (router) => (await lab.show(router, 'isis neighbors')).some(({ state }) => state === 'up');
let frr;

test('a start on the interfaces of isisd is refused, also without the right to look into processes', async () => {
  const isisd = ['router isis lab', 'net 49.0001.0000.0000.0099.00', ...isisOn('core0'), ...isisOn('side0')];
  frr = await Frr.start(lab, 'a', { isisd: isisd.join('\n'), bfdd: '' });
  await expect.poll(() => frr.run('show isis neighbor')).toMatch(/core0 +\d +Up/);
  const before = await kernelSnapshot(lab, 'a');
  const [asRoot, asService, found] = await Promise.all([
    lab.exec('a', 'bierd', ['--config', config]),
    lab.exec('a', 'setpriv', [
      `--bounding-set=${CAPABILITIES}`,
      ...['bierd', '--config', config, '--state-dir', join(directory, 'service')],
    ]),
    doctor(config),
  ]);
  expect(asRoot).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^isisd \(pid \d+\) runs IS-IS on core0;/),
  });
  expect(asService).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^isisd .* runs IS-IS on core0;/),
  });
  expect(found).toEqual([expect.stringMatching(/^isisd .* on core0$/)]);
  expect(await kernelSnapshot(lab, 'a')).toEqual(before);
  expect(await lab.show('b', 'isis neighbors')).toMatchObject([{ systemId: '0000.0000.0099' }]);
  expect(lab.log('b')).not.toContain('adjacency down');
});

test('isisd on another interface and a sniffer are no obstacle, until a reload adds that interface', async () => {
  await frr.configure('interface core0', 'no ipv6 router isis lab');
  await lab.packetSocket('a', { interface: 'core0' });
  await lab.start('a');
  expect((await status()).problems).toBeUndefined();

  const good = readFileSync(config);
  const reload = lab.reload('a', ({ isis }) => isis.interfaces.push({ name: 'side0' }));
  await expect(reload).rejects.toThrow(/isisd .* runs IS-IS on side0/);
  await lab.reload('a', ({ isis }) => (isis.interfaces.at(-1).passive = true));
  writeFileSync(config, good);
  await lab.reload('a');
});

test('doctor names who has a port, and does not blame the bierd that runs', async () => {
  const metrics = { port: 9101 };
  const bgp = { as: 65000, 'router-id': '192.0.2.1', neighbors: [{ address: '2001:db8::2', as: 65000 }] };
  await lab.reload('a', (file) => Object.assign(file, { bgp, metrics }));
  expect([await doctor(config), errorsIn(await lab.show('a', 'doctor'))]).toEqual([[], []]);

  // To a bierd with another state directory, this one is the obstacle.
  const elsewhere = await lab.bierctl('a', 'doctor', '--json', '--config', config, '--state-dir', directory);
  expect(
    errorsIn(JSON.parse(elsewhere.stdout)).map((text) => text.replace(`bierd (pid ${lab.pid('a')}) `, '')),
  ).toEqual([
    'runs IS-IS on core0',
    'has TCP port 179, which BGP needs',
    'has UDP port 49100, which ping needs',
    'has TCP port 9101, which the metrics server needs',
  ]);

  await lab.reload('a', (file) => delete file.bgp);
  await frr.start('bgpd', 'router bgp 65000');
  await frr.configure('bfd', 'peer 2001:db8::2');
  const good = readFileSync(config);
  lab.editConfig('a', (file) =>
    Object.assign(file, { bgp }).isis.interfaces.forEach((each) => (each.bfd = true)),
  );
  await expect
    .poll(() => doctor(config))
    .toEqual([
      expect.stringMatching(/^bgpd \(pid \d+\) has TCP port 179/),
      expect.stringMatching(/^bfdd \(pid \d+\) has UDP port 3784/),
    ]);
  writeFileSync(config, good);
});

test('bierd leaves an interface to an isisd that starts later, and takes it again', async () => {
  await frr.configure(...isisOn('core0'));
  await expect.poll(() => lab.log('a')).toMatch(/"speaker":"isisd.*another IS-IS speaker/);
  expect(await lab.bierctl('a', 'status')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('isisd'),
  });
  await expect
    .poll(() => lab.show('b', 'isis neighbors'))
    .toMatchObject([{ systemId: '0000.0000.0099', state: 'up' }]);
  expect(await isUp('a')).toBe(false);

  await frr.stop('isisd');
  await expect.poll(() => isUp('a')).toBe(true);
  expect((await status()).problems).toBeUndefined();
});
