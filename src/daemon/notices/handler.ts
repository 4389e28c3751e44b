import type { Notice, Port } from '../../dataplane/types.js';
import { PacketSocket } from '../../linux/packet-socket.js';
import { type Address, familyOf, isLinkLocal } from '../../net/address.js';
import { systemClock } from '../../util/clock.js';
import { messageOf } from '../../util/errors.js';
import type { Log } from '../../util/log.js';
import { RateLimit } from '../../util/rate-limit.js';
import { describeIcmpError, packetTooBig } from './icmp.js';
import type { Kernel } from '../kernel/kernel.js';

const LOG_LINES_PER_SECOND = 1;
const LOG_BURST = 10;

/** Acts on the data plane's notices that concern no protocol. */
export class NoticeHandler {
  tooBigSent = 0;
  private readonly sockets = new Map<number, PacketSocket>();
  private readonly logLimit = new RateLimit(systemClock, LOG_LINES_PER_SECOND, LOG_BURST);

  constructor(
    private readonly kernel: Kernel,
    private readonly log: Log,
  ) {
    kernel.monitor.changed.add(() => this.close());
  }

  handle(notice: Notice, bfrPrefix: Address): void {
    if (notice.kind === 'too-big') this.answerTooBig(notice, bfrPrefix);
    if (notice.kind === 'icmp-error' && this.logLimit.take()) {
      const fields = { interface: notice.port.name, ...describeIcmpError(notice.frame) };
      this.log.warn(fields, 'a router on the way refused a BIER packet');
    }
  }

  /** Sockets are opened again when they are needed. */
  close(): void {
    for (const socket of this.sockets.values()) socket.close();
    this.sockets.clear();
  }

  /** Sends the error directly to the frame's source MAC, since the kernel has no routes into a VPN. */
  private answerTooBig({ port, frame, mtu }: Notice, bfrPrefix: Address): void {
    const address = this.ownAddress(port, bfrPrefix);
    const answer = address && packetTooBig(frame, mtu, { mac: port.mac, address });
    if (!answer) return;
    try {
      const socket = this.sockets.get(port.ifindex) ?? new PacketSocket(port.ifindex, { etherType: 0 });
      this.sockets.set(port.ifindex, socket);
      socket.send(answer);
      this.tooBigSent++;
    } catch (error) {
      if (this.logLimit.take())
        this.log.warn({ interface: port.name, error: messageOf(error) }, 'cannot send Packet Too Big');
    }
  }

  private ownAddress(port: Port, bfrPrefix: Address): Address | undefined {
    const addresses = this.kernel.device(port.name)?.addresses.map(({ address }) => address) ?? [];
    const ofIpv6 = [...addresses, bfrPrefix].filter((address) => familyOf(address) === 6);
    return ofIpv6.find((address) => !isLinkLocal(address)) ?? ofIpv6[0];
  }
}
