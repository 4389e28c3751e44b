import { randomInt } from 'node:crypto';
import { libc, SystemError } from '../../linux/libc.js';
import { listenUdp, openUdpSender, sendUdp } from '../../linux/link-udp.js';
import type { Family } from '../../net/address.js';
import { hasCode, OperatorError } from '../../util/errors.js';
import { type Channel, SINGLE_HOP_TTL, type Target } from '../../underlay/bfd/bfd.js';
import { BFD_PORTS } from '../../underlay/bfd/packet.js';

const RECEIVE_BUFFER_BYTES = 1 << 20;
/** RFC 5881 §4. */
const SOURCE_PORTS = [49152, 65536] as const;

export interface Listener {
  readonly family: Family;
  readonly fd: number;
}

export function openListeners(): Listener[] {
  const listeners: Listener[] = [];
  try {
    for (const family of [4, 6] as const) {
      listeners.push({ family, fd: listenUdp(family, BFD_PORTS.singleHop, RECEIVE_BUFFER_BYTES) });
    }
    return listeners;
  } catch (error) {
    closeListeners(listeners);
    if (!hasCode(error, 'EADDRINUSE')) throw error;
    throw new OperatorError(
      `BFD needs UDP port ${BFD_PORTS.singleHop}, which is in use; stop the other BFD daemon, or turn bfd off`,
    );
  }
}

export function closeListeners(listeners: readonly Listener[]): void {
  for (const { fd } of listeners) libc.close(fd);
}

/** Each session sends on its own socket, so that packets queued for an unresolved peer cannot block other sessions. */
export function openChannel({ ifindex, local, peer }: Target): Channel {
  let fd: number | undefined;
  return {
    send(payload) {
      try {
        // If the port is taken or the address not ready, the next packet tries again.
        fd ??= openUdpSender(ifindex, local, randomInt(...SOURCE_PORTS), SINGLE_HOP_TTL);
        sendUdp(fd, payload, peer, BFD_PORTS.singleHop);
        return true;
      } catch (error) {
        if (error instanceof SystemError) return false;
        throw error;
      }
    },
    close() {
      if (fd !== undefined) libc.close(fd);
    },
  };
}
