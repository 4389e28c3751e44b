// Watches for what no link event reports: a port that cannot transmit, copies that are dropped on their way out, and
// another's program ahead of ours.
import type { Dataplane } from '../../dataplane/dataplane.js';
import type { Interface } from '../../linux/interfaces.js';
import type { Watcher } from '../../linux/watcher.js';
import { watchXdpFeatures } from '../../linux/xdp-features.js';
import { Alarm } from '../../util/alarm.js';
import { systemClock } from '../../util/clock.js';
import { messageOf } from '../../util/errors.js';
import type { Log } from '../../util/log.js';
import { isExternal } from '../nic/hooks.js';
import { xdpNicsOf } from '../nic/mode.js';
import { Survey } from '../nic/survey.js';
import type { Kernel } from './kernel.js';
import type { Ports } from './ports.js';
import { TransmitDrops } from './transmit-drops.js';

/** Time for a router at a veth's peer to start too. */
const WARN_AFTER_MS = 3000;

const GATHER_MS = 50;

/** tcx sends no events. The wait doubles while another program keeps putting itself first. */
const MEND_EVERY_MS = { least: 1000, most: 32_000 };
/** A qdisc's count goes with it. */
const READ_DROPS_EVERY_MS = 10_000;

const READ_SOON_MS = 1000;
/** Many ports are checked less often, so that an idle router stays idle. */
const MEND_MS_PER_MATCHED_PORT = 10;

const NO_GRO = 'its far end drops what XDP sends; there, run ethtool -K INTERFACE gro on';
const NO_TRANSMIT = 'its driver cannot send what XDP redirects to it';

export class PortHealth {
  private readonly drops: TransmitDrops;
  private warned: ReadonlyMap<string, string> = new Map();
  private readonly alarm = new Alarm(systemClock, () => this.warn());
  private readonly check = new Alarm(systemClock, () => this.kernel.monitor.changed.call());
  private readonly mending = new Alarm(systemClock, () => void this.mend());
  private readonly reading = new Alarm(systemClock, () => this.readDrops());
  /** A veth whose peer gains or loses its GRO may have to change its hook. */
  private readonly features: Watcher = watchXdpFeatures((ifindex) => {
    if (this.mayChangeHooks(ifindex)) this.check.ringWithin(GATHER_MS);
  });
  private mendAfterMs = MEND_EVERY_MS.least;
  private isClosed = false;
  /** The ports that are listed by name, and the devices under them. */
  private namedDevices: readonly Interface[] = [];

  constructor(
    private readonly kernel: Kernel,
    private readonly dataplane: Dataplane,
    private readonly ports: Ports,
    private readonly log: Log,
  ) {
    this.drops = new TransmitDrops(kernel, dataplane);
  }

  portsChanged(): void {
    const survey = new Survey(this.kernel.monitor.all());
    const named = this.ports.router?.ports.filter(isExternal) ?? [];
    this.namedDevices = named.flatMap(({ ifindex }) => survey.devicesUnder(ifindex));
    this.readDrops();
    this.alarm.ringWithin(WARN_AFTER_MS);
    this.mending.ringWithin(this.mendAfterMs);
  }

  /** Reading hundreds of ports must not hold up the next. */
  matchedPortsChanged(): void {
    this.reading.ringWithin(READ_SOON_MS);
  }

  /** As they are now. */
  transmitDrops(): Pick<TransmitDrops, 'total' | 'ofPort'> {
    this.kernel.monitor.refresh();
    this.readDrops();
    return this.drops;
  }

  /** Why a port cannot transmit, by its name. */
  problems(): Map<string, string> {
    const problems = new Map<string, string>();
    const survey = new Survey(this.kernel.monitor.all());
    for (const { name, ifindex, hook } of this.ports.router?.ports.filter(isExternal) ?? []) {
      const nic = hook === 'xdp' && survey.nicUnder(ifindex);
      const mute = nic && xdpNicsOf(nic).find(({ device, xdp }) => device.up && xdp?.transmits === false);
      if (mute) problems.set(name, mute.device.kind === 'veth' ? NO_GRO : NO_TRANSMIT);
    }
    return problems;
  }

  close(): void {
    this.isClosed = true;
    this.features.close();
    for (const alarm of [this.check, this.alarm, this.mending, this.reading]) alarm.cancel();
  }

  /** Each container's veth sends events, and the hooks of the named ports do not depend on those. */
  private mayChangeHooks(ifindex: number | undefined): boolean {
    const { router } = this.ports;
    if (!router?.instances.some(({ hotplug }) => hotplug)) return true;
    return this.namedDevices.some((device) =>
      ifindex === undefined ? device.kind === 'veth' : device.ifindex === ifindex,
    );
  }

  private readDrops(): void {
    this.drops.read(this.ports.all());
    if (!this.isClosed) this.reading.ringWithin(READ_DROPS_EVERY_MS);
  }

  private async mend(): Promise<void> {
    try {
      if (this.dataplane.mendQueues()) {
        this.log.warn(
          {},
          'one of dataplane.cpus has stopped taking packets; leaving it out if it is offline',
        );
        this.kernel.monitor.changed.call();
      }
      const wasOvertaken = await this.dataplane.mend();
      this.mendAfterMs = wasOvertaken
        ? Math.min(2 * this.mendAfterMs, MEND_EVERY_MS.most)
        : MEND_EVERY_MS.least;
    } catch (error) {
      this.log.error({ error: messageOf(error) }, 'cannot attach to tc again; will retry');
    }
    const waitMs = Math.max(this.mendAfterMs, MEND_MS_PER_MATCHED_PORT * this.ports.matched.ports.size);
    if (!this.isClosed) this.mending.ringWithin(waitMs);
  }

  private warn(): void {
    const problems = this.problems();
    for (const [name, problem] of problems) {
      if (!this.warned.has(name)) this.log.warn({ interface: name, problem }, 'a port cannot send');
    }
    this.warned = problems;
  }
}
