import type { Family, Mac } from '../../net/address.js';
import { ForwardingDetector, type DetectorHost } from '../forwarding-detector.js';

/** The routers of a link whose Asserts are obeyed: those seen to forward onto it, since any host can send an Assert. */
export class AssertWinners {
  /** One forwarded packet is proof for good, since a slow flow could not keep renewing it. */
  private readonly proven = new Set<Mac>();
  private readonly detector: ForwardingDetector;
  private claimant: Mac | undefined;

  constructor(host: DetectorHost, family: Family, changed: () => void) {
    this.detector = new ForwardingDetector(host, family, () => {
      const { forwarder } = this.detector;
      if (forwarder === undefined) return;
      this.add(forwarder);
      changed();
    });
  }

  get size(): number {
    return this.proven.size;
  }

  has(mac: Mac): boolean {
    return this.proven.has(mac);
  }

  add(mac: Mac): void {
    this.proven.add(mac);
    if (mac === this.claimant) this.watch(undefined);
  }

  /** Starts watching for the data of a router that has won an Assert. */
  claim(mac: Mac): void {
    if (!this.proven.has(mac)) this.watch(mac);
  }

  keepOnly(macs: ReadonlySet<Mac>): void {
    for (const mac of this.proven) if (!macs.has(mac)) this.proven.delete(mac);
    if (this.claimant !== undefined && !macs.has(this.claimant)) this.watch(undefined);
  }

  private watch(mac: Mac | undefined): void {
    this.claimant = mac;
    this.detector.watch(mac);
  }
}
