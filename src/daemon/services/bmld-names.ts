import { type Flow, PUBLIC } from '../../bier/flows.js';
import { LIMITS } from '../../bier/limits.js';
import type { Config } from '../../config/types.js';
import { addressBytes } from '../../net/address.js';
import { MalformedError } from '../../net/bytes.js';
import { decodeIpPacket } from '../../net/ip-packet.js';
import { Reassembler, REASSEMBLY_COUNTERS } from '../../net/reassembly.js';
import { namesCheckpointSchema, type NamesCheckpoint } from '../../overlay/bmld/names/checkpoint.js';
import { NAMES_GROUP } from '../../overlay/bmld/names/messages.js';
import { nameSettings } from '../../overlay/bmld/names/settings.js';
import { type NamedInstance, VpnNames } from '../../overlay/bmld/names/vpn-names.js';
import type { Uses } from '../context/context.js';
import type { Service, ServiceType } from '../context/service.js';
import { framesOf, payloadOf, type Sender } from './bmld-carrier.js';

const NAMES_GROUP_BYTES = addressBytes(NAMES_GROUP);
const COUNTERS = [
  ...(['sent', 'received', 'unexpected-message', 'malformed', 'mismatch', 'limit'] as const).map(
    (name) => `vpn-name-${name}` as const,
  ),
  ...REASSEMBLY_COUNTERS.map((name) => `bmld-${name}` as const),
];

function isForNames(packet: Buffer): boolean {
  return (packet[0] ?? 0) >> 4 === 4 && packet.subarray(16, 20).equals(NAMES_GROUP_BYTES);
}

type SenderOf = (instance: string | undefined) => Sender | undefined;

/** A VPN that only receives has no outer source of its own, and its answers take any that the router has. */
function sendersIn({ bier, instances }: Config, subDomain: number): SenderOf {
  const within = instances.filter((instance) => instance.subDomain === subDomain);
  const byName = new Map(within.map((instance) => [instance.name, instance]));
  const anyBsl = bier.subDomains.find(({ id }) => id === subDomain)?.lengths[0]?.bsl;
  const anySource = within.find((each) => each.sourceAddress)?.sourceAddress ?? bier.prefix;
  return (name = '') => {
    const { bsl = anyBsl, sourceAddress = anySource, labels } = byName.get(name) ?? within[0] ?? {};
    return bsl && { subDomain, bsl, sourceAddress, labels };
  };
}

/** Names each VPN to the other routers, with BMLD or without. Also receives BMLD's control frames. */
export class VpnNamesService implements Service {
  readonly provides: Service['provides'] = { vpnNames: this };
  readonly names: VpnNames;
  /** By instance. The BMLD service adds and removes them. */
  readonly bmld = new Map<string, NamedInstance>();
  private readonly reassemblers = new Map<string, Reassembler>();
  private readonly counts = new Map(COUNTERS.map((name) => [name, 0]));
  private senders = new Map<number, SenderOf>();
  private isLeftWithoutInstances = false;

  constructor(
    private config: Config,
    private readonly context: Uses<'log' | 'clock' | 'rib' | 'overlay' | 'daemonPort' | 'restart'>,
  ) {
    const { restart } = context;
    this.names = new VpnNames(nameSettings(config), restart.restore(namesCheckpointSchema), {
      clock: context.clock,
      random: Math.random,
      log: context.log,
      limit: LIMITS.rootNames,
      count: (counter) => this.count(`vpn-name-${counter}`),
      roots: () => context.overlay.roots(),
      setRootNames: (names) => context.overlay.setRootNames(names),
      limitStaticFlows: (instance, bfrIds) => context.overlay.limitStaticFlows(instance, bfrIds),
      afterWritten: (listener) => context.rib.afterWritten(listener),
      hasAdoptedFlows: () => restart.isPending('flows'),
      saveCheckpoint: () => restart.checkpoint(() => this.readCheckpoint()),
      send: (packet, subDomain, bfrIds, instance) => this.send(packet, subDomain, bfrIds, instance),
      servedChanged: (instance, bfrId) => this.bmld.get(instance)?.servedChanged(bfrId),
      writeRows: (instance) => this.bmld.get(instance)?.writeRows(),
      catchUp: (instance, bfrId) => this.bmld.get(instance)?.catchUpWith(bfrId),
    });
    context.rib.onBierRoutesChanged(() => this.names.setReachable(this.reachable()));
    context.overlay.onRootsChanged(() => this.names.rootsChanged());
    context.daemonPort.onControlFrame((frame, instance) => this.receive(frame, instance));
  }

