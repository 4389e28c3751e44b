// The seam for protocols: a real daemon in this process, in a namespace of its own, with a service that only records.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pino } from 'pino';
import { afterAll, beforeAll, expect, it, onTestFinished, vi } from 'vitest';
import { parseConfig } from '../../../src/config/load.js';
import { Daemon } from '../../../src/daemon/daemon.js';
import { findInterface } from '../../../src/linux/interfaces.js';
import { BpfObject } from '../../../src/linux/libbpf.js';
import { enterNewNamespace } from '../../../src/linux/namespace.js';
import { PacketSocket } from '../../../src/linux/packet-socket.js';
import { replaceRoute } from '../../../src/linux/routes.js';
import { parsePrefix } from '../../../src/net/address.js';
import { OperatorError } from '../../../src/util/errors.js';

const ip = (...lines) => execFileSync('ip', ['-batch', '-'], { input: lines.join('\n'), encoding: 'utf8' });
const makeLink = () => ip('link add core0 up type veth peer far0', 'link set far0 up');
const stateDir = mkdtempSync(join(tmpdir(), 'bierd-test-'));
let daemon, context;

// The TTL stands in for keys of the services' own.
const [OFF, ON, REFUSED, FAILING] = [255, 1, 2, 3];
const recorder = {
  name: 'recorder',
  isConfigured: ({ bier }) => bier.ttl !== OFF,
  usesDaemonPort: () => true,
  check({ bier }) {
    if (bier.ttl === REFUSED) throw new OperatorError('refused');
  },
  start(config, given) {
    context = given;
    const service = {
      provides: { ttl: () => service.ttl },
      ttl: config.bier.ttl,
      reconfigure({ bier }) {
        this.ttl = bier.ttl;
      },
      stop() {},
      counters: () => ({ 'recorder-count': 7 }),
    };
    return service;
  },
  views: { recorder: ({ ttl }) => [{ ttl }] },
};
const failing = {
  name: 'failing',
  isConfigured: ({ bier }) => bier.ttl === FAILING,
  start(_, { find }) {
    throw new OperatorError(`failed beside ${find('ttl')()}`);
  },
};

function configure(ttl, instance = {}) {
  const subDomain = { id: 1, 'bfr-id': 1, address: '2001:db8:b::1' };
  const bier = { prefix: '2001:db8::1', ttl, interfaces: ['core0'], 'sub-domains': [subDomain] };
  const file = JSON.stringify({ bier, instances: [{ name: 'public', ...instance }] });
  return daemon.configure(async () => parseConfig(Buffer.from(file), 'router.yaml'));
}

function sendFromFarEnd(hex) {
  const socket = new PacketSocket(findInterface(context.netlink, 'far0').ifindex, { etherType: 0 });
  socket.send(Buffer.from(`ffffffffffff020000000002${hex}`.padEnd(120, '0'), 'hex'));
  socket.close();
}

beforeAll(async () => {
  enterNewNamespace();
  makeLink();
  daemon = new Daemon(stateDir, [recorder, failing], pino({ enabled: false }, { write() {} }));
  await configure(ON);
});

afterAll(async () => {
  await daemon.stop();
  rmSync(stateDir, { recursive: true });
});

const ETHER_TYPE_FILTER = [
  [0x28, 0, 0, 12],
  [0x15, 0, 1, 0x88b5],
  [6, 0, 0, 1500],
  [6, 0, 0, 0],
];

it.each([
  ['EtherType', { etherTypes: [0x88b5] }],
  ['filter', { filter: ETHER_TYPE_FILTER }],
])(
  'gives a link by %s that skips VLANs, reports the shortest flap, and outlives its interface',
  async (_, options) => {
    const link = context.interfaces.openLink('core0', options);
    onTestFinished(() => link.close());
    const [states, frames] = [[], []];
    link.listen({
      frame: (frame) => frames.push(frame[14]),
      stateChanged: () => states.at(-1) === link.state.up || states.push(link.state.up),
    });
    ['8100000588b501', '88b602', '88b503'].forEach(sendFromFarEnd);
    await expect.poll(() => frames).toEqual([3]);

    for (const disturb of [
      () => ip('link set far0 down', 'link set far0 up'),
      () => ip('link delete core0') + makeLink(),
    ]) {
      states.length = 0;
      disturb();
      await expect.poll(() => states).toEqual([false, true]);
    }
    await expect.poll(() => (sendFromFarEnd('88b504'), frames)).toContain(4);
  },
);

