// A redirect can fail after the program has returned, where the program can neither see nor count it.
import { xdpFeatures } from '../linux/xdp-features.js';
import { Alarm } from '../net/alarm.js';
import { systemClock } from '../net/clock.js';
import type { Log } from '../net/log.js';
import type { Kernel } from './kernel.js';
import type { Ports } from './ports.js';

/** Time for a router at the far end of a veth to start too. */
const WARN_AFTER_MS = 3000;

const NO_GRO = 'its far end drops what XDP sends; there, run ethtool -K INTERFACE gro on';
const NO_TRANSMIT = 'its driver cannot send what XDP redirects to it';

export class PortHealth {
  private dropped = 0;
  private lastReadings = new Map<number, number>();
  private warned: ReadonlyMap<string, string> = new Map();
  private readonly alarm = new Alarm(systemClock, () => this.warn());

  constructor(
    private readonly kernel: Kernel,
    private readonly ports: Ports,
    private readonly log: Log,
  ) {}

  portsChanged(): void {
    this.addUpDrops();
    this.alarm.ringWithin(WARN_AFTER_MS);
  }

  /** The interfaces' own count, since each became a port. */
  transmitDropped(): number {
    this.kernel.monitor.refresh();
    this.addUpDrops();
    return this.dropped;
  }

  /** By port. */
  problems(): Map<string, string> {
    const problems = new Map<string, string>();
    if (this.ports.router?.mode !== 'xdp') return problems;
    const features = xdpFeatures();
    for (const { name, trunk } of this.ports.router.ports) {
      const device = this.kernel.device(trunk?.name ?? name);
      if (device?.up && features.get(device.ifindex)?.transmits === false)
        problems.set(name, device.kind === 'veth' ? NO_GRO : NO_TRANSMIT);
    }
    return problems;
  }

  close(): void {
    this.alarm.cancel();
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
