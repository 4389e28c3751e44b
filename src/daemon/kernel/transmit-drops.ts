// Counts the copies that a port's qdisc or driver drops after the programs have sent them. The programs count those
// that a shaper refuses, and in XDP those that a NIC does. The rest come from the kernel's counters, which include its
// own packets, so no more are taken than the programs have sent there lately.
import type { Dataplane } from '../../dataplane/dataplane.js';
import type { Port } from '../../dataplane/types.js';
import type { Interface } from '../../linux/interfaces.js';
import { type RootQdisc, rootQdiscs } from '../../linux/tc.js';
import { Survey } from '../nic/survey.js';
import type { Kernel } from './kernel.js';

const SHAPERS = ['tbf', 'htb', 'hfsc'];
/** These drop a packet only when it is offered. Others, such as fq_codel, also drop what they have queued. */
const TAIL_DROPPERS = [
  ...SHAPERS,
  'noqueue',
  'mq',
  'mqprio',
  'prio',
  'ets',
  'drr',
  'pfifo',
  'bfifo',
  'pfifo_fast',
];

/** One of the kernel's counts of drops. */
class DropCount {
  total = 0;
  private copies = 0;
  private unexplainedCopies = 0;

  constructor(private drops: number) {}

  /** A queue may drop a copy a little after it was sent, so the copies of the reading before count too. */
  read(drops: number, copies: number): void {
    const sent = Math.max(0, copies - this.copies);
    const dropped = Math.min(Math.max(0, drops - this.drops), this.unexplainedCopies + sent);
    this.total += dropped;
    this.unexplainedCopies = Math.min(sent, this.unexplainedCopies + sent - dropped);
    [this.drops, this.copies] = [drops, copies];
  }

  /** Goes on from these values, and counts nothing for them. */
  skipTo(drops: number, copies = this.copies): void {
    [this.drops, this.copies] = [drops, copies];
    this.unexplainedCopies = 0;
  }
}

/** What the ports above a device have sent through it. */
interface Load {
  copies: number;
  copiesOnTc: number;
  /** The programs have counted what its qdiscs refused. */
  isShaped: boolean;
}

class DeviceDrops {
  private readonly driver: DropCount;
  private readonly queue: DropCount;
  private refused = { xdp: 0, tc: 0 };

  constructor(
    txDropped: number,
    private qdisc: RootQdisc | undefined,
  ) {
    this.driver = new DropCount(txDropped);
    this.queue = new DropCount(qdisc?.drops ?? 0);
  }

  /** Some drivers count the frames that they refuse in XDP themselves too. */
  get total(): number {
    return this.queue.total + this.refused.tc + Math.max(this.driver.total, this.refused.xdp);
  }

  read(txDropped: number, qdisc: RootQdisc | undefined, load: Load, refused: DeviceDrops['refused']): void {
    const drops = qdisc?.drops ?? 0;
    if (qdisc?.handle !== this.qdisc?.handle || drops < (this.qdisc?.drops ?? 0)) this.queue.skipTo(0);
    if (load.isShaped) this.queue.skipTo(drops, load.copiesOnTc);
    else this.queue.read(drops, load.copiesOnTc);
    this.driver.read(txDropped, load.copies);
    this.qdisc = qdisc;
    this.refused = {
      xdp: Math.max(this.refused.xdp, refused.xdp),
      tc: Math.max(this.refused.tc, refused.tc),
    };
  }
}

/** A bridge does not tell the sender that a member's qdisc has refused its packet. */
function isShaped(path: readonly Interface[], qdiscs: ReadonlyMap<number, RootQdisc>): boolean {
  const kinds = path.flatMap(({ ifindex }) => qdiscs.get(ifindex)?.kinds ?? []);
  const dropsAtOnce =
    kinds.every((kind) => TAIL_DROPPERS.includes(kind)) && path.every(({ kind }) => kind !== 'bridge');
  return dropsAtOnce && kinds.some((kind) => SHAPERS.includes(kind));
}

export class TransmitDrops {
  /** By ifindex. */
  private devices = new Map<number, DeviceDrops>();
  /** By the name of a port, the devices that its copies pass. */
  private paths = new Map<string, readonly Interface[]>();
  private shaped: ReadonlySet<string> = new Set();
  private ofFormerDevices = 0;

  constructor(
    private readonly kernel: Kernel,
    private readonly dataplane: Dataplane,
  ) {}

  /** Takes the devices' own counters from the monitor, as it last read them. */
  read(ports: readonly Port[]): void {
    const { dataplane } = this;
    const survey = new Survey(this.kernel.monitor.all());
    this.paths = new Map(ports.map(({ name, ifindex }) => [name, survey.devicesUnder(ifindex)]));
    const qdiscs = rootQdiscs(this.kernel.netlink);
    const wasShaped = this.shaped;
    this.shaped = new Set([...this.paths].flatMap(([name, path]) => (isShaped(path, qdiscs) ? name : [])));
    dataplane.setShapedPorts(this.shaped);

    const before = this.devices;
    this.devices = new Map();
    for (const [device, load] of this.loads(wasShaped)) {
      const { ifindex, kind } = device;
      // A VLAN and a bond count again what the devices under them drop.
      const txDropped = kind === 'vlan' || survey.lowerDevices(device).length > 0 ? 0 : device.txDropped;
      const drops = before.get(ifindex) ?? new DeviceDrops(txDropped, qdiscs.get(ifindex));
      const refused = {
        xdp: dataplane.refusedCopies('xdp', ifindex),
        tc: dataplane.refusedCopies('tc', ifindex),
      };
      drops.read(txDropped, qdiscs.get(ifindex), load, refused);
      this.devices.set(ifindex, drops);
    }
    for (const [ifindex, { total }] of before) if (!this.devices.has(ifindex)) this.ofFormerDevices += total;
  }

  /** The VLANs of a trunk share what only the trunk counts. */
  ofPort(name: string): number {
    return (this.paths.get(name) ?? []).reduce(
      (sum, { ifindex }) => sum + (this.devices.get(ifindex)?.total ?? 0),
      0,
    );
  }

  get total(): number {
    return [...this.devices.values()].reduce((sum, { total }) => sum + total, this.ofFormerDevices);
  }

  private loads(shaped: ReadonlySet<string>): Map<Interface, Load> {
    const loads = new Map<Interface, Load>();
    for (const [name, path] of this.paths) {
      const { sent, sentOnTc } = this.dataplane.portTraffic(name);
      for (const device of path) {
        const load = loads.get(device) ?? { copies: 0, copiesOnTc: 0, isShaped: true };
        loads.set(device, load);
        load.copies += sent.packets;
        load.copiesOnTc += sentOnTc.packets;
        load.isShaped &&= shaped.has(name);
      }
    }
    return loads;
  }
}
