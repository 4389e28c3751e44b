// Watches for ports that cannot transmit. A redirect can fail after the program has returned, so the program can
// neither see nor count that loss.
import type { Watcher } from '../../linux/watcher.js';
import { watchXdpFeatures } from '../../linux/xdp-features.js';
import { Alarm } from '../../util/alarm.js';
import { systemClock } from '../../util/clock.js';
import type { Log } from '../../util/log.js';
import type { Kernel } from './kernel.js';
import type { Ports } from './ports.js';

/** Time for a router at a veth's peer to start too. */
const WARN_AFTER_MS = 3000;

const GATHER_MS = 50;

const NO_GRO = 'its far end drops what XDP sends; there, run ethtool -K INTERFACE gro on';
const NO_TRANSMIT = 'its driver cannot send what XDP redirects to it';

export class PortHealth {
  private dropped = 0;
  private lastReadings = new Map<number, number>();
  private warned: ReadonlyMap<string, string> = new Map();
  private readonly alarm = new Alarm(systemClock, () => this.warn());
  private readonly check = new Alarm(systemClock, () => this.reconsiderMode());
  private readonly features: Watcher = watchXdpFeatures(() => this.check.ringWithin(GATHER_MS));

  constructor(
    private readonly kernel: Kernel,
    private readonly ports: Ports,
    private readonly log: Log,
  ) {}

  portsChanged(): void {
    this.addUpDrops();
    this.alarm.ringWithin(WARN_AFTER_MS);
  }

  /** The sum of the interfaces' own TX drop counters, each since it became a port. */
  transmitDropped(): number {
    this.kernel.monitor.refresh();
    this.addUpDrops();
    return this.dropped;
  }

  /** Why a port cannot transmit, by its name. */
  problems(): Map<string, string> {
    const problems = new Map<string, string>();
    if (this.ports.router?.mode !== 'xdp') return problems;
    const nics = this.ports.hooks.nicsOf(this.ports.router);
    const receiveOnly = nics.filter(({ device, xdp }) => device.up && xdp?.transmits === false);
    for (const { name, trunk } of this.ports.router.ports) {
      const nic = receiveOnly.find(({ device }) => device.name === (trunk?.name ?? name));
      if (nic) problems.set(name, nic.device.kind === 'veth' ? NO_GRO : NO_TRANSMIT);
    }
    return problems;
  }

  close(): void {
    this.features.close();
    this.check.cancel();
    this.alarm.cancel();
  }

  /** If a veth's peer loses its GRO or its program, `auto` must switch to tc. No link event reports that. */
  private reconsiderMode(): void {
    if (this.problems().size > 0) this.kernel.monitor.changed.call();
  }

  private addUpDrops(): void {
    const devices = this.ports.router?.ports.flatMap(({ name }) => this.kernel.device(name) ?? []) ?? [];
    for (const { ifindex, txDropped } of devices) {
      this.dropped += Math.max(0, txDropped - (this.lastReadings.get(ifindex) ?? txDropped));
    }
    this.lastReadings = new Map(devices.map(({ ifindex, txDropped }) => [ifindex, txDropped]));
  }

  private warn(): void {
    const problems = this.problems();
    for (const [name, problem] of problems) {
      if (!this.warned.has(name)) this.log.warn({ interface: name, problem }, 'a port cannot send');
    }
    this.warned = problems;
  }
}
