// PIM-SM and SSM (RFC 7761) for one instance, on its access ports.
//
// The rest of the router is one more interface to PIM: what the core wants comes in as a Demand, and a source with
// no route on the customer side is left to MVPN or BMLD. Hosts on a PIM link are served through PIM, which knows
// whether this router is the one to serve them. No data packet passes through here, so Registers only announce
// sources, and notices and packet counts stand in for the data-driven events.
import type { PimConfig } from '../../config/sections/pim.js';
import { familyOf, isMulticast, type Address, UNSPECIFIED } from '../../net/address.js';
import { MalformedError } from '../../net/bytes.js';
import type { Link } from '../../net/link.js';
import { Reassembler } from '../../net/reassembly.js';
import { isChannel, isUnicast } from '../channel.js';
import { holdTimeOf } from './constants.js';
import { decodePim } from './decode.js';
import { overhearGroupSet, takeAssert, takeData } from './events.js';
import { decodePimFrame, type PimFrame } from './frame.js';
import type { Group } from './group.js';
import { Groups } from './groups.js';
import { PimInterface } from './interface.js';
import {
  ALL_PIM_ROUTERS,
  type GroupSet,
  type JoinPrune,
  type PimMessage,
  type Register,
  type RegisterStop,
  type TreeEntry,
} from './messages.js';
import { rendezvousPointOf } from '../group-ranges.js';
import { Requests } from './requests.js';
import { TreeQuota } from './tree-quota.js';
import type { Root } from './trees.js';
import type { Demand, PimEnvironment } from './types.js';

interface Port extends Readonly<Record<4 | 6, PimInterface>> {
  readonly reassembler: Reassembler;
}

const DISABLED: PimConfig = { interfaces: [], joinPruneInterval: 60_000, rendezvousPoints: [] };

export class PimRouter {
  private readonly ports = new Map<string, Port>();
  private readonly groups: Groups;
  private readonly quota: TreeQuota;
  private readonly requests: Requests;
  private config = DISABLED;

  constructor(
    private readonly environment: PimEnvironment,
    private readonly linkNamed: (name: string) => Link,
  ) {
    this.quota = new TreeQuota(() => environment.count('pim-tree-limit'));
    const context = {
      environment,
      joinPruneInterval: () => this.config.joinPruneInterval,
      sourceRoot: (source: Address) => this.rootAt(source, false),
      sharedRoot: (group: Address) => this.sharedRoot(group),
      quota: this.quota,
      edit: (group: Address) => this.groups.edit(group),
    };
    this.groups = new Groups(context, () => this.flush());
    this.requests = new Requests(this.groups, this.quota, environment.clock);
  }

  interfaces(): PimInterface[] {
    return [...this.ports.values()].flatMap((port) => [port[4], port[6]]);
  }

  interfaceOn(port: string, family: 4 | 6): PimInterface | undefined {
    return this.ports.get(port)?.[family];
  }

  group(address: Address): Group | undefined {
    return this.groups.find(address);
  }

  allGroups(): Iterable<Group> {
    return this.groups.all();
  }

  /** Keeps the state of the interfaces that stay. */
  configure(config: PimConfig): void {
    this.config = config;
    const names = new Set(config.interfaces.map(({ name }) => name));
    const leaving = this.interfaces().filter(({ link }) => !names.has(link.name));
    for (const { link } of leaving) {
      this.ports.get(link.name)?.reassembler.clear();
      this.ports.delete(link.name);
      this.quota.cancelAll(link.name);
    }
    for (const settings of config.interfaces) {
      const port = this.ports.get(settings.name);
      if (port) for (const on of [port[4], port[6]]) on.configure(settings);
      else this.addPort(this.linkNamed(settings.name), settings);
    }
    this.reroute();
    if (leaving.length > 0) this.leave(leaving);
  }

  /** To be called when what `routeTo` or `isSourceSpecific` would answer has changed. */
  reroute(): void {
    this.groups.editAll((group) => group.reroute());
  }

  /** What the hosts on a PIM interface want. */
  setMembers(port: string, group: Address, demand: Demand): void {
    const on = this.interfaceFor(port, group);
    if (on) this.requests.setDemand(on, group, demand);
  }

  /** What other routers want across the core, and the receivers that are not PIM's to serve. */
  setOutside(group: Address, demand: Demand): void {
    this.requests.setDemand(undefined, group, demand);
  }

  /** A packet that had no (S,G) flow, or that failed the RPF check. */
  seeData(port: string, source: Address, group: Address): void {
    if (!isChannel(source, group)) return;
    const state = this.groups.open(group, port);
    if (state) takeData(state, port, this.interfaceFor(port, group), source, this.environment.clock.now());
  }

  /** After a restart, for a source that had a flow. Its packets cause no notice, and its next Register is far off. */
  resumeSource(source: Address, group: Address): void {
    const route = this.environment.routeTo(source);
    if (!route || this.environment.isSourceSpecific(group)) return;
    if (route.connected) return this.seeData(route.port, source, group);
    if (!this.sharedRoot(group)?.isLocal) return;
    this.requests.takeRegister(route.port, source, group);
  }

  /** Prunes every joined tree, and sends Hellos with a hold time of 0. */
  close(): void {
    this.quota.cancelAll(undefined);
    this.configure(DISABLED);
    this.groups.update();
    this.groups.stop();
  }

  private addPort(link: Link, settings: PimConfig['interfaces'][number]): void {
    const changed = (): void => this.groups.editAll();
    const { environment } = this;
    const port = {
      4: new PimInterface(link, 4, settings, environment, changed),
      6: new PimInterface(link, 6, settings, environment, changed),
      reassembler: new Reassembler(environment.clock, (name) => environment.count(`pim-${name}`)),
    };
    this.ports.set(link.name, port);
    link.listen({
      frame: (frame) => this.receive(port, frame),
      stateChanged: () => {
        // The address decides whether this router is the RP.
        if ([port[4].followLink(), port[6].followLink()].includes(true)) this.reroute();
      },
    });
  }

