// With policy-based IPsec the route to a far router is the plain one, and copies for it would leave in the clear.
import { MPLS_IN_UDP_PORT } from '../../bier/tunnel.js';
import { type IpsecPolicy, policiesFrom, watchPolicies } from '../../linux/ipsec.js';
import type { Watcher } from '../../linux/watcher.js';
import { type Address, prefixContains } from '../../net/address.js';
import type { Clock } from '../../util/clock.js';
import { Throttle } from '../../util/throttle.js';

const UDP = 17;
const READING = { gatherMs: 0, share: 1 / 20, maxDelayMs: 1000 };

export class IpsecGuard {
  private source: Address = '::';
  private policies: readonly IpsecPolicy[] = [];
  private readonly throttle: Throttle;
  private readonly watcher: Watcher | undefined;

  constructor(clock: Clock, changed: () => void) {
    this.throttle = new Throttle(clock, READING, () => {
      this.read(this.source);
      changed();
    });
    this.watcher = watchPolicies(() => this.throttle.request());
  }

  /** `source` is this router's prefix. */
  read(source: Address): void {
    this.source = source;
    const coversBier = ({ protocol, port = MPLS_IN_UDP_PORT }: IpsecPolicy): boolean =>
      protocol === 0 || (protocol === UDP && port === MPLS_IN_UDP_PORT);
    this.policies = policiesFrom(source).filter(coversBier);
  }

  protects(address: Address): boolean {
    return this.policies.find(({ destination }) => prefixContains(destination, address))?.protects ?? false;
  }

  close(): void {
    this.watcher?.close();
    this.throttle.cancel();
  }
}
