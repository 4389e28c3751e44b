// Whether another router forwards one family onto a link, as far as its data shows.
import type { Family, Mac } from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import type { Clock } from '../util/clock.js';

/** Calls back for multicast data that a router forwards onto the link, until the returned function is called. */
export type DataWatch = (from: Mac, onData: () => void, family?: Family) => () => void;
/** A DataWatch on the link of one port. */
export type PortDataWatch = (port: string, ...watch: Parameters<DataWatch>) => () => void;

export interface PeerHost {
  readonly clock: Clock;
  readonly watchData: DataWatch;
}

/** One packet in each period is looked at. A router that sends none for a whole period does not forward. */
const PERIOD_MS = 2000;
/** Keeps a flood of candidates from costing a socket each. A bierd has answered its challenge by then. */
const SETTLE_MS = 100;

export class DataEvidence {
  private mac: Mac | undefined;
  private isForwarding = false;
  private stopWatching: (() => void) | undefined;
  private readonly alarm: Alarm;

  constructor(
    private readonly host: PeerHost,
    private readonly family: Family,
    private readonly changed: () => void,
  ) {
    this.alarm = new Alarm(host.clock, () => this.look());
  }

  /** The router that is watched, if it forwards. */
  get forwarder(): Mac | undefined {
    return this.isForwarding ? this.mac : undefined;
  }

  /** Undefined watches none. */
  watch(mac: Mac | undefined): void {
    if (mac === this.mac) return;
    this.mac = mac;
    this.isForwarding = false;
    this.endWatch();
    if (mac === undefined) this.alarm.cancel();
    else this.alarm.restart(SETTLE_MS);
  }

  private look(): void {
    if (this.stopWatching) return this.conclude(false);
    if (this.mac === undefined) return;
    this.alarm.restart(PERIOD_MS);
    this.stopWatching = this.host.watchData(this.mac, () => this.see(), this.family);
  }

  private see(): void {
    this.endWatch();
    this.alarm.ringWithin(PERIOD_MS);
    this.conclude(true);
  }

  private conclude(isForwarding: boolean): void {
    if (isForwarding === this.isForwarding) return;
    this.isForwarding = isForwarding;
    this.changed();
  }

  private endWatch(): void {
    this.stopWatching?.();
    this.stopWatching = undefined;
  }
}