  /** The prunes must go out while the neighbours are still known. */
  private leave(leaving: readonly PimInterface[]): void {
    this.groups.editAll(({ shared }) => leaving.forEach((on) => shared.members.delete(on)));
    this.groups.update();
    for (const on of leaving) {
      on.flush(holdTimeOf(this.config.joinPruneInterval));
      on.sayGoodbye();
      on.close();
    }
    this.groups.editAll();
  }

  private flush(): void {
    for (const on of this.interfaces()) on.flush(holdTimeOf(this.config.joinPruneInterval));
  }

  private interfaceFor(port: string, address: Address): PimInterface | undefined {
    return this.interfaceOn(port, familyOf(address));
  }

  private rootAt(address: Address, isLocal: boolean, isRp = false): Root {
    const route = isLocal ? undefined : this.environment.routeTo(address, isRp);
    return { address, isLocal, route, on: route && this.interfaceFor(route.port, address) };
  }

  private sharedRoot(group: Address): Root | undefined {
    const rp = this.environment.isSourceSpecific(group) ? undefined : rendezvousPointOf(this.config, group);
    return rp && this.rootAt(rp.address, this.isOwn(rp.address), true);
  }

  private isOwn(address: Address): boolean {
    const isConfigured = this.config.rendezvousPoints.some((rp) => rp.local && rp.address === address);
    return isConfigured || this.interfaces().some((on) => on.owns(address));
  }

  private receive(port: Port, bytes: Buffer): void {
    try {
      const whole = port.reassembler.frame(bytes);
      const frame = whole && decodePimFrame(whole);
      const on = frame && port[familyOf(frame.source)];
      if (!frame || on?.address === undefined || on.owns(frame.source)) return;
      // Unicast for another router is the kernel's to forward.
      const isForThisRouter = frame.to === on.link.state.mac && this.isOwn(frame.destination);
      if (!isMulticast(frame.destination) && !isForThisRouter) return;
      const message = decodePim(frame.payload, frame);
      if (message) this.dispatch(on, frame, message);
      else this.environment.count('pim-unsupported-type');
    } catch (error) {
      if (!(error instanceof MalformedError)) throw error;
      this.environment.count('pim-malformed');
    }
  }

  private dispatch(on: PimInterface, frame: PimFrame, message: PimMessage): void {
    const { environment } = this;
    const isUnicastType = message.type === 'register' || message.type === 'register-stop';
    if (isUnicastType ? isMulticast(frame.destination) : frame.destination !== ALL_PIM_ROUTERS[on.family]) {
      return environment.count('pim-wrong-destination');
    }
    if (!isUnicast(frame.source) || ('group' in message && !isChannel(message.source, message.group))) {
      return environment.count('pim-bad-address');
    }
    if (message.type === 'hello') return on.receiveHello(frame.source, frame.from, message);
    if (message.type === 'register') return this.takeRegister(on, frame, message);
    if (message.type === 'register-stop') return this.takeRegisterStop(frame, message);
    if (!on.neighbors.has(frame.source)) return environment.count('pim-not-neighbor');
    if (message.type === 'join-prune') return this.takeJoinPrune(on, message);
    const group = this.groups.edit(message.group);
    if (group) takeAssert(group, on, frame.source, message, environment.clock.now());
  }

  private takeJoinPrune(on: PimInterface, message: JoinPrune): void {
    const { upstream, holdTime } = message;
    const now = this.environment.clock.now();
    const isAddressed = on.owns(upstream) || (upstream === UNSPECIFIED[on.family] && on.neighbors.size === 1);
    for (const set of message.groups.map((each) => this.validPart(each))) {
      const overheard = isAddressed ? undefined : this.groups.edit(set.group);
      if (isAddressed) this.requests.takeGroupSet(on, set, now + 1000 * holdTime);
      else if (overheard) overhearGroupSet(overheard, on, set, message, now);
    }
  }

  /** A source-specific group has no shared tree (§4.8.1). */
  private validPart({ group, joins, prunes }: GroupSet): GroupSet {
    const isSourceSpecific = this.environment.isSourceSpecific(group);
    const isValid = ({ kind, address }: TreeEntry): boolean => {
      const valid =
        isChannel(kind === '*,G' ? undefined : address, group) && (kind === 'S,G' || !isSourceSpecific);
      if (!valid) this.environment.count('pim-bad-address');
      return valid;
    };
    return { group, joins: joins.filter(isValid), prunes: prunes.filter(isValid) };
  }

  /** §4.4.2, for an RP that always joins the source's tree and never forwards the packet inside. */
  private takeRegister(on: PimInterface, frame: PimFrame, { source, group }: Register): void {
    const { environment } = this;
    if (this.sharedRoot(group)?.address !== frame.destination) environment.count('pim-wrong-rp');
    else if (!environment.routeTo(source)) environment.count('pim-no-source-route');
    else this.requests.takeRegister(on.link.name, source, group);
    const endpoints = { source: frame.destination, destination: frame.source };
    on.unicast({ type: 'register-stop', group, source }, endpoints, frame.from);
  }

  private takeRegisterStop(frame: PimFrame, { source, group }: RegisterStop): void {
    const state = this.groups.edit(group);
    if (!state) return;
    if (state.shared.root?.address !== frame.source) return this.environment.count('pim-wrong-rp');
    for (const tree of source === undefined ? state.sources.values() : [state.sources.get(source)]) {
      tree?.activity.seeRegisterStop(this.environment.clock.now());
    }
  }
}
