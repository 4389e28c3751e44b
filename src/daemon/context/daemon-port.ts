import type { Notice } from '../../dataplane/types.js';
import type { Scope } from '../../util/scope.js';
import type { LinkOptions, OpenLink } from '../kernel/link.js';
import { channelOfNotice } from '../notices/channel.js';
import type { Core } from './core.js';
import type { Interfaces } from './interfaces.js';

/** Every router of the domain may answer one query at once. */
const CONTROL_BUFFER_BYTES = 16 << 20;

/** Packets between a protocol and the data plane. Sending and control frames need `usesDaemonPort`. */
export class DaemonPort {
  private sender: OpenLink | undefined;

  constructor(
    private readonly core: Pick<Core, 'kernel' | 'dataplane' | 'ports' | 'flows' | 'noticed'>,
    private readonly scope: Scope,
    private readonly interfaces: Interfaces,
  ) {}

  /** Has the BIFT replicate a whole Ethernet frame that is addressed to this router's own BIER address. */
  send(frame: Buffer): void {
    if (this.scope.isClosed) return;
    this.sender ??= this.open({ etherTypes: [0] });
    this.sender.send(frame);
  }

  /** The longest IP packet that an instance can send into the domain. */
  maxPayload(instance: string): number {
    return this.core.ports.maxPayload(instance);
  }

  /** The frames of `control` flows, as they arrived. */
  onControlFrame(listener: (frame: Buffer, instance: string | undefined) => void): void {
    this.open({ receiveBufferBytes: CONTROL_BUFFER_BYTES }).listen({
      frame: (frame) => listener(frame, this.core.dataplane.instanceOf(frame)),
      stateChanged: () => undefined,
    });
  }

  /** Leaves out notices about groups that stay on their link, whose sources need no announcing. */
  onNotice(listener: (notice: Notice) => void): void {
    this.scope.listen(this.core.noticed, (notice) => {
      const channel = channelOfNotice(notice);
      if (!channel || !this.core.flows.staysOnLink(channel)) listener(notice);
    });
  }

  private open(options: LinkOptions): OpenLink {
    const { monitor, veths } = this.core.kernel;
    return this.interfaces.openLink(veths.daemonEnd, options, () => monitor.get(veths.daemonEnd));
  }
}
