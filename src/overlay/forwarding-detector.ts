// Detects from its data packets whether another router forwards one address family onto a link.
import type { Family, Mac } from '../net/address.js';
import { Alarm } from '../util/alarm.js';
import type { Clock } from '../util/clock.js';

/** Calls back for multicast data that a router forwards onto the link, until the returned function is called. */
export type DataWatch = (from: Mac, onData: () => void, family?: Family) => () => void;
/** A DataWatch on the link of one port. */
export type PortDataWatch = (port: string, ...watch: Parameters<DataWatch>) => () => void;

export interface DetectorHost {
  readonly clock: Clock;
  readonly watchData: DataWatch;
}

/** One packet is sampled in each period. A router that sends none for a whole period counts as not forwarding. */
const PERIOD_MS = 2000;
/**
 * The delay before watching, so that a flood of candidates does not cost a socket each. A bierd has answered its
 * challenge by then.
 */
const SETTLE_MS = 100;

export class ForwardingDetector {
  private mac: Mac | undefined;
  private isForwarding = false;
  private stopWatching: (() => void) | undefined;
  private readonly alarm: Alarm;

  constructor(
    private readonly host: DetectorHost,
    private readonly family: Family,
    private readonly changed: () => void,
  ) {
    this.alarm = new Alarm(host.clock, () => this.sample());
  }

  /** The router that is watched, if it forwards. */
  get forwarder(): Mac | undefined {
    return this.isForwarding ? this.mac : undefined;
  }

  /** Watches this router instead of the previous one. Undefined stops watching. */
  watch(mac: Mac | undefined): void {
    if (mac === this.mac) return;
    this.mac = mac;
    this.isForwarding = false;
    this.endWatch();
    if (mac === undefined) this.alarm.cancel();
    else this.alarm.restart(SETTLE_MS);
  }

  private sample(): void {
    if (this.stopWatching) return this.setForwarding(false);
    if (this.mac === undefined) return;
    this.alarm.restart(PERIOD_MS);
    this.stopWatching = this.host.watchData(this.mac, () => this.sawData(), this.family);
  }

  private sawData(): void {
    this.endWatch();
    this.alarm.ringWithin(PERIOD_MS);
    this.setForwarding(true);
  }

  private setForwarding(isForwarding: boolean): void {
    if (isForwarding === this.isForwarding) return;
    this.isForwarding = isForwarding;
    this.changed();
  }

  private endWatch(): void {
    this.stopWatching?.();
    this.stopWatching = undefined;
  }
}
