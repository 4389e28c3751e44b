// An outer source or label passes to another VPN while the leaves cannot hear of it.
import { describe, expect, test } from 'vitest';
import { STALE_ROUTES_MS } from '../../../src/overlay/identities/history.js';
import { addressOf, MvpnNetwork, outerSourceOf, REFLECTOR } from '../../support/sim/mvpn.js';

const CHANNELS = [
  ['10.1.1.1', '232.1.1.1'],
  ['2001:db8:1::1', 'ff3e::8000:1'],
];
const [[S, G]] = CHANNELS;
const SUBNETS = ['10.1.1.0/24', '2001:db8:1::/64'];
const TARGETS = { red: '65000:1', blue: '65000:2' };
const FRESH = '2001:db8:a:9::1';
const SERVED = [['2 red'], ['2 red'], ['2 blue'], ['2 blue']];

const KINDS = {
  'outer source': { encapsulation: 'bierv6', of: (vpn) => ({ 'source-address': outerSourceOf(vpn, 1) }) },
  label: { encapsulation: 'mpls', of: (vpn) => ({ label: { red: 2000, blue: 3000, green: 4000 }[vpn] }) },
};

/** PE 1 has the sources in both VPNs, and PE 2 their receivers. */
class Bed {
  network;
  leaf;
  /** The name that each VPN has at the root. */
  names = { red: 'red', blue: 'blue' };

  constructor(
    public kind = KINDS['outer source'],
    private keys = {},
  ) {
    this.network = new MvpnNetwork(6, kind.encapsulation);
    this.network.pe(1, this.instances({ red: 'red', blue: 'blue' }));
    this.leaf = this.network.pe(2, { red: {}, blue: {} });
    for (const vpn of ['red', 'blue']) for (const channel of CHANNELS) this.leaf.join(vpn, ...channel);
    this.addSources();
    this.network.run();
    expect(this.send()).toEqual(SERVED);
  }

  get root() {
    return this.network.pes.get(1);
  }

  /** Gives each VPN the identity that another had at first. */
  instances(identities) {
    return Object.fromEntries(
      Object.entries(identities).map(([vpn, first]) => [
        this.names[vpn],
        { ...this.keys, 'route-targets': TARGETS[vpn], rest: this.kind.of(first) },
      ]),
    );
  }

  addSources() {
    for (const name of Object.values(this.names)) this.root.setSources(name, SUBNETS);
  }

  reload(identities) {
    this.root.configure(this.instances(identities));
    this.addSources();
  }

  restart(identities, options?) {
    this.network.restart(1, this.instances(identities), options);
    this.addSources();
  }

  send() {
    return ['red', 'blue'].flatMap((vpn) =>
      CHANNELS.map((channel) => this.root.send(this.names[vpn], ...channel).delivered),
    );
  }

  /** Sends all the while. */
  runWithoutLeak(ms) {
    for (let step = 1, end = this.network.clock.now() + ms; this.network.clock.now() < end; step *= 1.2) {
      const strays = this.send().filter((copies, index) => copies.some((copy) => copy !== SERVED[index][0]));
      expect(strays).toEqual([]);
      this.network.run(Math.min(step, 2000));
    }
  }
}

const EXCHANGED = { red: 'blue', blue: 'red' };

const WAYS = {
  'in one reload': (bed) => bed.reload(EXCHANGED),
  'in two reloads': (bed) => {
    bed.reload({ red: 'green', blue: 'blue' });
    bed.runWithoutLeak(15_000);
    bed.reload({ red: 'green', blue: 'red' });
  },
  'by exchanging the targets': (bed) => {
    bed.names = EXCHANGED;
    bed.reload(EXCHANGED);
  },
  'across a kill': (bed) => bed.restart(EXCHANGED),
  'across a stop': (bed) => bed.restart(EXCHANGED, { isCold: true }),
  'with the state directory lost': (bed) => bed.restart(EXCHANGED, { isCold: true, keepsHistory: false }),
};

/** Each cuts something off, and gives the way to mend it. */
const OUTAGES = {
  'the reflector is silent': ({ bgp }) => {
    bgp.setCost(REFLECTOR, undefined);
    return () => bgp.setCost(REFLECTOR, 10);
  },
  'the leaf hears nothing': ({ bgp }) => {
    const pipes = [...bgp.pipes].filter((pipe) => pipe.localAddresses[0] === addressOf(2));
    for (const pipe of pipes) pipe.stalled = true;
    return () => pipes.forEach((pipe) => (pipe.stalled = false));
  },
};

describe.for(Object.keys(KINDS))('an exchanged %s', (kind) => {
  test.for(Object.keys(WAYS).flatMap((way) => Object.keys(OUTAGES).map((outage) => [way, outage])))(
    'reaches no other VPN %s while %s',
    ([way, outage]) => {
      for (const ms of [30_000, 150_000, 700_000]) {
        const bed = new Bed(KINDS[kind]);
        const mend = OUTAGES[outage](bed.network);
        WAYS[way](bed);
        bed.runWithoutLeak(ms);
        mend();
        bed.runWithoutLeak(130_000);
        expect(bed.send()).toEqual(SERVED);
      }
    },
  );

  test.for([
    {},
    { profile: 'rfc' },
    { tunnel: 'inclusive', 'switch-to-selective': {} },
    { tunnel: 'wildcard' },
  ])('is served as soon as the leaf confirms it, with %j', (keys) => {
    const bed = new Bed(KINDS[kind], keys);
    const mend = OUTAGES['the leaf hears nothing'](bed.network);
    bed.reload(EXCHANGED);
    bed.runWithoutLeak(20_000);
    expect(bed.root.problem('red', S, G)).toBe(
      `withheld from ${addressOf(2)} until it confirms the new ${kind}`,
    );
    mend();
    bed.runWithoutLeak(100);
    expect([bed.send(), bed.root.problem('red', S, G)]).toEqual([SERVED, undefined]);
  });
});

