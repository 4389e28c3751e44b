// The choices and the advice for drivers that no test machine has.
import { describe, expect, test } from 'vitest';
import { checkCores } from '../../../src/daemon/doctor/cores.js';
import { checkMtus } from '../../../src/daemon/doctor/mtu.js';
import { cpusProblem } from '../../../src/daemon/nic/cpus.js';
import { explainRefusal, reasonForTc } from '../../../src/daemon/nic/mode.js';
import { SystemError } from '../../../src/linux/libc.js';
import { parse } from '../../support/config.js';

const [EINVAL, EOPNOTSUPP] = [22, 95];
const AUTO = { mode: 'auto', tcInterfaces: [], cpus: [] };
const cpus = (length) => Array.from({ length }, (_, cpu) => cpu);

function nic(
  driver,
  { name = 'eth0', mtu = 1500, maxMtu = 9000, kind = undefined, bondMode = undefined, ...more } = {},
) {
  const device = { name, ifindex: 2, mtu, maxMtu, kind, bondMode, up: true };
  return { device, driver, hasVlans: false, features: new Map(), privateFlags: [], lower: [], ...more };
}

const bond = (mode, ...lower) => nic('bonding', { name: 'bond0', kind: 'bond', bondMode: mode, lower });
const placed = (each, hook = 'xdp') => ({
  port: { ...each.device, role: 'core' },
  nic: each,
  hook,
  hookReason: '',
});

test.each([
  ['an LACP bond', bond(4, nic('ice')), AUTO, undefined],
  ['a broadcast bond', bond(3, nic('ice')), AUTO, 'the mode of the bond bond0 does not allow XDP'],
  ['an empty bond', bond(1), AUTO, 'bond0 has no members'],
  [
    'a bond with an iavf',
    bond(1, nic('iavf', { xdp: { redirects: false } })),
    AUTO,
    'the driver of eth0 has no native XDP',
  ],
  [
    'a listed member',
    bond(4, nic('ice')),
    { ...AUTO, tcInterfaces: ['eth0'] },
    'dataplane.tc-interfaces has eth0',
  ],
  [
    'legacy-rx, in any mode',
    nic('igb', { privateFlags: ['legacy-rx'] }),
    { ...AUTO, mode: 'xdp' },
    /legacy-rx/,
  ],
  ['a jumbo NIC, whose driver decides', nic('igb', { mtu: 9000 }), AUTO, undefined],
  [
    'mlx5 with LRO, which bierd turns off',
    nic('mlx5_core', {
      xdp: { redirects: false },
      features: new Map([['rx-lro', { active: true, changeable: true }]]),
    }),
    AUTO,
    undefined,
  ],
  ['a jumbo tap', nic('tun', { kind: 'tun', mtu: 9000 }), AUTO, /too large/],
])('the reason for tc of %s', (_, each, config, reason) => {
  expect(reasonForTc(each.device.name, each, config)).toEqual(
    reason instanceof RegExp ? expect.stringMatching(reason) : reason,
  );
});

test.each([
  [nic('igc', { mtu: 1600 }), EOPNOTSUPP, /MTU of eth0 \(1600\) .* igc/, /^lower it to 1500$/],
  [nic('igb', { mtu: 9000 }), EINVAL, /MTU/, /^lower it to 3046$/],
  [
    nic('mlx5_core', { mtu: 9000, privateFlags: ['rx_striding_rq'] }),
    EINVAL,
    /MTU/,
    /3498, or .* rx_striding_rq off/,
  ],
  [nic('ena', { mtu: 1600 }), EINVAL, /^eth0: attach XDP/, /half of its queues/],
  [nic('ixgbe', { mtu: 1600 }), EINVAL, /^eth0: attach XDP/, /SR-IOV/],
  [nic('e1000e', { mtu: 9000 }), EOPNOTSUPP, /driver of eth0 has no native XDP/, /another interface/],
])('a refusal by $driver', (each, errno, reason, remedy) => {
  expect(explainRefusal(each, new SystemError('attach XDP', errno))).toEqual({
    reason: expect.stringMatching(reason),
    remedy: expect.stringMatching(remedy),
  });
});

