import { inNamespace } from '../linux/namespace.js';
import { PacketSocket } from '../linux/packet-socket.js';
import { bridgePort } from './network.js';
import { namespacePath } from './places.js';
import type { Endpoint } from './sockets.js';
import { runTool } from './tools.js';
import type { LabLink } from './topology.js';

const RECEIVE_BUFFER_BYTES = 16 << 20;

/** A packet socket on an interface of a node. On a router it sees nothing that XDP takes or sends. */
export async function openPacketSocket(at: Endpoint, outgoing: boolean): Promise<PacketSocket> {
  const namespace = namespacePath(at.lab, at.node);
  const ifindex = parseInt(await runTool('ip', ['link', 'show', 'dev', at.interface], { namespace }));
  return inNamespace(
    namespace,
    () => new PacketSocket(ifindex, { outgoing, receiveBufferBytes: RECEIVE_BUFFER_BYTES }),
  );
}

/**
 * Captures each frame of a bridged link once, as it enters the bridge. Returns a function that stops the
 * capture.
 */
export async function captureLink(
  lab: string,
  link: LabLink,
  onFrame: (frame: Buffer, from: string) => void,
): Promise<() => void> {
  const closers: (() => void)[] = [];
  const stop = (): void => closers.splice(0).forEach((close) => close());
  try {
    for (const port of link.ports) {
      const socket = await openPacketSocket({ lab, ...bridgePort(link, port) }, false);
      socket.listen((frame) => onFrame(frame, port.node));
      closers.push(() => {
        for (let frame = socket.receive(); frame; frame = socket.receive()) onFrame(frame, port.node);
        socket.close();
      });
    }
  } catch (error) {
    stop();
    throw error;
  }
  return stop;
}
