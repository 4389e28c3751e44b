// The interfaces of link-local and unnumbered neighbours. Such a session has no route to follow, only its link.
import { Discovery } from '../../bgp/discovery.js';
import type { Speaker } from '../../bgp/speaker.js';
import { isUnnumbered } from '../../config/sections/bgp-endpoints.js';
import type { BgpNeighborConfig } from '../../config/sections/bgp.js';
import { advertisementsSent } from '../../linux/icmp-statistics.js';
import type { KnownInterface } from '../../linux/interface-monitor.js';
import type { FilterInstruction } from '../../linux/socket.js';
import type { Address } from '../../net/address.js';
import { ETHER_TYPES } from '../../net/ip-packet.js';
import { ICMPV6, ROUTER_ADVERTISEMENT } from '../../net/router-discovery.js';
import { needsZone, withoutZone, withZone, type ZonedAddress, zoneOf } from '../../net/zone.js';
import { groupBy } from '../../util/group-by.js';
import type { Uses } from '../context/context.js';
import type { OpenLink } from '../kernel/link.js';

const ADVERTISEMENTS: readonly FilterInstruction[] = [
  [0x30, 0, 0, 20], // load the next header
  [0x15, 0, 3, ICMPV6],
  [0x30, 0, 0, 54], // load the type
  [0x15, 0, 1, ROUTER_ADVERTISEMENT],
  [0x06, 0, 0, 0xffff], // accept
  [0x06, 0, 0, 0], // refuse
];

/** An interface that can carry a session. */
interface Usable {
  /** Changes with the shortest flap, and when the interface is made again. */
  readonly incarnation: string;
  readonly addresses: readonly Address[];
}

/** Or else why it cannot. */
function examine(name: string, device: KnownInterface | undefined): Usable | Error {
  if (!device) return new Error(`interface ${name} does not exist`);
  if (!device.up) return new Error(`${name} is down`);
  const addresses = device.addresses.map(({ address }) => address).filter(needsZone);
  if (addresses.length === 0) return new Error(`${name} has no IPv6 link-local address`);
  return { incarnation: `${device.ifindex} ${device.carrierChanges}`, addresses };
}

function continues(before: Usable, now: Usable | Error): boolean {
  if (now instanceof Error || now.incarnation !== before.incarnation) return false;
  return before.addresses.every((address) => now.addresses.includes(address));
}

export class Links {
  readonly counters = { 'bgp-bad-router-advertisement': 0 };
  /** All three are by the interface's name. */
  private neighbors = new Map<string, BgpNeighborConfig[]>();
  private states = new Map<string, Usable | Error>();
  private readonly unnumbered = new Map<string, { link: OpenLink; discovery: Discovery }>();

  constructor(
    private readonly context: Uses<'clock' | 'interfaces'>,
    private readonly peer: Speaker['peer'],
  ) {}

  reconfigure(all: readonly BgpNeighborConfig[]): void {
    const onLinks = all.filter((neighbor) => neighbor.interface !== undefined);
    this.neighbors = groupBy(onLinks, (neighbor) => neighbor.interface ?? '');
    for (const [name, { link, discovery }] of this.unnumbered) {
      if (this.neighbors.get(name)?.some(isUnnumbered)) continue;
      discovery.stop();
      link.close();
      this.unnumbered.delete(name);
    }
    for (const { address, interface: name = '' } of onLinks.filter(isUnnumbered))
      if (!this.unnumbered.has(name)) this.discover(name, address);
    this.interfacesChanged();
  }

  /** The address to call, or why there is none. */
  addressOf({ address, interface: name }: BgpNeighborConfig): ZonedAddress | Error {
    const state = name === undefined ? undefined : this.states.get(name);
    if (state instanceof Error) return state;
    if (!isUnnumbered({ address })) return address;
    const found = this.unnumbered.get(name ?? '')?.discovery.neighbor;
    return found ? withZone(found, name) : new Error(`no router has advertised itself on ${name}, or called`);
  }

  calledBy(address: ZonedAddress): void {
    const discovery = this.unnumbered.get(zoneOf(address) ?? '')?.discovery;
    discovery?.calledBy(withoutZone(address));
  }

  interfacesChanged(): void {
    const earlier = this.states;
    this.states = new Map();
    for (const [name, neighbors] of this.neighbors) {
      const [before, now] = [earlier.get(name), examine(name, this.context.interfaces.get(name))];
      this.states.set(name, now);
      if (!before) continue;
      const peers = neighbors.flatMap(({ address }) => this.peer(address) ?? []);
      const discovery = this.unnumbered.get(name)?.discovery;
      if (!(before instanceof Error)) {
        if (continues(before, now)) continue;
        discovery?.forget();
        for (const peer of peers) peer.linkLost();
      }
      if (now instanceof Error) continue;
      discovery?.start();
      for (const peer of peers) peer.callNow();
    }
  }

  sessionsChanged(): void {
    for (const { discovery } of this.unnumbered.values()) discovery.resume();
  }

  close(): void {
    this.reconfigure([]);
  }

  private discover(name: string, address: ZonedAddress): void {
    const { clock, interfaces } = this.context;
    const ethernet = (): KnownInterface | undefined => [interfaces.get(name)].find((each) => each?.ethernet);
    const link = interfaces.openLink(
      name,
      { etherTypes: [ETHER_TYPES[6]], filter: ADVERTISEMENTS },
      ethernet,
    );
    const discovery = new Discovery(link, {
      clock,
      random: Math.random,
      isEstablished: () => this.peer(address)?.state === 'established',
      advertisedByOthers: () => advertisementsSent(name),
      heard: () => this.peer(address)?.callNow(),
      malformed: () => this.counters['bgp-bad-router-advertisement']++,
    });
    this.unnumbered.set(name, { link, discovery });
  }
}
