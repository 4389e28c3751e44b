// A viewer joins one channel after another, each new to all four routers between it and the source.
import { setTimeout as sleep } from 'node:timers/promises';
import { routerPrefix } from '../../../src/lab/addresses.js';
import { OperatorError } from '../../../src/util/errors.js';
import { Testbed } from './testbed.js';
import { AS } from './peer.js';
import { datagram, flowOf, joinsOf, type Wire } from './wire.js';

export const OVERLAYS = ['bmld', 'mvpn'] as const;
export type Overlay = (typeof OVERLAYS)[number];

const PACKET_SPACING_MS = 0.1;
const JOIN_SPACING_MS = 100;
const LONGEST_JOIN_MS = 2000;
const sleeper = new Int32Array(new SharedArrayBuffer(4));

function labOf(overlay: Overlay): string {
  const edge = (own: number, other: number): string => {
    const neighbor = `{ address: '${routerPrefix(other)}', as: ${AS} }`;
    const bgp = `bgp: { as: ${AS}, router-id: 192.0.2.${own}, neighbors: [${neighbor}] }`;
    return `{ config: { instances: [{ name: public, ${overlay}: {} }], ${overlay === 'mvpn' ? bgp : ''} } }`;
  };
  return `
routers: { a: ${edge(1, 4)}, b: {}, c: {}, d: ${edge(4, 1)} }
hosts: [source, viewer]
links: [[a, b], [b, c], [c, d], [a, source], [d, viewer]]`;
}

/** Milliseconds from `action` to the packet's arrival; Infinity if none comes. Timers are too coarse, so it blocks. */
export function timeFirstPacket(source: Wire, packet: Buffer, viewer: Wire, action: () => void): number {
  const flow = flowOf(packet);
  const isDelivered = (): boolean => {
    source.socket.send(packet);
    return [...viewer.arrived()].some((frame) => flowOf(frame) === flow);
  };
  if (isDelivered()) throw new Error('a channel is delivered too early');
  const started = performance.now();
  action();
  while (!isDelivered()) {
    if (performance.now() - started > LONGEST_JOIN_MS) return Infinity;
    Atomics.wait(sleeper, 0, 0, PACKET_SPACING_MS);
  }
  return performance.now() - started;
}

function timeJoin(source: Wire, viewer: Wire, flow: number): number {
  const packet = source.ipFrame(datagram(source.address, flow));
  const reports = joinsOf(source.address, [flow]).map((records) => viewer.igmpFrame(records));
  return timeFirstPacket(source, packet, viewer, () =>
    reports.forEach((report) => viewer.socket.send(report)),
  );
}

export function measureJoins(
  overlay: Overlay,
  count: number,
  signal: AbortSignal,
): Promise<{ joinsMs: number[]; stallMs: number }> {
  return Testbed.run(labOf(overlay), signal, async (testbed) => {
    const [source, viewer] = [await testbed.wire('source'), await testbed.wire('viewer')];
    let flow = 0;
    await testbed.until('no join works', () => timeJoin(source, viewer, flow++) < Infinity);
    await testbed.rest();
    const joinsMs: number[] = [];
    const stallMs = await testbed.longestStall(async () => {
      while (joinsMs.push(timeJoin(source, viewer, flow++)) < count) {
        await sleep(JOIN_SPACING_MS, undefined, { signal });
      }
    });
    if (joinsMs.includes(Infinity)) throw new OperatorError(`a join by ${overlay} brought no packet`);
    return { joinsMs, stallMs };
  });
}
