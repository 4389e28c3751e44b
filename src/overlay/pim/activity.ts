import type { Address } from '../../net/address.js';
import { TIMERS } from './constants.js';
import type { PimEnvironment } from './types.js';

/** Whether one source is sending to a group, and the Registers that tell the RP so (RFC 7761 §4.2 and §4.4). */
export class SourceActivity {
  /** The Keepalive Timer. */
  private aliveUntil = 0;
  private registeredUntil = 0;
  private packets: number | undefined;
  private pollAt = 0;
  /** The Register-Stop Timer; 0 in the NoInfo state. */
  private registerAt = 0;
  private isAnnounced = false;

  constructor(
    private readonly source: Address,
    private readonly group: Address,
    private readonly environment: PimEnvironment,
  ) {}

  get isAlive(): boolean {
    return this.aliveUntil > 0;
  }

  seeData(now: number): void {
    this.aliveUntil = now + TIMERS.keepalive;
  }

  seeRegister(now: number): void {
    this.seeData(now);
    this.registeredUntil = this.aliveUntil;
  }

  seeRegisterStop(now: number): void {
    if (this.registerAt === 0) return;
    const suppression = (0.5 + this.environment.random()) * TIMERS.registerSuppression;
    this.registerAt = now + suppression - TIMERS.registerProbe;
  }

  /** Registers again at once, after the RP has changed. */
  restartRegisters(): void {
    this.registerAt = this.registeredUntil = 0;
  }

  /** Checks the packet count of a source that is alive or directly connected. Returns the next deadline. */
  poll(now: number, isConnected: boolean): number {
    if (!this.isAlive && !isConnected) return Infinity;
    if (now >= this.pollAt) {
      const packets = this.environment.packets(this.source, this.group);
      if (packets > 0 && packets !== (this.packets ?? packets)) this.seeData(now);
      this.packets = packets;
      // The sources of a group are read together.
      this.pollAt = now + TIMERS.trafficPoll - (now % TIMERS.trafficPoll);
    }
    if (this.aliveUntil <= now) this.aliveUntil = 0;
    return this.pollAt;
  }

  /** `send` is given while this router is the source's DR and can reach the RP. Returns the next deadline. */
  register(now: number, send: (() => void) | undefined): number {
    if (!send || !this.isAlive) {
      this.registerAt = 0;
      return Infinity;
    }
    if (now >= this.registerAt) {
      this.registerAt = now + TIMERS.registerProbe;
      send();
    }
    return this.registerAt;
  }

  announce(now: number, isDr: boolean): void {
    const isActive = this.isAlive && (isDr || this.registeredUntil > now);
    if (isActive !== this.isAnnounced) this.environment.announce(this.source, this.group, isActive);
    this.isAnnounced = isActive;
  }

  end(now: number): void {
    this.aliveUntil = 0;
    this.announce(now, false);
  }
}
