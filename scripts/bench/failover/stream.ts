// Numbered UDP datagrams at a steady rate, between ordinary sockets in two hosts of a lab.
import type { LabPlan } from '../../../src/lab/plan.js';
import { type Endpoint, interfaceAddressOf, MulticastSocket } from '../../../src/lab/sockets.js';
import { attachmentsOf } from '../../../src/lab/topology.js';

export const PACKETS_PER_SECOND = 10_000;
export const GROUP = '232.1.1.1';

const PORT = 5001;
/** The stream ends after ten minutes. */
const MAX_DATAGRAMS = 600 * PACKETS_PER_SECOND;
/** A delayed sender catches up in bursts that the receiver can follow: libuv reads 32 datagrams a turn. */
const MAX_BURST = 25;

export interface Losses {
  readonly lost: number;
  readonly duplicated: number;
}

function endpointOf(plan: LabPlan, node: string): Endpoint {
  return { lab: plan.name, node, interface: attachmentsOf(plan.links, node)[0]?.port.interface ?? '' };
}

/** From the host `source` to the host `viewer`. */
export class Stream {
  /** The next sequence number. */
  sent = 0;
  /** The highest number that has arrived. */
  latest = -1;
  /** The furthest that the sender has been behind its schedule. A loss can be wrong by as much. */
  lagMs = 0;
  private readonly arrivals = new Uint8Array(MAX_DATAGRAMS);
  private readonly started = performance.now();
  private readonly timer = setInterval(() => this.sendDue(), 1);

  static async open(plan: LabPlan): Promise<Stream> {
    const from = endpointOf(plan, 'source');
    const source = await interfaceAddressOf(from, 4);
    const sender = await MulticastSocket.open(from, source, 0);
    sender.socket.setMulticastTTL(64);
    const receiver = await MulticastSocket.open(endpointOf(plan, 'viewer'), GROUP, PORT);
    receiver.join(GROUP, source);
    return new Stream(sender, receiver);
  }

  private constructor(
    private readonly sender: MulticastSocket,
    private readonly receiver: MulticastSocket,
  ) {
    receiver.socket.on('message', (payload) => {
      const number = payload.readUInt32BE();
      this.arrivals[number] = Math.min(255, (this.arrivals[number] ?? 0) + 1);
      this.latest = Math.max(this.latest, number);
    });
  }

  /** Counts over the sequence numbers from `first` up to, but excluding, `end`. */
  losses(first: number, end: number): Losses {
    let [lost, duplicated] = [0, 0];
    for (const count of this.arrivals.subarray(first, end)) {
      if (count === 0) lost++;
      else duplicated += count - 1;
    }
    return { lost, duplicated };
  }

  close(): void {
    clearInterval(this.timer);
    this.sender.close();
    this.receiver.close();
  }

  private sendDue(): void {
    const due = ((performance.now() - this.started) * PACKETS_PER_SECOND) / 1000;
    this.lagMs = Math.max(this.lagMs, (1000 * (due - this.sent)) / PACKETS_PER_SECOND);
    const end = Math.min(due, this.sent + MAX_BURST, MAX_DATAGRAMS);
    for (; this.sent < end; this.sent++) {
      const payload = Buffer.alloc(64);
      payload.writeUInt32BE(this.sent);
      // A datagram that cannot be sent counts as lost.
      this.sender.socket.send(payload, PORT, GROUP, () => undefined);
    }
  }
}