  prepare(config: Config): void {
    this.isLeftWithoutInstances = config.instances.length === 0;
    this.names.prepare(nameSettings(config));
  }

  reconfigure(config: Config): void {
    this.config = config;
    this.senders = new Map(config.bier.subDomains.map(({ id }) => [id, sendersIn(config, id)]));
    const settings = nameSettings(config);
    for (const [instance, reassembler] of this.reassemblers) {
      if (!settings.vpns.has(instance) && this.reassemblers.delete(instance)) reassembler.clear();
    }
    this.names.configure(settings, this.reachable());
  }

  ready(): Promise<void> {
    return new Promise((resolve) => this.names.whenReady(resolve));
  }

  stop(): void {
    this.names.stop();
    if (!this.isLeftWithoutInstances) return;
    this.context.restart.setPersistent(false);
    this.context.overlay.setRootNames([]);
    for (const { name } of this.config.instances) this.context.overlay.limitStaticFlows(name, undefined);
  }

  counters(): Record<string, number> {
    return Object.fromEntries(this.counts);
  }

  flowProblem({ instance, source, group, bfrIds }: Flow): string | undefined {
    const withheld = this.context.overlay.flows
      .rowsOf(instance, group)
      .get('static')
      ?.find((row) => row.source === source)
      ?.bfrIds?.find((bfrId) => !bfrIds.includes(bfrId));
    return withheld === undefined ? undefined : `BFR-id ${withheld} has not agreed on the VPN's name`;
  }

  /** Roots go on sending while this router is stopped, so with a VPN the checkpoint has to outlast a stop. */
  private readCheckpoint(): NamesCheckpoint {
    const { checkpoint } = this.names;
    const hasVpn = this.config.instances.some(({ name }) => name !== PUBLIC);
    const knowsOthers = checkpoint.speakers.some(([, speakers]) => speakers.length > 0);
    this.context.restart.setPersistent(
      (hasVpn && knowsOthers) || checkpoint.heard.some(({ vpn }) => vpn !== PUBLIC),
    );
    return checkpoint;
  }

  private count(counter: (typeof COUNTERS)[number]): void {
    this.counts.set(counter, (this.counts.get(counter) ?? 0) + 1);
  }

  private reachable(): Map<number, Set<number>> {
    const reachable = new Map<number, Set<number>>();
    for (const { subDomain, routes } of this.context.rib.bierRoutes().tables) {
      const bfrIds = reachable.get(subDomain) ?? new Set<number>();
      for (const { bfrId } of routes) bfrIds.add(bfrId);
      reachable.set(subDomain, bfrIds);
    }
    return reachable;
  }

  private send(packet: Buffer, subDomain: number, bfrIds: readonly number[], instance?: string): void {
    const sender = this.senders.get(subDomain)?.(instance);
    const frames = sender ? framesOf(this.config.bier, sender, packet, bfrIds) : [];
    for (const frame of frames) this.context.daemonPort.send(frame);
  }

  private receive(frame: Buffer, instance: string | undefined): void {
    if (instance === undefined) return;
    try {
      const { payload, source } = payloadOf(frame, this.config.bier.optionType);
      const packet = this.reassemblerOf(instance).packet(payload);
      if (packet && isForNames(packet)) this.names.receive(decodeIpPacket(packet));
      else if (packet) this.bmld.get(instance)?.receive(packet, source);
    } catch (error) {
      if (!(error instanceof MalformedError)) throw error;
      this.count('vpn-name-malformed');
    }
  }

  private reassemblerOf(instance: string): Reassembler {
    const reassembler =
      this.reassemblers.get(instance) ??
      new Reassembler(this.context.clock, (counter) => this.count(`bmld-${counter}`));
    this.reassemblers.set(instance, reassembler);
    return reassembler;
  }
}

const hasInstances = ({ instances }: Config): boolean => instances.length > 0;

export const vpnNamesService: ServiceType<VpnNamesService> = {
  name: 'vpn-names',
  isConfigured: hasInstances,
  usesDaemonPort: hasInstances,
  start(config, context) {
    const service = new VpnNamesService(config, context);
    service.reconfigure(config);
    return service;
  },
};
