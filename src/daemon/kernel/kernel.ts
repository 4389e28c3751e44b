import type { Mode } from '../../dataplane/types.js';
import { detachXdpById } from '../../linux/libbpf.js';
import { Netlink } from '../../linux/netlink.js';
import { flushRoutesInBackground } from '../../linux/routes.js';
import { tcProgramId } from '../../linux/tc.js';
import { InterfaceMonitor, type KnownInterface } from '../../linux/interface-monitor.js';
import type { Log } from '../../util/log.js';
import { type Change, Journal } from './journal.js';
import { Marks } from './marks.js';
import { routesOfOthers } from './program-owners.js';
import { Veths } from './veths.js';

export type RoutesChange = Extract<Change, { kind: 'routes' }>;

/** The daemon's access to its network namespace, and its record of the changes that it has made there. */
export class Kernel {
  readonly netlink = new Netlink();
  readonly monitor = new InterfaceMonitor(this.netlink);
  readonly journal: Journal;
  readonly veths: Veths;
  private readonly marks: Marks;

  constructor(
    stateDir: string,
    private readonly adopted: readonly Change[],
    log: Log,
  ) {
    this.journal = new Journal(stateDir, this.netlink, adopted);
    this.veths = new Veths(this.netlink, this.monitor, this.journal, log);
    this.marks = new Marks(stateDir, this.netlink, this.journal, this.veths.daemonEnd);
  }

  /** The device behind a port's name: for a host interface, the inner end. */
  device(name: string): KnownInterface | undefined {
    return this.veths.has(name) ? this.veths.innerEnd(name) : this.monitor.get(name);
  }

  /** The ids of our attached programs by ifindex, and their hook. */
  attachedPrograms(): { ids: Map<number, number>; mode: Mode } {
    const ours = new Set(this.journal.list('program').map(({ id }) => id));
    const own = (ifindex: number, id = 0): [number, number][] => (ours.has(id) ? [[ifindex, id]] : []);
    const tc = this.journal
      .list('tc')
      .flatMap(({ ifindex }) => own(ifindex, tcProgramId(ifindex, 'ingress')));
    if (tc.length > 0) return { ids: new Map(tc), mode: 'tc' };
    const xdp = this.monitor.all().flatMap(({ ifindex, xdpProgramId }) => own(ifindex, xdpProgramId));
    return { ids: new Map(xdp), mode: 'xdp' };
  }

  /** Removes what the previous daemon had half attached, or had left on the other hook. It would block attaching. */
  removeStrayPrograms(): void {
    this.journal.revert(this.journal.list('tc').filter(({ ifindex }) => !tcProgramId(ifindex, 'ingress')));
    if (this.attachedPrograms().mode === 'xdp') return;
    const ours = new Set(this.journal.list('program').map(({ id }) => id));
    for (const { ifindex, xdpProgramId = 0 } of this.monitor.all()) {
      if (ours.has(xdpProgramId)) detachXdpById(ifindex, xdpProgramId);
    }
  }

  /** Journals the programs that are about to be attached, with those still attached, and forgets all others. */
  recordPrograms(ids: readonly number[]): void {
    const superseded = this.journal.list('program');
    const live = new Set([...ids, ...this.attachedPrograms().ids.values()]);
    this.journal.record(Array.from(live, (id) => ({ kind: 'program', id })));
    this.journal.forget(superseded);
  }

  /** Tells from a route's netlink message whether it belongs to another bierd in this namespace. */
  routesOfOthers(): (route: Buffer) => boolean {
    const ownVeths = this.journal.list('veth').map(({ name }) => name);
    return routesOfOthers(this.netlink, ownVeths);
  }

  /** Reverts claims of routes. Unlike the journal, it does not block while the kernel lists them. */
  async removeRoutes(claims: readonly RoutesChange[]): Promise<void> {
    for (const { protocol } of claims)
      await flushRoutesInBackground(this.netlink, protocol, this.routesOfOthers());
    this.journal.forget(claims);
  }

  /** Removes the routes of those protocols that the previous daemon ran and this one does not. */
  async sweepRoutes(): Promise<void> {
    const claims = this.journal.list('routes');
    const old = claims.filter((change) => this.adopted.includes(change));
    const running = new Set(claims.filter((change) => !old.includes(change)).map(({ protocol }) => protocol));
    await this.removeRoutes(old.filter(({ protocol }) => !running.has(protocol)));
    this.journal.forget(old);
  }

  /** Undoes every change. */
  close(): void {
    this.monitor.close();
    this.marks.close();
    this.veths.sysctls.close();
    this.journal.revert();
    this.netlink.close();
  }
}