test.each([
  [nic('igb'), 'xdp', /link: ip link set eth0 mtu 1588$/],
  [nic('igc'), 'xdp', /add eth0 to dataplane.tc-interfaces .* above MTU 1500; ip link set eth0 mtu 1588$/],
  [nic('igc'), 'tc', /link: ip link set eth0 mtu 1588$/],
  [nic('e100', { maxMtu: 1500 }), 'tc', /eth0 takes at most 1500$/],
])('the advice on the MTU of $driver', (each, hook, remedy) => {
  const config = parse(`
bier: { prefix: 2001:db8::1, interfaces: [eth0], sub-domains: [{ id: 1, bfr-id: 1, address: 2001:db8:b::1 }] }
instances: [{ name: public, interfaces: [lan0] }]`);
  const ports = [placed(each).port, { name: 'lan0', role: 'access', instance: 'public', mtu: 1500 }];
  expect(checkMtus(config, ports, [placed(each, hook)])).toMatchObject([
    { remedy: expect.stringMatching(remedy) },
  ]);
});

test('the advice on the MTU allows for a tunnel, whose path may not take more', () => {
  const config = parse(`
bier: { prefix: 192.0.2.1, interfaces: [eth0], sub-domains: [{ id: 1, bfr-id: 1, encapsulation: mpls, tunnel: udp }] }
instances: [{ name: public, interfaces: [lan0] }]`);
  const ports = [
    { name: 'eth0', role: 'core', mtu: 1460 },
    { name: 'lan0', role: 'access', instance: 'public', mtu: 1500 },
  ];
  expect(checkMtus(config, ports)).toMatchObject([
    { remedy: expect.stringMatching(/at most 1388 bytes; .* ip link set eth0 mtu 1572$/) },
  ]);
});

describe('dataplane.cpus', () => {
  test.each([
    ['6.1.0-40-amd64', false],
    ['6.12.122', false],
    ['6.16.0', false],
    ['6.17.0-5-generic', true],
    ['7.0.1', true],
  ])('on Linux %s is allowed: %s', (version, isAllowed) => {
    const problem = cpusProblem([1], { version, onlineCpus: [0, 1] });
    expect(problem?.reason).toEqual(
      isAllowed ? undefined : expect.stringContaining('dataplane.cpus is not safe'),
    );
    expect(cpusProblem([], { version, onlineCpus: [0, 1] })).toBeUndefined();
  });

  const advice = (each, config, machine) =>
    checkCores([placed(each)], { ...AUTO, ...config }, [], { version: '6.18', ...machine }).filter(
      ({ level }) => level !== 'ok',
    );
  const queues = { used: 8, most: 8 };

  test('is suggested for a physical core port, with the kernel that it needs', () => {
    expect(advice(nic('ice', { queues }), {}, { onlineCpus: cpus(8) })).toMatchObject([
      { level: 'note', remedy: 'if that core is busy, set dataplane.cpus, as to [4, 5, 6, 7]' },
    ]);
    expect(advice(nic('ice', { queues }), {}, { onlineCpus: cpus(8), version: '6.12' })[0].remedy).toContain(
      '6.17',
    );
    expect(advice(nic('ice', { queues }), {}, { onlineCpus: [0] })).toEqual([]);
  });

  test.each([
    ['mlx5_core', { used: 8, most: 16 }, [{ level: 'warning', remedy: 'ethtool -L eth0 combined 16' }]],
    ['i40e', queues, [{ level: 'warning', remedy: expect.stringContaining('CPUs below 8') }]],
    ['i40e', { used: 16, most: 16 }, []],
    ['ice', queues, []],
  ])('and the transmit rings of %s with %j', (driver, queues, expected) => {
    expect(advice(nic(driver, { queues }), { cpus: [12] }, { onlineCpus: cpus(16) })).toMatchObject(expected);
  });
});
