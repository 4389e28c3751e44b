import type { Bsl } from '../../bier/bitstring.js';
import { isNative } from '../../bier/header.js';
import { ipPayload, isNativeFrame, originateNative, readNativeFrame } from '../../bier/native-frames.js';
import { originate } from '../../bier/originate.js';
import { decodeBierPacket, PAYLOAD_TYPES } from '../../bier/packet.js';
import type { Config, InstanceConfig } from '../../config/types.js';
import { listVxlanFloodings, watchVxlanDevices } from '../../linux/vxlan.js';
import type { Watcher } from '../../linux/watcher.js';
import { Alarm } from '../../net/alarm.js';
import { MalformedError } from '../../net/bytes.js';
import { Bmld, type BmldCounter } from '../../overlay/bmld/bmld.js';
import type { Service, ServiceContext, ServiceType } from '../service.js';
import { bmldRow, type BmldRow } from './bmld-views.js';
import { membershipService } from './membership.js';

const ETHERNET_HEADER_BYTES = 14;
/** One command causes several events, and scripts make devices by the hundred. */
const GATHER_DEVICES_MS = 5;

interface Running {
  readonly bmld: Bmld;
  config: InstanceConfig;
  carrier: Carrier;
}

/** How an instance's messages enter the domain, and leave it. */
interface Carrier {
  readonly subDomain: number;
  readonly bsl: Bsl;
  readonly bfrId: number;
  frames(packet: Buffer, bfrIds: readonly number[]): Buffer[];
  /** Throws MalformedError. */
  payloadOf(frame: Buffer): Buffer;
}

/** Undefined for an instance without BMLD. */
function carrierOf({ bier }: Config, instance: InstanceConfig): Carrier | undefined {
  const { subDomain, bsl, sourceAddress: source, labels } = instance;
  const own = bier.subDomains.find(({ id }) => id === subDomain);
  if (instance.bmld.length === 0 || own?.bfrId === undefined) return undefined;
  const { address, bfrId, encapsulation, lengths } = own;
  const { ttl, optionType } = bier;
  const frames: Carrier['frames'] = (packet, bfrIds) => {
    if (isNative(encapsulation)) {
      const firstBiftId = lengths.find((length) => length.bsl === bsl)?.firstBiftId;
      const origin = { encapsulation, subDomain, bsl, firstBiftId, bfirId: bfrId, entropy: bfrId, ttl };
      return originateNative(origin, bfrIds, ...ipPayload(packet, labels));
    }
    if (source === undefined || address === undefined) return [];
    const origin = { source, address, subDomain, bsl, bfrId, encapsulation, optionType, ttl };
    return originate(origin, bfrIds, PAYLOAD_TYPES[packet.readUInt8(0) >> 4 === 4 ? 4 : 6], packet);
  };
  const payloadOf = (frame: Buffer): Buffer =>
    (isNativeFrame(frame)
      ? readNativeFrame(frame)
      : decodeBierPacket(frame.subarray(ETHERNET_HEADER_BYTES), optionType)
    ).payload;
  return { subDomain, bsl, bfrId, frames, payloadOf };
}

/** Carries each instance's BMLD over the data plane, and tells it of routes and VXLAN devices. */
class BmldService implements Service {
  private readonly running = new Map<string, Running>();
  private readonly devicesAlarm: Alarm;
  private devices: Watcher | undefined;
  private readonly counts: Record<BmldCounter, number> = {
    sent: 0,
    received: 0,
    malformed: 0,
    'unexpected-message': 0,
    'no-extension': 0,
    'unknown-sender': 0,
    'bad-address': 0,
    'rate-limit': 0,
    'group-limit': 0,
    'source-limit': 0,
    'network-limit': 0,
    'query-limit': 0,
  };

  constructor(private readonly context: ServiceContext) {
    this.devicesAlarm = new Alarm(context.clock, () => this.followDevices());
    context.onRoutesChanged(() => this.followRoutes());
    context.onControlFrame((frame, instance) => this.receive(frame, instance));
  }

