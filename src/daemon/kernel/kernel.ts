import type { Attached } from '../../dataplane/attach.js';
import { Netlink } from '../../linux/netlink.js';
import { filterProgram } from '../../linux/tc.js';
import { tcxPrograms } from '../../linux/tcx.js';
import { flushRoutesInBackground } from '../../linux/routes.js';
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

  /** The ids of our programs that may be attached. */
  programIds(): Set<number> {
    return new Set(this.journal.list('program').map(({ id }) => id));
  }

  attachedPrograms(): Attached[] {
    const ours = this.programIds();
    const claimed = new Set(this.journal.list('tc').map(({ ifindex }) => ifindex));
    return this.monitor.all().flatMap(({ ifindex, xdpProgramId: id = 0 }): Attached[] => {
      const onTc = (['ingress', 'egress'] as const).flatMap((hook) => {
        // A claimed device has no other bierd's filter.
        const filtered = claimed.has(ifindex) ? [filterProgram(ifindex, hook) ?? []].flat() : [];
        const ids = [...tcxPrograms(ifindex, hook).filter((each) => ours.has(each)), ...filtered];
        return ids.map((each) => ({ ifindex, hook, id: each }));
      });
      return ours.has(id) ? [...onTc, { ifindex, hook: 'xdp', id }] : onTc;
    });
  }

  /** Journals the programs that are or may soon be attached, and forgets all others. */
  recordPrograms(ids: readonly number[]): void {
    const superseded = this.journal.list('program');
    this.journal.record(ids.map((id) => ({ kind: 'program', id })));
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
