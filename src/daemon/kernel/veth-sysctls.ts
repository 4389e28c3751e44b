// Sets the sysctls of the daemon's veths, and keeps them so. udev applies the machine's settings to each new
// interface a moment after it appears, and `sysctl --system` applies them again.
import { watchChanges } from '../../linux/netlink-changes.js';
import { writeSysctl, writeSysctlIf } from '../../linux/sysctl.js';
import type { Watcher } from '../../linux/watcher.js';
import { systemClock } from '../../util/clock.js';
import { messageOf } from '../../util/errors.js';
import type { Log } from '../../util/log.js';
import { RateLimit } from '../../util/rate-limit.js';
import { Throttle } from '../../util/throttle.js';
import { Walk } from '../../util/walk.js';
import type { Journal } from './journal.js';
import { moveRpFilter, rpFilterOf } from './rp-filter.js';

/** Of these sysctls the kernel reports only `rp_filter`, and `disable_ipv6` by its effect on the addresses. */
const POLL_MS = 5000;
/** Many veths are polled less often, so that an idle router stays idle. */
const POLL_MS_PER_VETH = 50;
const CHECKING = { gatherMs: 5, share: 1 / 10 };

function sysctlsOf(name: string, isHost: boolean): [name: string, value: string][] {
  if (!isHost) return [[`net/ipv6/conf/${name}/disable_ipv6`, '1']];
  return [
    // No route to a source leads through a host interface.
    [rpFilterOf(name), '0'],
    [`net/ipv4/conf/${name}/accept_local`, '1'],
    [`net/ipv6/conf/${name}/accept_dad`, '0'],
    [`net/ipv6/conf/${name}/disable_ipv6`, '0'],
  ];
}

/** `isHost` is true for the outer end of a host interface. Once written, a value no longer follows `default`. */
export function setVethSysctls(name: string, isHost: boolean): void {
  for (const [sysctl, value] of sysctlsOf(name, isHost)) writeSysctl(sysctl, value);
}

export class SysctlKeeper {
  private readonly checking = new Throttle(systemClock, CHECKING, () => this.attempt(() => this.check()));
  private readonly walk = new Walk(systemClock, () => this.setBack());
  private readonly logging = new RateLimit(systemClock, 0.1, 20);
  private events: Watcher | undefined;

  /** `outers` gives the outer ends of the ports among the veths. All but `daemonEnd` are host interfaces. */
  constructor(
    private readonly journal: Journal,
    private readonly veths: { outers(): ReadonlySet<string>; readonly daemonEnd: string },
    private readonly log: Log,
  ) {}

  /** Checks at once, and from then on after each change. */
  keep(): void {
    this.events ??= watchChanges(['ipv4Netconf', 'ipv6Address'], () => this.checking.request());
    this.check();
  }

  close(): void {
    this.events?.close();
    this.checking.cancel();
    this.walk.cancel();
  }

  private check(): void {
    const outers = this.veths.outers();
    this.checking.ringWithin(Math.max(POLL_MS, POLL_MS_PER_VETH * outers.size));
    this.walk.start();
    if ([...outers].some((name) => name !== this.veths.daemonEnd)) moveRpFilter(this.journal, outers);
  }

  private *setBack(): Generator<void> {
    const outers = this.veths.outers();
    const ends = this.journal.list('veth').flatMap(({ name, outer }) => (outer ? [name, outer] : name));
    for (const name of ends) {
      yield this.attempt(() => {
        const sysctls = sysctlsOf(name, outers.has(name) && name !== this.veths.daemonEnd)
          .filter(([sysctl, value]) => writeSysctlIf(sysctl, value, (present) => present !== value))
          .map(([sysctl]) => sysctl);
        if (sysctls.length > 0 && this.logging.take())
          this.log.info({ sysctls }, 'set back what another program had changed');
      });
    }
  }

  private attempt(action: () => void): void {
    try {
      action();
    } catch (error) {
      if (this.logging.take()) this.log.error({ error: messageOf(error) }, 'cannot set a sysctl back');
    }
  }
}
