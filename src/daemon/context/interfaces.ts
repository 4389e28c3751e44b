import type { Port } from '../../dataplane/types.js';
import type { KnownInterface } from '../../linux/interface-monitor.js';
import { messageOf } from '../../util/errors.js';
import type { Log } from '../../util/log.js';
import type { Scope } from '../../util/scope.js';
import { KernelLink, type LinkOptions, type OpenLink, sharedSocket } from '../kernel/link.js';
import type { Core } from './core.js';

export type AccessLinkOptions = Pick<LinkOptions, 'filter' | 'receiveBufferBytes'>;

/** The namespace's interfaces, and packet sockets on them. */
export class Interfaces {
  private readonly sharedSockets = new Map<AccessLinkOptions, LinkOptions['shared']>();

  constructor(
    private readonly core: Pick<Core, 'kernel' | 'ports' | 'counters'>,
    private readonly scope: Scope,
    private readonly log: Log,
  ) {}

  get(name: string): KnownInterface | undefined {
    return this.core.kernel.monitor.get(name);
  }

  all(): KnownInterface[] {
    return this.core.kernel.monitor.all();
  }

  /** By name. */
  ifindexes(): Map<string, number> {
    return new Map(this.all().map(({ name, ifindex }) => [name, ifindex]));
  }

  onChanged(listener: () => void): void {
    this.scope.listen(this.core.kernel.monitor.changed, listener);
  }

  /** Those that the data plane is attached to. */
  ports(): readonly Port[] {
    const { router, matched } = this.core.ports;
    return [...(router?.ports ?? []), ...matched.ports.values()];
  }

  onPortsChanged(listener: () => void): void {
    this.scope.listen(this.core.ports.changed, listener);
  }

  /** As `openLink`. The ports that patterns match share one socket for each `options` object. */
  openAccessLink(name: string, options: AccessLinkOptions): OpenLink {
    if (!this.core.ports.matched.ports.has(name)) return this.openLink(name, options);
    const shared = this.sharedSockets.get(options) ?? sharedSocket(options);
    this.sharedSockets.set(options, shared);
    return this.openLink(name, { shared });
  }

  /**
   * The link outlives its interface, and is down while that is missing. A host interface's name gives the
   * router's end of the veth, which has a link-local IPv6 address and no other.
   */
  openLink(name: string, options: LinkOptions, find = () => this.core.kernel.device(name)): OpenLink {
    const { kernel, counters } = this.core;
    const link: KernelLink = new KernelLink(name, options, {
      find,
      guarded: this.scope.guarded((action) => action()),
      sendFailed: (error) => {
        counters['protocol-send-failed']++;
        this.log.debug({ interface: name, error: messageOf(error) }, 'cannot send a frame');
      },
      closed: () => stop(),
    });
    const unwatch = kernel.monitor.changed.add(() => link.follow());
    const stop = this.scope.defer(() => {
      unwatch();
      link.close();
    });
    return link;
  }
}
