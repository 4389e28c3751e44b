// Sends numbered datagrams through a running lab, and records what crossed each link and what arrived.
import { setTimeout as sleep } from 'node:timers/promises';
import { familyOf, type Address } from '../../net/address.js';
import { captureLink } from '../capture.js';
import type { LabPlan } from '../plan.js';
import { interfaceAddressOf, MulticastSocket, type Endpoint } from '../sockets.js';
import { waitFor } from '../tasks.js';
import { attachmentsOf } from '../topology.js';
import { Crossings, type Crossing } from './crossings.js';

const PORT = 5001;
const TTL = 64;
const GAP_MS = 2;

export interface Script {
  readonly sender: string;
  readonly group: Address;
  /** The hosts that join. */
  readonly viewers: readonly string[];
  readonly count: number;
  /** How long the flow may take to reach the viewers. */
  readonly patienceMs: number;
}

export interface Trial {
  readonly script: Script;
  readonly crossings: readonly Crossing[];
  /** The sequence numbers that each viewer's socket received. The sender counts from 1. */
  readonly received: ReadonlyMap<string, readonly number[]>;
}

interface Viewer {
  readonly numbers: number[];
  lastProbe: number;
}

/** A datagram's text, which also ends each frame that carries it. */
const DATAGRAM = /bierd demo (datagram|probe) (\d+)\.$/;

function endpointOf(plan: LabPlan, node: string): Endpoint {
  const [first] = attachmentsOf(plan.links, node);
  if (!first) throw new Error(`the demo's lab has no link to ${node}`);
  return { lab: plan.name, node, interface: first.port.interface };
}

function watch(udp: MulticastSocket): Viewer {
  const viewer: Viewer = { numbers: [], lastProbe: 0 };
  udp.socket.on('message', (payload) => {
    const [, kind, number] = DATAGRAM.exec(payload.toString()) ?? [];
    if (kind === 'probe') viewer.lastProbe = Number(number);
    else viewer.numbers.push(Number(number));
  });
  return viewer;
}

async function transmit(
  udp: MulticastSocket,
  script: Script,
  viewers: readonly Viewer[],
  signal?: AbortSignal,
): Promise<void> {
  const send = (kind: string, number: number): Promise<void> =>
    udp.send(Buffer.from(`bierd demo ${kind} ${number}.`), script.group, PORT);
  let probes = 0;
  const reachViewers = (): Promise<boolean> => {
    const earlier = probes;
    const haveFreshProbe = async (): Promise<boolean> => {
      await send('probe', ++probes);
      return viewers.every(({ lastProbe }) => lastProbe > earlier);
    };
    return waitFor(haveFreshProbe, script.patienceMs, signal);
  };

  // Joins take time to reach the ingress, however they are signalled.
  const wereReached = await reachViewers();
  for (let number = 1; number <= script.count; number++) {
    await send('datagram', number);
    await sleep(GAP_MS);
    signal?.throwIfAborted();
  }
  // Once a later probe has arrived, no datagram is still in flight.
  if (wereReached) await reachViewers();
}

export async function runTrial(plan: LabPlan, script: Script, signal?: AbortSignal): Promise<Trial> {
  const closers: (() => void)[] = [];
  const open = async (node: string, address: Address, port: number): Promise<MulticastSocket> => {
    const udp = await MulticastSocket.open(endpointOf(plan, node), address, port);
    closers.push(() => udp.close());
    return udp;
  };
  const source = await interfaceAddressOf(endpointOf(plan, script.sender), familyOf(script.group));
  const crossings = new Crossings();
  const viewers = new Map<string, Viewer>();
  try {
    for (const link of plan.links) {
      const onFrame = (frame: Buffer, from: string): void => {
        if (DATAGRAM.exec(frame.toString('latin1'))?.[1] === 'datagram') crossings.add(link, from, frame);
      };
      closers.push(await captureLink(plan.name, link, onFrame));
    }
    for (const host of script.viewers) {
      const udp = await open(host, script.group, PORT);
      viewers.set(host, watch(udp));
      udp.join(script.group, source);
    }
    const sender = await open(script.sender, source, 0);
    sender.socket.setMulticastTTL(TTL);
    await transmit(sender, script, [...viewers.values()], signal);
  } finally {
    for (const close of closers) close();
  }
  const received = new Map([...viewers].map(([host, { numbers }]) => [host, numbers]));
  return { script, crossings: crossings.all(), received };
}
