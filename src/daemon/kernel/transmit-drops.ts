// Counts the copies that a port's qdisc or driver drops after the programs have sent them. The kernel counts those
// with the device's other drops, so no more are taken than the programs have sent there lately.
import type { Dataplane } from '../../dataplane/dataplane.js';
import type { Port } from '../../dataplane/types.js';
import type { Interface } from '../../linux/interfaces.js';
import { type Qdisc, rootQdiscs } from '../../linux/tc.js';
import { Survey } from '../nic/survey.js';
import type { Kernel } from './kernel.js';

/** One of the kernel's counts of drops. */
class DropCount {
  total = 0;
  private unexplainedCopies = 0;

  constructor(
    private drops: number,
    private copies: number,
  ) {}

  /** A queue may drop a copy a little after it was sent, so the copies of the reading before count too. */
  read(drops: number, copies: number): void {
    const sent = Math.max(0, copies - this.copies);
    const dropped = Math.min(Math.max(0, drops - this.drops), this.unexplainedCopies + sent);
    this.total += dropped;
    this.unexplainedCopies = Math.min(sent, this.unexplainedCopies + sent - dropped);
    [this.drops, this.copies] = [drops, copies];
  }

  restart(): void {
    this.drops = 0;
  }
}

interface DeviceDrops {
  readonly driver: DropCount;
  readonly qdisc: DropCount;
  lastQdisc: Qdisc | undefined;
  /** By the driver in XDP. Some drivers count those themselves too. */
  refused: number;
}

export class TransmitDrops {
  /** By ifindex. */
  private devices = new Map<number, DeviceDrops>();
  /** By the name of a port, the ifindexes of the devices that its copies pass. */
  private paths = new Map<string, readonly number[]>();
  private ofFormerDevices = 0;

  constructor(
    private readonly kernel: Kernel,
    private readonly dataplane: Dataplane,
  ) {}

  /** Takes the devices' own counters from the monitor, as it last read them. */
  read(ports: readonly Port[]): void {
    const survey = new Survey(this.kernel.monitor.all());
    const sent = new Map<Interface, { all: number; onTc: number }>();
    this.paths = new Map();
    for (const { name, ifindex, trunk } of ports) {
      const upper = [ifindex, trunk?.ifindex].flatMap((each) => survey.device(each) ?? []);
      const path = upper.flatMap((device) => [device, ...survey.lowerDevices(device)]);
      this.paths.set(
        name,
        path.map((device) => device.ifindex),
      );
      const traffic = this.dataplane.portTraffic(name);
      for (const device of path) {
        const { all = 0, onTc = 0 } = sent.get(device) ?? {};
        sent.set(device, { all: all + traffic.sent.packets, onTc: onTc + traffic.sentOnTc.packets });
      }
    }
    const qdiscs = rootQdiscs(this.kernel.netlink);
    const devices = new Map<number, DeviceDrops>();
    for (const [device, { all, onTc }] of sent) {
      const { ifindex } = device;
      const qdisc = qdiscs.get(ifindex);
      // A bond adds up its members' counters.
      const txDropped = survey.lowerDevices(device).length > 0 ? 0 : device.txDropped;
      const drops = this.devices.get(ifindex) ?? {
        driver: new DropCount(txDropped, 0),
        qdisc: new DropCount(qdisc?.drops ?? 0, 0),
        lastQdisc: qdisc,
        refused: 0,
      };
      const isNew =
        qdisc?.handle !== drops.lastQdisc?.handle || (qdisc?.drops ?? 0) < (drops.lastQdisc?.drops ?? 0);
      if (isNew) drops.qdisc.restart();
      drops.driver.read(txDropped, all);
      drops.qdisc.read(qdisc?.drops ?? 0, onTc);
      drops.lastQdisc = qdisc;
      drops.refused = Math.max(drops.refused, this.dataplane.refusedCopies(ifindex));
      devices.set(ifindex, drops);
    }
    for (const ifindex of this.devices.keys())
      if (!devices.has(ifindex)) this.ofFormerDevices += this.ofDevice(ifindex);
    this.devices = devices;
  }

  /** The VLANs of a trunk share its count. */
  ofPort(name: string): number {
    return (this.paths.get(name) ?? []).reduce((sum, ifindex) => sum + this.ofDevice(ifindex), 0);
  }

  get total(): number {
    return [...this.devices.keys()].reduce(
      (sum, ifindex) => sum + this.ofDevice(ifindex),
      this.ofFormerDevices,
    );
  }

  private ofDevice(ifindex: number): number {
    const drops = this.devices.get(ifindex);
    return drops ? drops.qdisc.total + Math.max(drops.driver.total, drops.refused) : 0;
  }
}
