import { describe, expect, test } from 'vitest';
import { LIMITS } from '../../../src/bier/limits.js';
import { matchPatterns, withMatches } from '../../../src/daemon/nic/patterns.js';
import { matcherOf } from '../../../src/net/interface-pattern.js';
import { expectProblem, parse, routerFile, times, withInstances } from '../../support/config.js';

const RULES = { isPort: () => false, isTaken: () => false };

/** Each is a name, or a name and its other fields. `master` and `parent` are names too. */
function devices(...entries) {
  const all = entries.map((entry) => [entry].flat());
  const ifindexOf = (name) => all.findIndex(([each]) => each === name) + 1 || undefined;
  return all.map(([name, { master, parent, ...fields } = {}]) => ({
    ...{ name, ifindex: ifindexOf(name), kind: 'veth', ethernet: true, isEnabled: true },
    ...{ master: ifindexOf(master), vlan: parent && { id: 7, parent: ifindexOf(parent) }, ...fields },
  }));
}

function outcome(file, interfaces, rules = {}) {
  const { matches, leftOut } = matchPatterns(parse(file), interfaces, { ...RULES, ...rules });
  return Object.fromEntries([
    ...matches.map(({ device, instance }) => [device.name, instance]),
    ...leftOut.map(({ device, reason }) => [device.name, reason]),
  ]);
}

test.each([
  ['cali*', 'cali', true],
  ['cali*', 'xcali0', false],
  ['pod?', 'pod1', true],
  ['pod?', 'pod12', false],
  ['eth0.*', 'eth0x1', false],
  ['a[-(+*', 'a[-(+1', true],
])('%s matches %s: %s', (pattern, name, matches) => {
  expect(matcherOf([pattern])(name)).toBe(matches);
});

describe('matching', () => {
  test("a name wins, with the devices under it, and lo and bierd's own veths never match", () => {
    const instances =
      "instances: [{ name: public, interfaces: ['*'] }, { name: red, interfaces: [br0, m2], host-interface: h0 }]";
    const interfaces = devices(
      ...['eth0', 'h0', 'bierd-0123abcd', 'bierd-s0123abcd', 'pod0'],
      ['lo', { ethernet: false }],
      ['core', { kind: 'vlan', parent: 'eth0' }],
      ...['br0', 'br1'].map((name) => [name, { kind: 'bridge' }]),
      ['m0', { master: 'br0' }],
      ...['m1', 'm2'].map((name) => [name, { master: 'br1' }]),
    );
    expect(outcome(routerFile({ bier: 'interfaces: [core]', rest: instances }), interfaces)).toEqual({
      pod0: 'public',
    });
  });

  test('masters, and what two instances or two daemons want', () => {
    const file = withInstances("name: public, interfaces: ['veth*']", "name: red, interfaces: ['*red']");
    const interfaces = devices(
      ...['br0', 'br1'].map((name) => [name, { kind: 'bridge' }]),
      ...['vrf', 'openvswitch'].map((kind) => [kind, { kind }]),
      ...['veth0', 'veth1'].map((name) => [name, { master: 'br0' }]),
      ...['veth2', 'xred'].map((name) => [name, { master: 'br1' }]),
      ['yred', { master: 'vrf' }],
      ['veth3', { master: 'openvswitch' }],
      ['veth4', { isEnabled: false, hasLocalPeer: true }],
      ...['vethred', 'veth5'],
    );
    expect(outcome(file, interfaces, { isTaken: ({ name }) => name === 'veth5' })).toEqual({
      br0: 'public',
      br1: 'patterns of the instances public and red match its members',
      yred: 'red',
      veth3: 'it belongs to the openvswitch openvswitch',
      vethred: 'patterns of the instances public and red match it',
      veth5: 'it is a port of another bierd',
    });
  });

  test('at the limit the ports stay, and the newcomers are named', () => {
    const file = withInstances("name: public, interfaces: [lan, 'pod*']");
    const interfaces = devices(...times(LIMITS.ports, (index) => `pod${index}`));
    const result = outcome(file, interfaces, { isPort: ({ name }) => name !== 'pod3' });
    expect(Object.entries(result).filter(([, fate]) => fate !== 'public')).toEqual([
      ['pod3', 'the router has its limit of 1024 ports'],
    ]);
  });

  test("PIM's entry for a name wins over that for a pattern", () => {
    const pim = "{ interfaces: [{ name: 'pod*', dr-priority: 5 }, { name: pod1, dr-priority: 9 }] }";
    const config = parse(withInstances(`name: public, interfaces: ['pod*', 'x*'], pim: ${pim}`));
    const { matches } = matchPatterns(config, devices('pod0', 'pod1', 'x0'), RULES);
    expect(withMatches(config, matches).instances[0].pim.interfaces).toMatchObject([
      { name: 'pod1', drPriority: 9 },
      { name: 'pod0', drPriority: 5 },
    ]);
  });
});

test('two instances cannot have the same pattern', () => {
  expectProblem(
    withInstances("name: public, interfaces: ['pod*']", 'name: red, interfaces: [▸pod*]'),
    'instances[1].interfaces[0]: pod* is already used at instances[0].interfaces[0]; list an interface once: it has one role, in one instance',
  );
});