test('an old answer does not count when the identity comes back', () => {
  const bed = new Bed();
  for (const pipe of bed.network.bgp.pipes) pipe.stalled = pipe.localAddresses[0] === addressOf(1);
  bed.reload(EXCHANGED);
  bed.runWithoutLeak(1000);
  OUTAGES['the reflector is silent'](bed.network);
  bed.reload({ red: 'red', blue: 'blue' });
  bed.runWithoutLeak(1000);
  expect(bed.leaf.roots.get(outerSourceOf('red', 1))).toBe('blue');
});

test('a leaf confirms only what its data plane has', () => {
  const bed = new Bed();
  bed.leaf.writeMs = 300;
  bed.reload(EXCHANGED);
  bed.runWithoutLeak(1000);
  expect(bed.send()).toEqual(SERVED);
});

test('adding a target, and dropping one that the leaf does not import, need no reflector', () => {
  const bed = new Bed();
  OUTAGES['the reflector is silent'](bed.network);
  for (const targets of [['65000:7', TARGETS.red], [TARGETS.red]]) {
    bed.root.configure({ red: { 'route-targets': targets }, blue: {} });
    for (const ms of [0, 1000]) {
      bed.network.run(ms);
      expect(bed.send()).toEqual(SERVED);
    }
  }
});

test('a leaf loses its bit with the target that it imports, although it does not hear of that', () => {
  const bed = new Bed();
  OUTAGES['the leaf hears nothing'](bed.network);
  for (const targets of [['65000:7', TARGETS.red], ['65000:7']]) {
    bed.root.configure({ red: { 'route-targets': targets }, blue: {} });
    bed.network.run();
  }
  expect(bed.send()).toEqual([[], [], ['2 blue'], ['2 blue']]);
});

test('a new address and a new name are served after one round of routes', () => {
  const bed = new Bed();
  bed.root.configure({ red: { rest: { 'source-address': FRESH } }, blue: {} });
  bed.runWithoutLeak(50);
  expect(bed.send()).toEqual(SERVED);
  bed.names.red = 'green';
  bed.reload({ red: 'red', blue: 'blue' });
  bed.runWithoutLeak(50);
  expect(bed.send()).toEqual(SERVED);
});

test('a leaf that exchanges its import targets has no root left when the data plane changes', () => {
  const { network, leaf, root } = new Bed();
  const exchanged = { red: { 'route-targets': TARGETS.blue }, blue: { 'route-targets': TARGETS.red } };
  leaf.beginReload(exchanged);
  expect([...leaf.roots]).toEqual([]);
  leaf.configure(exchanged);
  network.run();
  expect([root.send('red', S, G).delivered, root.send('blue', S, G).delivered]).toEqual([
    ['2 blue'],
    ['2 red'],
  ]);
});

describe('a leaf that echoes no cookie', () => {
  function withForeignLeaf() {
    const bed = new Bed();
    const attributes = {
      nextHop: addressOf(3),
      routeTargets: [`[${addressOf(1)}]:0`],
      pmsiTunnel: {
        flags: 0,
        tunnelType: 11,
        label: 0,
        bier: { subDomain: 1, bfrId: 3, prefix: addressOf(3) },
      },
    };
    const key = { type: 's-pmsi', rd: '65000:101', source: S, group: G, originator: addressOf(1) };
    const nlri = { type: 'leaf', key, originator: addressOf(3) };
    bed.network.foreign(3).originate({ family: 'ipv4-mvpn', nlri, attributes });
    bed.network.run();
    const bits = () => bed.root.flow('red', S, G).bfrIds;
    expect(bits()).toEqual([2, 3]);
    return { bed, bits };
  }

  test('keeps its bit under an address that was never used', () => {
    const { bed, bits } = withForeignLeaf();
    bed.reload({ red: 'green', blue: 'blue' });
    bed.network.run();
    expect(bits()).toEqual([2, 3]);
  });

  test.for(['in one reload', 'across a stop'])('waits out the old routes after an exchange %s', (way) => {
    const { bed, bits } = withForeignLeaf();
    const mend = OUTAGES['the reflector is silent'](bed.network);
    WAYS[way](bed);
    expect(bed.root.logs).toContainEqual({
      fields: { instance: 'red', reason: expect.stringMatching(/for instance blue$/), seconds: 600 },
      message: expect.stringMatching(/^each leaf is withheld until/),
    });
    bed.network.run(2 * STALE_ROUTES_MS);
    mend();
    bed.network.run(STALE_ROUTES_MS - 1000);
    expect(bits()).toEqual([2]);
    expect(bed.root.problem('red', S, G)).toMatch(
      /^withheld from 2001:db8::3 until BGP has been up for 600 s/,
    );
    bed.network.run(130_000);
    expect(bits()).toEqual([2, 3]);
  });
});

test("a leaf gets no bit while its BFR-id is another router's", () => {
  const bed = new Bed();
  const setOwner = (id) => {
    bed.root.owners.set(2, addressOf(id));
    bed.root.mvpn.bierRoutesChanged();
    bed.network.run();
  };
  setOwner(5);
  expect(bed.send()).toEqual([[], [], [], []]);
  expect(bed.root.problem('red', S, G)).toBe(
    'withheld from 2001:db8::2 while its BFR-id 2 belongs to 2001:db8::5',
  );
  expect(bed.root.logs.at(-1).fields).toMatchObject({ leaf: addressOf(2), bfrId: 2, owner: addressOf(5) });
  setOwner(2);
  expect(bed.send()).toEqual(SERVED);
});