  reconfigure(config: Config): void {
    const wanted = new Map(config.instances.map((instance) => [instance.name, instance]));
    this.stopInstances((name) => !wanted.get(name)?.bmld.length);
    for (const instance of config.instances) {
      const carrier = carrierOf(config, instance);
      const running = carrier && (this.running.get(instance.name) ?? this.startInstance(instance, carrier));
      if (!running) continue;
      // Nodes that end say goodbye as the router that the others know.
      running.bmld.configure(instance.bmld, {
        subDomain: carrier.subDomain,
        bfrId: carrier.bfrId,
        prefix: config.bier.prefix,
      });
      running.config = instance;
      running.carrier = carrier;
    }
    this.followRoutes();
    this.watchDevices();
    this.followDevices();
  }

  stop(): void {
    this.stopInstances(() => true);
    this.watchDevices();
  }

  counters(): Record<string, number> {
    return Object.fromEntries(Object.entries(this.counts).map(([name, count]) => [`bmld-${name}`, count]));
  }

  rows(): BmldRow[] {
    return [...this.running].flatMap(([name, { bmld }]) => bmld.nodes.map((node) => bmldRow(name, node)));
  }

  private startInstance(config: InstanceConfig, carrier: Carrier): Running | undefined {
    const { context } = this;
    const membership = context.sibling(membershipService)?.instance(config.name);
    if (!membership) return undefined;
    const bmld = new Bmld(membership.interest, {
      clock: context.clock,
      random: Math.random,
      count: (counter) => this.counts[counter]++,
      maxPayload: () => context.maxPayload(config.name),
      setRows: (group, rows) => context.setFlowRows(config.name, group, rows),
      send: (packet, bfrIds) => {
        for (const frame of running.carrier.frames(packet, bfrIds)) context.sendBier(frame);
      },
    });
    const running: Running = { bmld, config, carrier };
    this.running.set(config.name, running);
    return running;
  }

  private stopInstances(isUnwanted: (name: string) => boolean): void {
    for (const [name, { bmld }] of this.running) {
      if (!isUnwanted(name)) continue;
      bmld.stop();
      this.running.delete(name);
    }
  }

  private receive(frame: Buffer, instance: string | undefined): void {
    const running = instance === undefined ? undefined : this.running.get(instance);
    if (!running) return;
    try {
      running.bmld.receive(running.carrier.payloadOf(frame));
    } catch (error) {
      if (!(error instanceof MalformedError)) throw error;
      this.counts.malformed++;
    }
  }

  private followRoutes(): void {
    const { tables } = this.context.routes();
    for (const { bmld, carrier } of this.running.values()) {
      const table = tables.find(
        ({ subDomain, bsl }) => subDomain === carrier.subDomain && bsl === carrier.bsl,
      );
      bmld.setReachable(table?.routes.map(({ bfrId }) => bfrId) ?? []);
    }
  }

  /** For as long as there is a host interface for them to flood through. */
  private watchDevices(): void {
    if ([...this.running.values()].some(({ config }) => config.hostInterface !== undefined)) {
      this.devices ??= watchVxlanDevices(() => this.devicesAlarm.ringWithin(GATHER_DEVICES_MS));
    } else {
      this.devices?.close();
      this.devices = undefined;
    }
  }

  private followDevices(): void {
    const floodings = this.devices ? listVxlanFloodings(this.context.netlink) : [];
    const ifindexes = new Map(Array.from(this.context.interfaces(), ({ name, ifindex }) => [name, ifindex]));
    for (const { bmld, config } of this.running.values()) {
      const host = config.hostInterface === undefined ? undefined : ifindexes.get(config.hostInterface);
      const learnt = floodings
        .filter(({ link }) => link === host)
        .map(({ vni, group, up }) => ({ encapsulation: 'vxlan' as const, id: vni, group, isDown: !up }));
      bmld.setNetworks([...config.virtualNetworks, ...learnt]);
    }
  }
}

const isConfigured = ({ instances }: Config): boolean => instances.some(({ bmld }) => bmld.length > 0);

export const bmldService: ServiceType<BmldService> = {
  name: 'bmld',
  isConfigured,
  usesDaemonPort: isConfigured,
  start(config, context) {
    const service = new BmldService(context);
    try {
      service.reconfigure(config);
    } catch (error) {
      service.stop();
      throw error;
    }
    return service;
  },
  views: { bmld: (service) => service.rows() },
};