it('attaches a port that is made anew while the programs for it are loading', async () => {
  const known = () => context.interfaces.all().find(({ name }) => name === 'core0');
  const state = () => daemon.show('interfaces').find(({ name }) => name === 'core0').state;
  await configure(ON);
  ip('link delete core0');
  await expect.poll(known).toBeUndefined();
  await configure(ON);
  let ifindex;
  const load = vi.spyOn(BpfObject, 'load').mockImplementationOnce(async (...args) => {
    ip('link delete core0');
    makeLink();
    ({ ifindex } = findInterface(context.netlink, 'core0'));
    await vi.waitUntil(() => known()?.ifindex === ifindex && known().up, 45_000);
    return BpfObject.load(...args);
  });
  onTestFinished(() => load.mockRestore());
  makeLink();
  await expect.poll(() => ifindex && state()).toBe('up');
});

it('counts what a protocol throws, and goes on', async () => {
  context.clock.after(0, () => JSON.parse('{'));
  await expect
    .poll(() => daemon.show('counters'))
    .toMatchObject({ 'protocol-exception': 1, 'recorder-count': 7 });
});

it('keeps the last configuration if a service refuses the next, or fails to start with it', async () => {
  const names = () => context.interfaces.all().map(({ name }) => name);
  const before = names();
  await expect(configure(REFUSED, { 'host-interface': 'bier0' })).rejects.toThrow('refused');
  const flows = { 'static-flows': [{ group: '232.1.1.1', 'bfr-ids': [2] }], 'host-interface': 'bier0' };
  await expect(configure(FAILING, flows)).rejects.toThrow(`failed beside ${FAILING}`);
  expect([daemon.show('recorder'), [...daemon.show('flows')]]).toEqual([[{ ttl: ON }], []]);
  await expect.poll(names).toEqual(before);
});

it('takes back all that a service gave when it stops', async () => {
  const routes = [{ bfrId: 2, neighbors: [{ address: '2001:db8:b::2', php: false }] }];
  const path = { ifindex: findInterface(context.netlink, 'core0').ifindex, gateway: 'fe80::2' };
  context.underlay.openIgp({ protocol: 187, metric: 20 }, () => []);
  replaceRoute(context.netlink, { prefix: parsePrefix('2001:db8:b::2'), protocol: 187, metric: 20 }, [path]);
  context.underlay.setBierRoutes({
    tables: [{ subDomain: 1, bsl: 256, routes }],
    bierAddresses: [],
    bfrPrefixes: [],
  });
  context.overlay.setFlowRows('public', '232.1.1.1', [{ bfrIds: [2] }]);
  const state = () => ({
    bift: daemon.show('bift').map(({ state }) => state),
    routes: [...daemon.show('routes')].map(({ protocol }) => protocol),
    flows: [...daemon.show('flows')].map(({ group }) => group),
    view: daemon.show('recorder'),
    hasKernelRoute: ip('route get 2001:db8:b::2').includes('fe80::2'),
    // Not the segmenter, which is the tc hook's.
    hasOwnVeth: /bierd-[\da-f]{8}@bierd-[\da-f]{8}:/.test(ip('link show')),
  });
  ip('route add 2001:db8:b::/64 dev far0');
  await expect.poll(state).toEqual({
    bift: ['unresolved'],
    routes: ['recorder'],
    flows: ['232.1.1.1'],
    view: [{ ttl: ON }],
    hasKernelRoute: true,
    hasOwnVeth: true,
  });
  const blockingDump = vi.spyOn(context.netlink, 'dump');
  await configure(OFF);
  expect(blockingDump.mock.calls.map(([action]) => action)).not.toContain('list routes');
  context.overlay.setFlowRows('public', '232.1.1.2', [{ bfrIds: [2] }]);
  expect(state()).toEqual({
    bift: [],
    routes: [],
    flows: [],
    view: [],
    hasKernelRoute: false,
    hasOwnVeth: false,
  });
});

it('reports how long its event loop was held up', async () => {
  const controller = new AbortController();
  const items = daemon.stream('stalls', {}, controller.signal);
  await items.next();
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 40);
  controller.abort();
  expect((await items.next()).value.longestMs).toBeGreaterThan(39);
  expect((await items.next()).done).toBe(true);
});
