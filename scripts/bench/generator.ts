// Sends through a packet socket to an XDP program, which puts many copies of each frame on the router's wire.
import { swapXdp } from '../../src/linux/libbpf.js';
import { PacketSocket } from '../../src/linux/packet-socket.js';
import { hasCode } from '../../src/util/errors.js';
import type { Network } from './network.js';
import { loadBroadcast } from './programs.js';

/** As many as a veth's ring holds. */
const BURST = 256;
/** Packets that are still awaited after this long without an arrival are taken as lost. */
const LOST_AFTER_MS = 10;

/** Sends only as fast as the router delivers, which finds the highest rate that it can. */
export interface Pace {
  readonly burst: number;
  /** The next burst waits until fewer packets than this are under way. */
  readonly backlog: number;
  /** How long to sleep between looks at the sinks, if the router needs this core too. */
  readonly sleepMs?: number;
}

/** What changes from copy to copy. At most one has rows. */
export interface Changes {
  readonly bitStrings: readonly Buffer[];
  readonly variants: readonly Buffer[];
}

const NEVER_NOTIFIED = new Int32Array(new SharedArrayBuffer(4));

export class Generator {
  private readonly socket: PacketSocket;

  constructor(
    network: Network,
    changes: Changes,
    private readonly pace?: Pace,
  ) {
    this.socket = network.inside(() => {
      const wires = Array<number>(pace?.burst ?? BURST).fill(network.ifindex('wire'));
      const perCopy =
        changes.bitStrings.length > 0 ? 'vary' : changes.variants.length > 0 ? 'rotate' : undefined;
      swapXdp(network.ifindex('multiplier'), undefined, loadBroadcast(wires, { perCopy, ...changes }));
      return new PacketSocket(network.ifindex('feed'), { etherType: 0 });
    });
  }

  /** Blocks meanwhile, and gives the seconds that it really took. `delivered` counts this call's packets. */
  send(frame: Buffer, seconds: number, delivered: () => number): number {
    const start = performance.now();
    const elapsed = (): number => (performance.now() - start) / 1000;
    const isOver = (): boolean => elapsed() >= seconds;
    if (this.pace) this.follow(frame, this.pace, delivered, isOver);
    else
      do this.sendBurst(frame);
      while (!isOver());
    return elapsed();
  }

  private follow(frame: Buffer, pace: Pace, delivered: () => number, isOver: () => boolean): void {
    let [awaited, arrived, lastChange] = [0, 0, performance.now()];
    do {
      const [count, now] = [delivered(), performance.now()];
      if (count > arrived) [arrived, lastChange] = [count, now];
      if (now - lastChange > LOST_AFTER_MS) [awaited, lastChange] = [0, now];
      awaited = Math.max(awaited, arrived);
      if (awaited - arrived < pace.backlog) awaited += this.sendBurst(frame) ? pace.burst : 0;
      else if (pace.sleepMs) Atomics.wait(NEVER_NOTIFIED, 0, 0, pace.sleepMs);
    } while (!isOver());
  }

  private sendBurst(frame: Buffer): boolean {
    try {
      this.socket.send(frame);
      return true;
    } catch (error) {
      if (!hasCode(error, 'ENOBUFS', 'EAGAIN')) throw error;
      return false;
    }
  }
}
