import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import {
  Checkpoints,
  checkpointsPath,
  readCheckpoints,
  removeCheckpoints,
} from '../../../src/daemon/restart/checkpoints.js';
import {
  IdentityHistory,
  identityCheckpointSchema,
  MAX_FORMER_USES,
  STALE_ROUTES_MS,
} from '../../../src/overlay/identities/history.js';
import { usesOf } from '../../../src/overlay/identities/uses.js';
import { parse, times } from '../../support/config.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

const log = { debug() {}, info() {}, warn() {}, error() {} };
const PREFIX = '2001:db8::1';
const FLOWS = { 'static-flows': [{ group: '232.1.1.1', 'bfr-ids': [2] }] };
const BMLD = { bmld: { queriers: [2] } };
const mvpn = (number) => ({ mvpn: { rd: `1:${number}`, 'route-targets': `1:${number}` } });

const KINDS = {
  bierv6: (number) => ({ 'source-address': `2001:db8:a::${number}` }),
  mpls: (number) => ({ label: 1000 * number }),
};

describe.for(Object.keys(KINDS))('over %s', (encapsulation) => {
  const vpn = (name, identity, keys = FLOWS, port = name) => ({
    name,
    interfaces: [port],
    ...KINDS[encapsulation](identity),
    ...keys,
  });
  const configOf = (instances) =>
    parse(
      JSON.stringify({
        bier: {
          prefix: PREFIX,
          'sub-domains': [{ id: 1, 'bfr-id': 1, address: '2001:db8:b::1', encapsulation }],
        },
        bgp: { as: 1, 'router-id': '192.0.2.1' },
        instances,
      }),
    );

  class Router {
    clock = new VirtualClock();
    history;

    constructor(...instances) {
      this.start(...instances);
    }

    start(...instances) {
      const checkpoint =
        this.history && identityCheckpointSchema.parse(JSON.parse(JSON.stringify(this.history.checkpoint)));
      this.history = new IdentityHistory(checkpoint, {
        clock: this.clock,
        log,
        sessionAge: () => Infinity,
        onExpiry() {},
      });
      this.history.configure(configOf(instances));
      return [...this.history.withheld];
    }

    /** The refusal, if there is one. */
    reload(...instances) {
      const refusal = this.history.refusal(configOf(instances));
      if (!refusal) this.history.configure(configOf(instances));
      return refusal;
    }
  }

  const BOTH = [vpn('red', 1), vpn('blue', 2)];
  const EXCHANGED = [vpn('red', 2), vpn('blue', 1)];

  test.for([
    ['an exchange', EXCHANGED],
    ['one that is handed on', [vpn('red', 3), vpn('blue', 1)]],
    ['an exchange of the ports', [vpn('red', 1, FLOWS, 'blue'), vpn('blue', 2, FLOWS, 'red')]],
    ['a new instance in the place of another', [vpn('green', 1), vpn('blue', 2)]],
    ['BMLD in the place of static flows', [vpn('red', 3), vpn('blue', 1, BMLD)]],
  ])('static flows refuse %s, and nothing changes', ([, instances]) => {
    const router = new Router(...BOTH);
    const before = router.history.checkpoint;
    expect(router.reload(...instances)).toMatch(/^instance \w+: other routers may still take .* 1\. reload/);
    expect(router.history.checkpoint).toEqual(before);
  });

  test.for([
    ['a new identity', [vpn('red', 3), vpn('blue', 2)]],
    ['a new name', [vpn('green', 1, FLOWS, 'red'), vpn('blue', 2)]],
    ['an exchange of the names alone', [vpn('blue', 1, FLOWS, 'red'), vpn('red', 2, FLOWS, 'blue')]],
    ['a new port', [vpn('red', 1, FLOWS, 'other'), vpn('blue', 2)]],
    ['MVPN beside them', [vpn('red', 1, { ...FLOWS, ...mvpn(1) }), vpn('blue', 2)]],
  ])('static flows go on with %s', ([, instances]) => {
    const router = new Router(...BOTH);
    expect([...router.history.displacedBy(configOf(instances))]).toEqual([]);
    expect([router.reload(...instances), router.reload(...BOTH)]).toEqual([undefined, undefined]);
  });

  test('instances that have only BMLD, or only MVPN, may exchange theirs', () => {
    for (const [red, blue] of [
      [BMLD, BMLD],
      [mvpn(1), mvpn(2)],
    ]) {
      const router = new Router(vpn('red', 1, red), vpn('blue', 2, blue));
      expect(router.reload(vpn('red', 2, red), vpn('blue', 1, blue))).toBeUndefined();
      expect([...router.history.withheld]).toEqual([]);
    }
  });

  test('a start withholds what a reload would refuse, until the file is put back or the steps are taken', () => {
    const router = new Router(...BOTH);
    expect([router.start(...EXCHANGED), router.start(...EXCHANGED)]).toEqual(times(2, () => ['red', 'blue']));
    expect([router.reload(...EXCHANGED), router.history.withheld.size]).toEqual([undefined, 2]);
    expect([router.reload(...BOTH), router.history.withheld.size]).toEqual([undefined, 0]);

    router.start(...EXCHANGED);
    expect(router.reload(vpn('red', 2, {}), vpn('blue', 1, {}))).toBeUndefined();
    expect([router.reload(...EXCHANGED), router.history.withheld.size]).toEqual([undefined, 0]);
  });

  test('static flows wait for the routes that MVPN announced for another VPN', () => {
    const router = new Router(vpn('red', 1, mvpn(1)));
    router.reload(vpn('red', 3, mvpn(1)));
    router.clock.advance(100_000);
    const reused = [vpn('red', 3, mvpn(1)), vpn('blue', 1)];
    expect(router.reload(...reused)).toMatch(/for instance red\. .* up for 500 s more$/);
    expect(router.start(...reused)).toEqual(['blue']);
    expect(router.history.problem('blue')).toMatch(/^withheld until BGP has been up for 600 s more: /);
    router.clock.advance(STALE_ROUTES_MS);
    expect([router.history.problem('blue'), router.history.checkpoint.former]).toEqual([undefined, []]);
  });

  test('no more is given up than the history holds', () => {
    const router = new Router(vpn('red', 1, mvpn(1)));
    const [use] = usesOf(configOf([vpn('red', 9, mvpn(1))]));
    router.history.addFormer(times(MAX_FORMER_USES, () => use));
    expect(router.reload(vpn('red', 2, mvpn(1)))).toMatch(/reload again in 600 s$/);
    router.clock.advance(STALE_ROUTES_MS);
    expect(router.reload(vpn('red', 2, mvpn(1)))).toBeUndefined();
  });

  if (encapsulation === 'mpls') {
    test("a VPN's second label counts too", () => {
      expect(new Router(...BOTH).reload(vpn('red', 3), { ...vpn('blue', 2), label: 1001 })).toMatch(
        /label 1001 for instance red/,
      );
    });

    test('a chosen label that moves to another VPN gets a new seed', () => {
      const chosen = { name: 'red', ...mvpn(1) };
      const router = new Router(chosen);
      const { seed } = router.history.statuses().get('red');
      const label = configOf([chosen]).instances[0].labels[4];
      router.reload(chosen, { name: 'blue', label, ...mvpn(2) });
      const statuses = [...router.history.statuses().values()];
      expect(statuses.map(({ isAmbiguous }) => isAmbiguous)).toEqual([false, true]);
      expect(statuses.map((each) => each.seed)).not.toContain(seed);
    });
  } else {
    test("the public instance's default counts too", () => {
      const router = new Router({ name: 'public', interfaces: ['public'], ...FLOWS }, vpn('red', 1));
      const red = { ...vpn('red', 1), 'source-address': PREFIX };
      expect(router.reload(vpn('public', 3), red)).toMatch(/2001:db8::1 for instance public/);
    });
  }
});

