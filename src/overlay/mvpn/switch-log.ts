import type { FlowName } from '../../bier/flows.js';
import { describeRoot } from '../../bier/roots.js';
import type { Address } from '../../net/address.js';
import type { Clock } from '../../util/clock.js';
import type { Log } from '../../util/log.js';
import { RateLimit } from '../../util/rate-limit.js';

const LINES_PER_SECOND = 10;
/** Large, because a root's failure switches all its flows at once. */
const BURST = 1000;

/** Logs each flow that switches between its two roots. */
export class SwitchLog {
  private readonly limit: RateLimit;

  constructor(
    clock: Clock,
    private readonly log: Log,
  ) {
    this.limit = new RateLimit(clock, LINES_PER_SECOND, BURST);
  }

  write(name: FlowName, root: Address, cause: 'traffic' | 'routes'): void {
    if (this.limit.take())
      this.log.info({ ...name, root: describeRoot(root), cause }, 'a flow switched to its other root');
  }
}
