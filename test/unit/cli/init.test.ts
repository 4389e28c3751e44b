import { describe, expect, test } from 'vitest';
import { checkPeers, listRouters, parsePeers } from '../../../src/cli/init/peers.js';
import { choosePrefix } from '../../../src/cli/init/prefix.js';
import { chooseHostInterface, chooseRoles } from '../../../src/cli/init/roles.js';
import { parsePrefix } from '../../../src/net/address.js';

describe('peers', () => {
  test.each([
    '10.0.0.10 10.0.0.9 10.0.0.100',
    '10.0.0.3=1 10.0.0.2=2 10.0.0.1=3',
    '2001:db8::10 2001:DB8:0::9 2001:db8::a/128',
  ])('%s give one list on every machine, with or without its own entry', (text) => {
    const peers = parsePeers(text);
    const lists = peers.flatMap((own) =>
      [peers, peers.toReversed(), peers.filter((peer) => peer !== own)].map((given) =>
        listRouters(given, own.prefix),
      ),
    );
    expect(lists[0].map(({ bfrId }) => bfrId)).toEqual([1, 2, 3]);
    for (const list of lists) expect(list).toEqual(lists[0]);
  });

  test.each([
    ['paris.example.com', /^peer "paris.example.com": .* write one global-scope unicast address/],
    ['10.0.0.0/24', /one global-scope unicast address/],
    ['fe80::1', /one global-scope unicast address/],
    ['10.0.0.1=0', /"0" is out of range/],
    ['10.0.0.1=paris', /write a whole number/],
    ['a/b=10.0.0.1', /write a name/],
    ['a=10.0.0.1=1=2', /write ADDRESS, NAME=ADDRESS or/],
    ['10.0.0.1 2001:db8::1', /list every router in one family/],
    ['10.0.0.1 a=10.0.0.1', /two peers have the address 10.0.0.1/],
    ['10.0.0.1=4 10.0.0.2=4', /two peers have the BFR-id 4/],
    ['a=10.0.0.1 a=10.0.0.2', /two peers have the name a/],
    ['10.0.0.1=10 10.0.0.2=20', /add 10.0.0.9=BFR-ID/],
  ])('%s is refused', (text, message) => {
    expect(() => {
      checkPeers(parsePeers(text));
      listRouters(parsePeers(text), '10.0.0.9');
    }).toThrow(message);
  });
});

/** Each device is `[name, addresses, more fields, routes]`. The first is lo. */
function machineOf(...rows) {
  const devices = rows.map(([name, addresses, fields, routes], index) => ({
    ...{
      name,
      ifindex: index + 1,
      up: true,
      ethernet: index > 0,
      addresses: addresses.map(parsePrefix),
      ...fields,
    },
    routes: { defaults: new Set(), ...routes },
  }));
  const ownAddresses = new Set(devices.flatMap(({ addresses }) => addresses.map(({ address }) => address)));
  return {
    devices,
    ownAddresses,
    peerRoutes: new Set(devices.some(({ routes }) => routes.peer) ? ['static'] : []),
  };
}

function rolesOf(machine, peers = []) {
  const choices = chooseRoles(machine, choosePrefix(machine, peers, undefined));
  return Object.fromEntries(choices.flatMap(({ name, role }) => (role === 'none' ? [] : [[name, role]])));
}

describe('machines', () => {
  test('a bond and its VLANs are the ports, and not its members, its trunk, or the ports of a VRF', () => {
    const machine = machineOf(
      ['lo', ['192.0.2.1']],
      ['bond0', [], { kind: 'bond' }],
      ['eth0', [], { master: 2 }],
      ['bond0.10', ['10.0.0.0/31'], { kind: 'vlan', vlan: { id: 10, parent: 2 } }],
      ['bond0.20', ['10.2.0.1/24'], { kind: 'vlan', vlan: { id: 20, parent: 2 } }],
      ['mgmt', [], { kind: 'vrf' }],
      ['eth1', ['10.3.0.1/24'], { master: 6 }],
    );
    expect(rolesOf(machine)).toEqual({ 'bond0.10': 'core', 'bond0.20': 'access' });
  });

  test("Docker's bridge is the port, and no pattern takes its members or an uplink", () => {
    const machine = machineOf(
      ['lo', []],
      ['veth0', ['10.0.0.2/24'], { kind: 'veth' }, { peer: '10.0.0.3' }],
      ['docker0', ['172.17.0.1/16'], { kind: 'bridge' }],
      ['veth12ab34c', [], { kind: 'veth', master: 3 }],
      ['vethfe12ab34', ['10.244.0.1/32'], { kind: 'veth' }],
    );
    expect(rolesOf(machine, ['10.0.0.3'])).toEqual({
      veth0: 'core',
      docker0: 'access',
      vethfe12ab34: 'access',
    });
  });

  test("an address in the peers' subnet is preferred to the loopback's", () => {
    const machine = machineOf(['lo', ['192.0.2.1']], ['eth0', ['10.0.0.2/24'], {}, { peer: '10.0.0.3' }]);
    const prefixFor = (peers, given?) => choosePrefix(machine, peers, given).address;
    expect([prefixFor(['10.0.0.3']), prefixFor(['192.0.2.2'])]).toEqual(['10.0.0.2', '192.0.2.1']);
    expect(() => prefixFor(['2001:db8::1'])).toThrow(/no interface that is up has an IPv6 address/);
    expect(() => prefixFor(['10.0.0.2', '192.0.2.1'])).toThrow(/both this machine/);
    expect(() => prefixFor(['10.0.0.3'], '2001:db8::1')).toThrow(/--prefix is IPv6/);
  });

  test('a route to the peers that no core port can take is refused', () => {
    const machine = machineOf(
      ['lo', []],
      ['gre1', ['10.0.0.2/30'], { ethernet: false }, { peer: '10.0.0.1' }],
      ['lan', ['10.1.0.1/24']],
    );
    expect(() => rolesOf(machine, ['10.0.0.1'])).toThrow(/leaves by gre1, which is neither Ethernet/);
  });

  test('the host interface gets a free name', () => {
    expect(chooseHostInterface(machineOf(['lo', []], ['bier0', []]))).toBe('bier1');
  });
});
