import type { Family, Mac } from '../../net/address.js';
import { DataEvidence, type PeerHost } from '../forwarding-detector.js';

/** The routers of a link whose Asserts are obeyed: those that have forwarded onto it. Any host can send one. */
export class AssertWinners {
  /** Once is enough, since a slow flow shows too seldom to be watched. */
  private readonly proven = new Set<Mac>();
  private readonly evidence: DataEvidence;
  private claimant: Mac | undefined;

  constructor(host: PeerHost, family: Family, changed: () => void) {
    this.evidence = new DataEvidence(host, family, () => {
      const { forwarder } = this.evidence;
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

  /** It has won an Assert. */
  claim(mac: Mac): void {
    if (!this.proven.has(mac)) this.watch(mac);
  }

  keepOnly(macs: ReadonlySet<Mac>): void {
    for (const mac of this.proven) if (!macs.has(mac)) this.proven.delete(mac);
    if (this.claimant !== undefined && !macs.has(this.claimant)) this.watch(undefined);
  }

  private watch(mac: Mac | undefined): void {
    this.claimant = mac;
    this.evidence.watch(mac);
  }
}