describe('memos', () => {
  function stateDirectory() {
    const directory = mkdtempSync(join(tmpdir(), 'bierd-memos-'));
    onTestFinished(() => rmSync(directory, { recursive: true }));
    return directory;
  }

  test.for([true, false])('only a lasting one outlasts a stop (%s)', (isLasting) => {
    const directory = stateDirectory();
    const memos = new Checkpoints(directory, undefined, log);
    memos.setPersistent('kept', isLasting);
    for (const name of ['kept', 'other']) memos.save(name, () => name);
    memos.flush(true);
    removeCheckpoints(directory);
    const next = new Checkpoints(directory, undefined, log);
    expect([next.restore('kept', z.string()), next.restore('other', z.string()), next.wasPlanned]).toEqual([
      isLasting ? 'kept' : undefined,
      undefined,
      false,
    ]);
    expect(existsSync(checkpointsPath(directory))).toBe(isLasting);
  });

  test('a file that names no lasting ones opens whole', () => {
    const directory = stateDirectory();
    writeFileSync(checkpointsPath(directory), '{"isPlanned":true,"memos":{"bgp":["2001:db8::2"]}}');
    expect(readCheckpoints(directory)).toEqual(JSON.parse(readFileSync(checkpointsPath(directory), 'utf8')));
  });
});
