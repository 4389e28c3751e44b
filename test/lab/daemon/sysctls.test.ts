// The sysctls that bierd relies on, while another program sets them as udev and `sysctl --system` do.
import { readdirSync } from 'node:fs';
import { expect, it } from 'vitest';
import { readSysctl } from '../../../src/linux/sysctl.js';
import { ip, kernelSnapshot } from '../../support/lab/daemon.js';
import { startLab } from '../../support/lab/lab.js';
import { expectDelivery } from '../../support/lab/traffic.js';

const GROUP = '239.1.1.1';
const rpFilter = (name) => `net/ipv4/conf/${name}/rp_filter`;

async function start() {
  const lab = await startLab(`
underlay: static
routers:
  a: { config: { instances: [{ name: public, static-flows: { group: ${GROUP}, bfr-ids: 2 } }] } }
  b:
    config:
      instances:
        - name: public
          host-interface: bier0
          static-joins: { group: ${GROUP}, interface: bier0 }
          static-roots: [2001:db8::1]
hosts: [source]
links: [[a, b], [a, source]]
`);
  const read = (name) => Number(lab.inside('b', () => readSysctl(name)));
  return {
    lab,
    read,
    setFilters: (values) =>
      Object.entries(values).forEach(([name, value]) => lab.sysctl('b', rpFilter(name), value)),
    expectFilters: (values) =>
      expect
        .poll(() => Object.fromEntries(Object.keys(values).map((name) => [name, read(rpFilter(name))])))
        .toEqual(values),
  };
}

it('keeps rp_filter off on a host interface, and on elsewhere', async () => {
  const { lab, read, setFilters, expectFilters } = await start();
  await ip(lab, 'b', 'address add 10.9.9.2/32 dev bier0');
  await lab.reload('b');
  setFilters({ all: 1 });
  await expectFilters({ all: 0, default: 1 });
  // Raising `default` must not reach the host interface, even for a moment.
  expect([read(rpFilter('bier0')), lab.log('b').includes('set back')]).toEqual([0, false]);
  setFilters({ bier0: 2 });
  await expectFilters({ bier0: 0 });
  setFilters({ all: 1, bier0: 1 });
  await expectFilters({ bier0: 0, all: 0, 'to-a': 1, lo: 1, default: 1 });
  const receiver = await lab.receiver('b', GROUP, { interface: 'bier0' });
  await expectDelivery(await lab.sender('source', GROUP), [receiver]);

  // With `all` at 1, as the operator has it, this would not have turned the filter off.
  setFilters({ 'to-a': 0 });
  await expectFilters({ 'to-a': 1 });
});

it.each(['a stop', 'a kill, a start and a stop'])(
  "leaves the operator's last values after %s",
  async (ending) => {
    const { lab, setFilters, expectFilters } = await start();
    setFilters({ all: 2 });
    await expectFilters({ all: 0, 'to-a': 2, lo: 2, default: 2 });
    setFilters({ all: 1 });
    await expectFilters({ all: 0, 'to-a': 1, lo: 1, default: 1 });
    setFilters({ lo: 2, bier0: 2 });
    await expectFilters({ bier0: 0 });
    if (ending !== 'a stop') {
      await lab.kill('b');
      setFilters({ all: 1, bier0: 2 });
      await lab.start('b');
      await expectFilters({ all: 0, bier0: 0 });
    }
    await lab.stop('b');
    expect((await kernelSnapshot(lab, 'b')).rpFilters).toEqual({
      all: '1',
      default: '0',
      lo: '2',
      'to-a': '0',
    });
  },
);

it('sets back the other sysctls of its veths, whose changes the kernel does not report', async () => {
  const { lab, read } = await start();
  const names = lab.inside('b', () => readdirSync('/proc/sys/net/ipv6/conf'));
  const own = names.filter((name) => name.startsWith('bierd-'));
  expect(own.length).toBeGreaterThanOrEqual(3);
  const expectSetBack = async (values) => {
    for (const [name, value] of values) lab.sysctl('b', name, 1 - value);
    await expect.poll(() => values.map(([name]) => [name, read(name)])).toEqual(values);
  };
  await expectSetBack([
    ['net/ipv6/conf/bier0/disable_ipv6', 0],
    ...own.map((name) => [`net/ipv6/conf/${name}/disable_ipv6`, 1]),
  ]);
  await expectSetBack([
    ['net/ipv4/conf/bier0/accept_local', 1],
    ['net/ipv6/conf/bier0/accept_dad', 0],
  ]);
});
