// Sends through a packet socket to an XDP program, which puts many copies of each frame on the router's wire.
import { swapXdp } from '../../src/linux/libbpf.js';
import { PacketSocket } from '../../src/linux/packet-socket.js';
import { hasCode } from '../../src/util/errors.js';
import type { Network } from './network.js';
import { loadBroadcast } from './programs.js';

/** As many as a veth's ring holds. */
const BURST = 256;

export class Generator {
  private readonly socket: PacketSocket;

  constructor(network: Network, bitStrings: readonly Buffer[] = []) {
    this.socket = network.inside(() => {
      const wires = Array<number>(BURST).fill(network.ifindex('wire'));
      const multiplier = loadBroadcast(wires, bitStrings.length > 0 ? { perCopy: 'vary', bitStrings } : {});
      swapXdp(network.ifindex('multiplier'), undefined, multiplier);
      return new PacketSocket(network.ifindex('feed'), { etherType: 0 });
    });
  }

  /** Sends as fast as it can, and blocks meanwhile. Gives the seconds that it really took. */
  flood(frame: Buffer, seconds: number): number {
    const start = performance.now();
    const elapsed = (): number => (performance.now() - start) / 1000;
    do {
      try {
        this.socket.send(frame);
      } catch (error) {
        if (!hasCode(error, 'ENOBUFS', 'EAGAIN')) throw error;
      }
    } while (elapsed() < seconds);
    return elapsed();
  }
}
