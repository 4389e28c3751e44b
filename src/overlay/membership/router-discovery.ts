// Multicast Router Discovery (RFC 4286). A snooping switch sends reports and sources only to its router ports, and
// takes a port for one if the querier is there, or these advertisements come from it.
import type { QueryTimers } from '../../config/sections/membership.js';
import { familyOf, isLinkLocal, type Address, type Family } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import { ByteWriter, MalformedError } from '../../net/bytes.js';
import type { Clock } from '../../util/clock.js';
import type { IpPacket } from '../../net/ip-packet.js';
import { checksumOf, PROTOCOL } from '../igmp-mld/messages.js';

const TYPES = {
  4: { advertisement: 0x30, solicitation: 0x31, termination: 0x32 },
  6: { advertisement: 151, solicitation: 152, termination: 153 },
} as const;
const ALL_SNOOPERS = { 4: '224.0.0.106', 6: 'ff02::6a' } as const;
const ALL_ROUTERS = { 4: '224.0.0.2', 6: 'ff02::2' } as const;

/**
 * The default and the minimum of §3.1.1. The minimum is for a link with another querier, where a switch may ignore
 * this router's queries.
 */
const INTERVAL_S = { alone: 20, shared: 4 } as const;
const JITTER = 0.025;
const INITIAL_ADVERTISEMENTS = 3;
/** The longest delay of initial and solicited advertisements; §3.1.3 and §6 allow 2 s. */
const MAX_DELAY_MS = 1000;
/** Keeps both families within MaxMessageRate (§3.1.6). */
const SPACING_MS = 250;

export interface AdvertiserHost {
  readonly clock: Clock;
  random(): number;
  timers(): QueryTimers;
  /** Undefined while the link is down. */
  address(): Address | undefined;
  send(packet: IpPacket): void;
}

/** Undefined for other packets, and for those that §3.5 and §4.4 discard. Throws MalformedError. */
export function decodeDiscovery(packet: IpPacket): 'advertisement' | 'solicitation' | undefined {
  const { source, destination, protocol, payload } = packet;
  const family = familyOf(destination);
  if (protocol !== PROTOCOL[family] || (family === 6 && !isLinkLocal(source))) return undefined;
  const kind = destination === ALL_ROUTERS[family] ? 'solicitation' : 'advertisement';
  if (payload[0] !== TYPES[family][kind]) return undefined;
  if (kind === 'advertisement' && destination !== ALL_SNOOPERS[family]) return undefined;
  if (checksumOf(source, destination, payload) !== 0) throw new MalformedError('the checksum is wrong');
  return kind;
}

export class Advertiser {
  private readonly alarm: Alarm;
  private intervalS: number = INTERVAL_S.alone;
  private initial = 0;
  private sentAt = -Infinity;
  private isRunning = false;

  constructor(
    private readonly family: Family,
    private readonly host: AdvertiserHost,
  ) {
    this.alarm = new Alarm(host.clock, () => this.advertise());
  }

  /** The first goes out at once, since the answers to the first query must find a router port. */
  start(): void {
    this.isRunning = true;
    this.initial = INITIAL_ADVERTISEMENTS;
    this.advertise();
  }

  solicited(): void {
    this.advertiseWithin(this.host.random() * MAX_DELAY_MS);
  }

  /**
   * A switch ages its router ports after a few of the querier's intervals, however short, so each query triggers an
   * advertisement.
   */
  heardQuery(): void {
    this.intervalS = INTERVAL_S.shared;
    this.advertiseWithin(0);
  }

  /** Before a restart: refreshes the switches' timers, and sends no termination. */
  suspend(): void {
    if (this.isRunning) this.advertise();
    this.stop();
  }

  /** §5.3. A Linux bridge takes an IGMP message of less than 8 bytes for a broken one. */
  terminate(): void {
    if (this.isRunning) this.send(new ByteWriter().u8(TYPES[this.family].termination).u24(0).u32(0));
    this.stop();
  }

  stop(): void {
    this.isRunning = false;
    this.intervalS = INTERVAL_S.alone;
    this.alarm.cancel();
  }

  private advertiseWithin(delayMs: number): void {
    if (this.isRunning)
      this.alarm.ringBy(Math.max(this.host.clock.now() + delayMs, this.sentAt + SPACING_MS));
  }

  private advertise(): void {
    const { queryIntervalMs, robustness } = this.host.timers();
    const writer = new ByteWriter().u8(TYPES[this.family].advertisement).u8(this.intervalS).u16(0);
    this.send(writer.u16(Math.round(queryIntervalMs / 1000)).u16(robustness));
    this.sentAt = this.host.clock.now();
    this.alarm.restart(1000 * this.intervalS * (1 + JITTER * (2 * this.host.random() - 1)));
    if (--this.initial > 0) this.solicited();
  }

  private send(writer: ByteWriter): void {
    const [source, destination] = [this.host.address(), ALL_SNOOPERS[this.family]];
    if (source === undefined) return;
    const payload = writer.finish();
    payload.writeUInt16BE(checksumOf(source, destination, payload), 2);
    this.host.send({
      source,
      destination,
      protocol: PROTOCOL[this.family],
      ttl: 1,
      routerAlert: true,
      payload,
    });
  }
}
