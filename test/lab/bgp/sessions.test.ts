import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { bestPath, expectEstablished, expectPing, installedRoutes } from '../../support/lab/bgp.js';
import { ip } from '../../support/lab/daemon.js';
import { sharedLab } from '../../support/lab/lab.js';

describe('an external peer in front of an AS with IS-IS', () => {
  const lab = sharedLab(`
routers:
  outside:
    bier: false
    config:
      bgp:
        as: 4200000001
        router-id: 192.0.2.1
        networks: [2001:db8::1/128, 10.0.5.0/24]
        neighbors:
          - { address: 2001:db8:f:1::2, as: 65000, password: sésame, import: &all [{ action: accept }], export: *all }
  border:
    bier: false
    config:
      bgp:
        as: 65000
        router-id: 192.0.2.2
        redistribute:
          from-isis: [{ prefixes: [2001:db8::/112], add-communities: [65000:7] }]
          to-isis: [{ min-length: 128 }]
        neighbors:
          - { address: 2001:db8:f:1::1, as: 4200000001, password: sésame, import: *all, export: *all }
          - { address: 2001:db8::3, as: 65000, next-hop-self: true, families: [ipv4-unicast] }
  inner:
    bier: false
    config:
      bgp:
        as: 65000
        router-id: 192.0.2.3
        networks: [10.0.4.0/24]
        neighbors: [{ address: 2001:db8::2, as: 65000 }]
hosts: [near, far]
links:
  - { nodes: [outside, border], underlay: false, subnets: [2001:db8:f:1::/64, 10.0.1.0/24] }
  - [border, inner]
  - { nodes: [border, inner], name: second }
  - [inner, near]
  - [outside, far]
`);
  const routesOf = (node) => () => installedRoutes(lab, node);
  const neighbor = async (router) => (await lab.show(router, 'bgp neighbors'))[0];

  async function expectWhole() {
    await expect.poll(routesOf('outside')).toEqual({
      '10.0.4.0/24': 'to-border',
      '2001:db8::2': 'to-border',
      '2001:db8::3': 'to-border',
    });
    await expect.poll(routesOf('inner')).toEqual({ '10.0.5.0/24': 'second,to-border' });
    await expectPing(lab, 'inner', '2001:db8::3', '2001:db8::1');
  }

  test('routes of both families carry unicast, IPv4 over IPv6 next hops', async () => {
    for (const router of ['outside', 'border', 'inner']) lab.sysctl(router, 'net/ipv4/ip_forward', '1');
    await expectWhole();
    await expectPing(lab, 'near', lab.address('near'), lab.address('far'));
    expect(await bestPath(lab, 'outside', '2001:db8::3/128')).toMatchObject({
      asPath: [65000],
      origin: 'incomplete',
      med: 10,
      communities: ['65000:7'],
    });
    expect(await bestPath(lab, 'outside', '10.0.4.0/24')).toMatchObject({ nextHop: '10.0.1.2' });
  });

  test('bierctl shows sessions and routes, and no password', async () => {
    await expectWhole();
    const sessions = await lab.run('border', 'bierctl', ['show', 'bgp', 'neighbors']);
    expect(sessions).toMatch(/^2001:db8:f:1::1 +4200000001 +established +\d+ +2 +2 +3/m);
    expect(await lab.run('inner', 'bierctl', ['show', 'bgp', 'routes'])).toMatch(
      /^ipv4-unicast +10\.0\.5\.0\/24 +best +2001:db8::2 +2001:db8::2 +100 +- +4200000001/m,
    );
    expect(await neighbor('border')).toMatchObject({ authenticated: true });
    expect(JSON.stringify(await neighbor('border')) + lab.log('border')).not.toContain('sésame');
  });

  test('routes follow the way to their next hop, and return after the kernel has dropped them', async () => {
    await lab.link('border', 'second', 'down');
    await expect.poll(routesOf('inner')).toEqual({ '10.0.5.0/24': 'to-border' });
    await lab.link('border', 'second', 'up');
    await ip(lab, 'outside', 'route del 10.0.4.0/24', 'route del 2001:db8::3');
    await expectWhole();
    await ip(
      lab,
      'outside',
      'address del 10.0.1.1/24 dev to-border',
      'address add 10.0.1.1/24 dev to-border',
    );
    await expectWhole();
  });

  test('the external link takes its routes along, out of IS-IS too', async () => {
    const fromIsis = async () => (await lab.show('inner', 'isis routes')).filter(({ external }) => external);
    await expect.poll(fromIsis).toMatchObject([{ prefix: '2001:db8::1/128', metric: 20 }]);
    await lab.link('outside', 'border', 'down');
    await expect.poll(fromIsis).toEqual([]);
    await expect.poll(routesOf('inner')).toEqual({});
    await lab.link('outside', 'border', 'up');
    await expectWhole();
  });

  test('a reload changes filters without a new session', async () => {
    const { timesEstablished } = await neighbor('outside');
    await lab.reload('outside', ({ bgp }) => (bgp.install = [{ families: ['ipv4-unicast'] }]));
    await expect.poll(routesOf('outside')).toEqual({ '10.0.4.0/24': 'to-border' });
    await lab.reload('outside', ({ bgp }) => delete bgp.install);
    await expectWhole();
    expect(await neighbor('outside')).toMatchObject({ timesEstablished });
  });

  test('a route never becomes the way to its own next hop', async () => {
    const networks = (list) => lab.reload('border', ({ bgp }) => (bgp.networks = list));
    const families = (list) => lab.reload('border', ({ bgp }) => (bgp.neighbors[1].families = list));
    await families(['ipv4-unicast', 'ipv6-unicast']);
    await networks(['2001:db8::/64']);
    await expect.poll(routesOf('inner')).toHaveProperty(['2001:db8::/64']);
    expect((await bestPath(lab, 'inner', '2001:db8::2/128')).problem).toMatch(/its own next hop/);
    // With IS-IS's route gone, the next hop is still within BGP's /64.
    await lab.reload('border', ({ isis }) => isis.interfaces.forEach((each) => (each.passive = true)));
    await expect.poll(routesOf('inner')).toEqual({});
    await lab.reload('border', ({ isis }) => isis.interfaces.forEach((each) => delete each.passive));
    await networks([]);
    await families(['ipv4-unicast']);
    await expectWhole();
  });

  test('a stranger is hung up on, and counted', async () => {
    const script = 'exec 3<>/dev/tcp/10.0.4.1/179; cat <&3';
    expect(await lab.run('near', 'bash', ['-c', script])).toBe('');
    expect(await lab.show('inner', 'counters')).toMatchObject({ 'bgp-unknown-peer': 1 });
  });

  test('an IPv4 session needs the same password at both ends', async () => {
    const failures = async () => {
      const counters = await lab.run('border', 'nstat', ['-azs', 'TcpExtTCPMD5Failure']);
      return Number(/Failure +(\d+)/.exec(counters)[1]);
    };
    const set = (router, address, password) =>
      lab.reload(router, ({ bgp }) => Object.assign(bgp.neighbors[0], { address, password }));
    await set('border', '10.0.1.1', 'one');
    await set('outside', '10.0.1.2', 'other');
    await expect.poll(failures).toBeGreaterThan(0);
    expect(await neighbor('outside')).toMatchObject({ timesEstablished: 0 });
    await set('outside', '10.0.1.2', 'one');
    await expectWhole();
    await set('outside', '10.0.1.2', undefined);
    await set('border', '10.0.1.1', undefined);
    await expectEstablished(lab, 'border');
    await expectWhole();
  });

  test('BGP says goodbye and takes its routes along, and is refused while another program has its port', async () => {
    let section;
    await lab.reload('inner', (config) => ((section = config.bgp), delete config.bgp));
    expect(await installedRoutes(lab, 'inner')).toEqual({});
    await expect.poll(() => lab.log('border')).toMatch(/received: administrative shutdown/);

    const script = 'net.createServer((socket) => socket.destroy()).listen(179, () => console.log())';
    const other = lab.spawn('inner', process.execPath, ['-e', script]);
    await once(other.stdout, 'data');
    lab.editConfig('inner', (config) => (config.bgp = section));
    await expect(lab.reload('inner')).rejects.toThrow(`(pid ${other.pid}) has TCP port 179`);
    other.kill();
    await once(other, 'close');
    await lab.reload('inner');
    await expectWhole();
  });

  test("a killed daemon's routes are cleaned up", async () => {
    await lab.kill('outside');
    expect(await installedRoutes(lab, 'outside')).toHaveProperty(['10.0.4.0/24']);
    await lab.run('outside', 'bierd', ['--cleanup', '--state-dir', lab.paths('outside').stateDir]);
    expect(await installedRoutes(lab, 'outside')).toEqual({});
  });
});
