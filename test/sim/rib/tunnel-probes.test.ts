import { expect, test } from 'vitest';
import { TunnelProbes } from '../../../src/rib/tunnel-probes.js';
import { VirtualClock } from '../../support/sim/virtual-clock.js';

const route = (bfrId, address, more = {}) => ({
  bfrId,
  neighbors: [{ address, isTunnelled: true }],
  ...more,
});
const ADJACENT = { bfrId: 9, neighbors: [{ address: 'near' }] };
const POPPED = { bfrId: 8, neighbors: [{ address: 'near', isTunnelled: true, php: true }] };

function probing() {
  const [clock, sent, state] = [new VirtualClock(), [], { mtu: 9000, isReady: true }];
  const probeTunnels = ({ routes }, size) => sent.push(`${routes.map(({ bfrId }) => bfrId)} at ${size}`);
  const probes = new TunnelProbes(clock, {
    prober: () => (state.isReady ? { probeTunnels } : undefined),
    mtuOf: () => state.mtu,
    settled: async () => undefined,
  });
  const taken = async () => {
    clock.advance(1000);
    await new Promise(setImmediate);
    return sent.splice(0);
  };
  const after = (routes, ports = {}) => {
    const hops = Object.entries({ near: 'eth0', a: 'eth0', b: 'eth0', ...ports });
    const tables = [256, 64].map((bsl) => ({ subDomain: 1, bsl, routes }));
    probes.setRoutes(tables, new Map(hops.map(([key, port]) => [key, port ? [{ port, mac: 'm' }] : []])));
    return taken();
  };
  return { probes, state, taken, after };
}

test('a tunnel is probed once it has a next hop, and not again for another', async () => {
  const { after } = probing();
  const routes = [ADJACENT, POPPED, route(1, 'a'), route(2, 'a'), route(3, 'b')];
  expect(await after(routes, { b: undefined })).toEqual(['2 at 9000']);
  expect(await after(routes)).toEqual(['3 at 9000']);
  expect(await after(routes)).toEqual([]);
  expect(await after(routes, { a: 'eth1' })).toEqual([]);
  expect(await after(routes, { a: undefined })).toEqual([]);
  expect(await after(routes)).toEqual(['2 at 9000']);
});

test('a tunnel is probed again when its far end is first heard, and at a new MTU', async () => {
  const { probes, state, taken, after } = probing();
  expect(await after([route(1, 'a', { isUnconfirmed: true })])).toEqual(['1 at 9000']);
  expect(await after([route(1, 'a')])).toEqual(['1 at 9000']);
  state.mtu = 1500;
  probes.review();
  expect(await taken()).toEqual(['1 at 1500']);
});

test('probes wait until they can be sent', async () => {
  const { state, taken, after } = probing();
  state.isReady = false;
  expect(await after([route(1, 'a')])).toEqual([]);
  state.isReady = true;
  expect(await taken()).toEqual(['1 at 9000']);
});
