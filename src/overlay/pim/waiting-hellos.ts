import type { Address, Mac } from '../../net/address.js';
import { Alarm } from '../../util/alarm.js';
import type { Clock } from '../../util/clock.js';
import { PIM_LIMITS } from './constants.js';
import type { Hello } from './messages.js';

export interface HeardHello {
  readonly address: Address;
  readonly mac: Mac;
  readonly hello: Hello;
  readonly at: number;
  readonly expires: number;
}

/**
 * The last Hello of each sender that a limit refused. They are retried, since the sender's next may be half a minute
 * off, or hours.
 */
export class WaitingHellos {
  private readonly hellos = new Map<Address, HeardHello>();
  private readonly alarm: Alarm;

  /** `admit` returns whether there was room. */
  constructor(
    private readonly clock: Clock,
    private readonly admit: (heard: HeardHello) => boolean,
  ) {
    this.alarm = new Alarm(clock, () => this.retry());
  }

  add(heard: HeardHello): void {
    if (this.hellos.has(heard.address) || this.hellos.size < PIM_LIMITS.neighbors) {
      this.hellos.set(heard.address, heard);
    }
    this.retrySoon();
  }

  delete(address: Address): void {
    this.hellos.delete(address);
  }

  clear(): void {
    this.hellos.clear();
    this.alarm.cancel();
  }

  private retrySoon(): void {
    if (this.hellos.size > 0) this.alarm.ringWithin(1000);
  }

  private retry(): void {
    for (const [address, heard] of this.hellos) {
      if (heard.expires <= this.clock.now() || this.admit(heard)) this.hellos.delete(address);
    }
    this.retrySoon();
  }
}
